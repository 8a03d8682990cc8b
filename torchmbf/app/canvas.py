"""Blank figures, literal text on them, and finished ones as files and TensorBoard images."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from torch.utils.tensorboard import SummaryWriter

from torchmbf.data.atomic import write_atomically


def panels(title: str, count: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels, in rows of at most `columns`."""
    columns = min(count, columns)
    rows = -(-count // columns)
    width, height = max(6.0, 4.4 * columns), 0.4 + 3.4 * rows
    figure = Figure(figsize=(width, height), dpi=100)
    # Fixed margins, in inches: a layout engine would double the time of drawing.
    figure.subplots_adjust(0.9 / width, 0.6 / height, 1 - 0.2 / width, 1 - 0.5 / height, 0.3, 0.25)
    figure.suptitle(title)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def literal(figure: Figure) -> Figure:
    """Keep names from being read as markup. Tick labels, which may be formulas, are left alone."""
    texts: list[Any] = list(figure.texts)
    for panel in figure.axes:
        legend = panel.get_legend()
        texts += [panel.title, panel.xaxis.label, panel.yaxis.label, *panel.texts]
        texts += legend.get_texts() if legend else []
    for text in texts:
        text.set(parse_math=False, usetex=False)
    return figure


def publish(figure: Figure, writer: SummaryWriter, tag: str, path: Path | None = None) -> None:
    """Render a figure once, for TensorBoard and for a PNG file."""
    surface = FigureCanvasAgg(literal(figure))
    surface.draw()
    pixels = np.array(surface.buffer_rgba())[..., :3]
    writer.add_image(tag, pixels, 0, dataformats="HWC")
    if path is not None:
        with write_atomically(path) as temporary:
            imsave(temporary, pixels)
