"""Blank charts, and finished ones as TensorBoard images and PNG files.

TensorBoard shrinks an image to about 350 × 212 pixels, so each chart is a figure of that size.
It is rendered once, at twice the resolution. A PNG file holds several charts side by side.
"""

import threading
from collections import deque
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from PIL import Image
from torch.utils.tensorboard import SummaryWriter

from torchmbf.data.atomic import write_atomically

WIDTH, HEIGHT, FONT = 3.5, 2.12, 8  # Inches, inches and points.
_OVERSAMPLING = 2
# Figures, each with the name that it has within its group of TensorBoard's cards.
Charts = Iterable[tuple[str, Figure]]

# Axes and their ticks are slow to make, so published ones are used again.
_REUSABLE = "reusable"
_spare: deque[Figure] = deque(maxlen=1)


def blank(width: float = WIDTH, height: float = HEIGHT) -> Figure:
    """An empty figure."""
    return Figure(figsize=(width, height), dpi=100 * _OVERSAMPLING)


def chart(
    title: str, caption: str, *, left: float = 0.5, right: float = 0.12, height: float = HEIGHT
) -> tuple[Figure, Any]:
    """A figure with one pair of axes. Margins are in inches: a layout engine doubles the time."""
    figure = blank(height=height)
    box = (left / WIDTH, 0.38 / height, 1 - (left + right) / WIDTH, 1 - 0.62 / height)
    axes = figure.add_axes(box)
    figure.text(0.01, 1 - 0.04 / height, title, size=FONT + 0.5, weight="bold", va="top")
    figure.text(0.01, 0.04 / height, caption, size=FONT - 0.5, color="0.35")
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT, length=2, pad=2)
    axes.locator_params(nbins=4)
    axes.xaxis.get_offset_text().set_fontsize(FONT - 1)
    axes.yaxis.get_offset_text().set_fontsize(FONT - 1)
    # With their places given, matplotlib does not measure every tick label to find them.
    axes.set_title("", y=1)
    axes.xaxis.set_label_coords(1, -0.2 / (height - 0.62))
    axes.yaxis.set_label_coords(0, 0)
    axes.xaxis.label.set(size=FONT)
    return figure, axes


def curve_chart(title: str, caption: str) -> tuple[Figure, Any]:
    """A `chart` for lines, bands and texts, which is wiped once it has been published."""
    try:
        figure = _spare.pop()
    except IndexError:
        figure, _ = chart(title, caption)
        figure.set_gid(_REUSABLE)
    for text, words in zip(figure.texts, (title, caption), strict=True):
        text.set_text(words)
    return figure, figure.axes[0]


def legend(axes: Any, **options: Any) -> None:
    """A compact legend."""
    compact = {"handlelength": 1.3, "handletextpad": 0.4, "labelspacing": 0.2, "borderpad": 0.2}
    axes.legend(fontsize=FONT - 1, edgecolor="none", borderaxespad=0.2, **compact, **options)


def literal(figure: Figure) -> Figure:
    """Keep names from being read as markup."""
    texts: list[Any] = list(figure.texts)
    for axes in figure.axes:
        key = axes.get_legend()
        texts += [axes.xaxis.label, *axes.texts, *(key.get_texts() if key else [])]
    for text in texts:
        text.set(parse_math=False, usetex=False)
    return figure


def publish(
    charts: Charts, writer: SummaryWriter, tag: str, path: Path | None = None
) -> dict[str, Image.Image]:
    """Log the first chart as `tag` and the others as `tag/name`, and write them all to `path`."""
    images = {}
    for name, figure in charts:
        images[name] = _render(literal(figure))
        if figure.get_gid() == _REUSABLE and figure.axes[0].get_yscale() == "linear":
            _wipe(figure.axes[0])
            _spare.append(figure)
        add_image(writer, f"{tag}/{name}" if len(images) > 1 else tag, images[name])
    if path is not None and images:
        with write_atomically(path) as temporary:
            _side_by_side(list(images.values())).save(temporary, "PNG", compress_level=1)
    return images


def add_image(writer: SummaryWriter, tag: str, image: Image.Image) -> None:
    """Log a rendered chart at the size of a card."""
    writer.add_image(tag, np.asarray(image.reduce(_OVERSAMPLING)), 0, dataformats="HWC")


def _render(figure: Figure) -> Image.Image:
    width, height = map(round, figure.bbox.size)
    renderer = _renderer(width, height, figure.dpi, threading.get_ident())
    renderer.clear()
    with rc_context({"text.hinting": "no_hinting"}):  # It is slow, and lost in the shrinking.
        figure.draw(renderer)
    return Image.fromarray(np.asarray(renderer.buffer_rgba())).convert("RGB")


@lru_cache(maxsize=2)
def _renderer(width: int, height: int, dpi: float, thread: int) -> RendererAgg:
    """Charts share a renderer, because matplotlib measures each text once for each renderer."""
    return RendererAgg(width, height, dpi)


def _wipe(axes: Any) -> None:
    for artist in filter(None, [*axes.lines, *axes.collections, *axes.texts, axes.get_legend()]):
        artist.remove()
    axes.set_prop_cycle(None)
    axes.relim()
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="")
    axes.set_autoscale_on(True)


def _side_by_side(images: Sequence[Image.Image]) -> Image.Image:
    columns = min(len(images), 2)
    width, height = (max(sizes) for sizes in zip(*(image.size for image in images), strict=True))
    sheet = Image.new("RGB", (columns * width, -(-len(images) // columns) * height), "white")
    for index, image in enumerate(images):
        sheet.paste(image, (index % columns * width, index // columns * height))
    return sheet
