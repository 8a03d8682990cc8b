"""Reading a grid of heights."""

import codecs
from pathlib import Path

import numpy as np
import torch

from torchmbf.data.errors import DataError


def read_height_map(path: Path) -> torch.Tensor:
    """A `.npy` array, or a text file with one row of numbers a line and no header."""
    try:
        is_array = path.suffix.lower() == ".npy"
        heights = np.load(path, allow_pickle=False) if is_array else _read_text(path)
        grid = torch.tensor(np.asarray(heights, dtype=np.float64))
    except OSError as error:
        raise DataError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (ValueError, EOFError) as error:
        raise DataError(f"{path}: not a grid of numbers without a header: {error}") from None
    if not grid.isfinite().all():
        place = (~grid.isfinite()).nonzero()[0].tolist()
        raise DataError(f"{path}: the height at index {place} is not finite; fill the gaps")
    return grid.to(torch.get_default_dtype())


def _read_text(path: Path) -> np.ndarray:
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig")
    if not text.strip():
        raise ValueError("the file is empty")
    separator = next((mark for mark in ";\t," if mark in text), None)
    if separator != ",":
        text = text.replace(",", ".")
    return np.loadtxt(text.splitlines(), delimiter=separator, ndmin=2)
