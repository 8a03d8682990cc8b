"""A picture of a network of filters."""

import cmath
import math
import textwrap
from collections import Counter
from typing import Any

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from torchmbf.app import canvas
from torchmbf.networks.network import Network

__all__ = ["draw_network"]


def draw_network(
    network: Network, writer: SummaryWriter | None = None, tag: str = "network"
) -> Figure:
    """Draw a network's nodes, with their state entries, and the exchange blocks between them.

    Args:
        network: Any `Network`, such as a `DBF`.
        writer: If given, the picture is added to TensorBoard's Images tab.
        tag: Its name there.
    """
    if not isinstance(network, Network):
        raise TypeError(f"network must be a torchmbf.Network; got {type(network).__name__}")
    nodes, exchanges = network._parts()
    height = 4 if len(nodes) < 3 else 3.5 + len(nodes)
    figure = Figure(figsize=(max(8, height + 2), height), dpi=100)
    figure.suptitle(f"{type(network).__name__}, redundancy {network.redundancy}")
    panel = figure.add_axes((0, 0, 1, 0.92), xlim=(-1.6, 1.6), ylim=(-1.4, 1.4))
    panel.set_axis_off()

    radius = 1 if len(nodes) > 1 else 0
    places = {name: -cmath.rect(radius, math.tau * k / len(nodes)) for k, name in enumerate(nodes)}
    boxes = {name: _box(panel, network, name, places[name]) for name in nodes}
    drawn: Counter[tuple[str, str]] = Counter()
    for block in exchanges:
        ends = (block.source, block.target)
        drawn[ends] += 1
        bend = 0.2 * drawn[ends]
        start, end = (places[name] for name in ends)
        arrow = {
            "arrowstyle": "-|>",
            "mutation_scale": 18,
            "color": "k",
            "connectionstyle": f"arc3,rad={bend}",
            "patchA": boxes[block.source].get_bbox_patch(),
            "patchB": boxes[block.target].get_bbox_patch(),
        }
        panel.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=arrow)
        middle = _middle_of_arc(panel, start, end, bend)
        backing = {"facecolor": "w", "edgecolor": "0.7"}
        panel.text(*middle, type(block).__name__, ha="center", va="center", size=9, bbox=backing)
    if writer is not None:
        canvas.publish(figure, writer, tag)
    return canvas.literal(figure)


def _box(panel: Any, network: Network, name: str, place: complex) -> Any:
    node: Any = network.nodes[name]
    entries = ", ".join(network.model.state_names[entry] for entry in node.entries)
    lines = [name, type(node).__name__, *textwrap.wrap(entries, 26, max_lines=4)]
    if not node._is_kalman:
        copies = f"{len(node.blocks)} × " if len(node.blocks) > 1 else ""
        lines.append(f"{copies}{node.num_particles} particles")
    style = {"boxstyle": "round,pad=0.6", "facecolor": "#cfe3f5" if node._is_kalman else "#fde0c5"}
    text = "\n".join(lines)
    return panel.text(place.real, place.imag, text, ha="center", va="center", bbox=style, zorder=2)


def _middle_of_arc(panel: Any, start: complex, end: complex, bend: float) -> tuple[float, float]:
    """Matplotlib bends an arrow in pixels, so its middle is found there."""
    a, b = (complex(*panel.transData.transform((z.real, z.imag))) for z in (start, end))
    middle = (a + b) / 2 - 0.5j * bend * (b - a)
    x, y = panel.transData.inverted().transform((middle.real, middle.imag))
    return x, y
