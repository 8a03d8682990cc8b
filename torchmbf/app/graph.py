"""A picture of a network of filters."""

import cmath
import math
import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from torchmbf.app.plots import canvas

if TYPE_CHECKING:
    from torchmbf.networks.network import Network

__all__ = ["draw_network"]


def has_graph(filter: object) -> bool:
    """Whether a filter is made of nodes and exchange blocks."""
    return all(hasattr(filter, part) for part in ("nodes", "exchanges", "redundancy"))


def draw_network(
    network: "Network", writer: SummaryWriter | None = None, tag: str = "network"
) -> Figure:
    """Draw a network's nodes, with their state entries, and the exchange blocks between them.

    Args:
        network: Any `Network`, such as a `DBF`.
        writer: If given, the picture is added to TensorBoard's Images tab.
        tag: Its name there.
    """
    if not has_graph(network):
        raise TypeError(f"network must be a torchmbf.Network; got {type(network).__name__}")
    nodes, exchanges = dict(network.nodes.items()), list[Any](network.exchanges)
    height = canvas.HEIGHT if len(nodes) < 3 else 1.8 + 0.6 * len(nodes)
    figure = canvas.blank(max(canvas.WIDTH, height + 1.2), height)
    figure.suptitle(f"{type(network).__name__}, redundancy {network.redundancy}", size=9)
    panel = figure.add_axes((0, 0, 1, 0.92), xlim=(-1.6, 1.6), ylim=(-1.4, 1.4))
    panel.set_axis_off()

    radius = 1 if len(nodes) > 1 else 0
    places = {name: -cmath.rect(radius, math.tau * k / len(nodes)) for k, name in enumerate(nodes)}
    boxes = {name: _box(panel, network, name, places[name]) for name in nodes}
    drawn: Counter[tuple[str, str]] = Counter()
    for block in exchanges:
        ends = (block.source, block.target)
        drawn[ends] += 1
        curvature = 0.45 * drawn[ends]
        start, end = (places[name] for name in ends)
        arrow = {
            "arrowstyle": "-|>",
            "mutation_scale": 10,
            "color": "k",
            "connectionstyle": f"arc3,rad={curvature}",
            "patchA": boxes[block.source].get_bbox_patch(),
            "patchB": boxes[block.target].get_bbox_patch(),
        }
        panel.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=arrow)
        middle = _middle_of_arc(panel, start, end, curvature)
        backing = {"facecolor": "w", "edgecolor": "0.7", "pad": 2}
        panel.text(*middle, type(block).__name__, ha="center", va="center", size=7.5, bbox=backing)
    if writer is not None:
        canvas.publish([(tag, figure)], writer, tag)
    return canvas.literal(figure)


def _box(panel: Any, network: "Network", name: str, place: complex) -> Any:
    node: Any = network.nodes[name]
    entries = ", ".join(network.model.state_names[entry] for entry in node.entries)
    lines = [name, type(node).__name__, *textwrap.wrap(entries, 20, max_lines=4)]
    if not node.is_kalman:
        copies = f"{len(node.blocks)} × " if len(node.blocks) > 1 else ""
        lines.append(f"{copies}{node.num_particles} particles")
    style = {"boxstyle": "round,pad=0.4", "facecolor": "#cfe3f5" if node.is_kalman else "#fde0c5"}
    text = "\n".join(lines)
    options = {"ha": "center", "va": "center", "size": 7.5, "bbox": style, "zorder": 2}
    return panel.text(place.real, place.imag, text, **options)


def _middle_of_arc(
    panel: Any, start: complex, end: complex, curvature: float
) -> tuple[float, float]:
    """Matplotlib curves an arrow in pixels, so its middle is found there."""
    a, b = (complex(*panel.transData.transform((z.real, z.imag))) for z in (start, end))
    middle = (a + b) / 2 - 0.5j * curvature * (b - a)
    x, y = panel.transData.inverted().transform((middle.real, middle.imag))
    return x, y
