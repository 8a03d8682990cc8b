"""Reading a MATLAB file into a table."""

import math
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmbf.data.errors import DataError, listed
from torchmbf.data.memory import require_unpacked
from torchmbf.data.tables.binary import array_table
from torchmbf.data.tables.table import Table

# Codes of MathWorks' MAT-File Format, level 5: two types of element, and classes of array.
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _OBJECT, _CHAR = 2, 3, 4  # A cell array is 1.


def read_mat(
    path: Path, blocks: Mapping[str, Sequence[str]], names: Sequence[str], limit: int
) -> Table:
    """Read the variables, or the fields of a struct, as the arrays of an .npz file are read."""
    from scipy.io import loadmat

    require_unpacked(path, path.stat().st_size, limit)
    data = memoryview(path.read_bytes())
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(bytes(data[124:128]))
    if order is None:
        raise DataError(f"{path}: not a MATLAB file of version 5 to 7; save it with -v7")
    try:
        _require_bounded(path, data[128:], order, limit)
        variables = loadmat(path)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # SciPy has no one exception for a damaged file.
        raise DataError(f"{path}: not a readable .mat file: {error}") from None

    arrays, unread = {}, []
    for name, value in _fields(variables):
        if (array := _plain(value)) is None:
            unread.append(name)
        elif name in arrays:
            raise DataError(f"{path}: two variables or fields are called {name!r}; save only one")
        elif name == "observations" or (names and array.size > 1 and array.ndim == 2):
            arrays[name] = array
        else:
            arrays[name] = array.ravel() if array.size == max(array.shape) else array
    if any(array.size > 1 for array in arrays.values()):
        # MATLAB has no scalars. Beside longer arrays, those of one element are settings.
        arrays = {
            n: a.reshape(()) if a.size == 1 and n != "lengths" else a for n, a in arrays.items()
        }
    if not arrays:
        raise DataError(
            f"{path}: it holds no arrays of numbers or text; save a table as "
            "table2struct(t, 'ToScalar', true)"
        )
    if arrays.get("observations", np.empty(0)).shape[:1] == (1,) and (
        len(blocks.get("observations", ())) == 1 and arrays["observations"].ndim == 2
    ):
        arrays["observations"] = arrays["observations"][0]  # One sensor, as a row vector.
    lengths = [len(array) for array in arrays.values() if array.ndim == 1]
    if "observations" not in arrays and lengths.count(rows := max(lengths, default=0)) > 1:
        # Beside a log's columns, a struct often holds matrices and short vectors of settings.
        others = [n for n, a in arrays.items() if a.ndim > 1 or (a.ndim and 2 * len(a) < rows)]
        arrays, unread = {n: a for n, a in arrays.items() if n not in others}, unread + others
    table = array_table(path, arrays, blocks, names)
    if unread:
        table.note(f"ignored the variables {listed(unread)}")
    return table


def _fields(variables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith("__"):
            continue
        if type(value) is np.ndarray and value.dtype.names:
            for field in value.dtype.names:
                yield field, value[field].item() if value.size == 1 else value[field]
        else:
            yield name, value


def _plain(value: Any) -> np.ndarray | None:
    """An array of numbers or of text, also from a cell array that holds one in each cell."""
    if type(value) is not np.ndarray or value.dtype.names or not value.size:
        return None
    if value.dtype != object:
        return np.char.strip(value) if value.dtype.kind == "U" else value
    cells = list(value.flat)
    if not all(type(c) is np.ndarray and c.size <= 1 and c.dtype.kind in "biufU" for c in cells):
        return None
    # As text, the cells may mix names, numbers and gaps.
    texts = [str(cell.item()) if cell.size else "" for cell in cells]
    return None if max(map(len, texts)) > 256 else np.array(texts).reshape(value.shape)


def _require_bounded(path: Path, data: memoryview, order: str, limit: int) -> None:
    """SciPy unpacks and allocates whatever a file says, so what it says is checked first."""
    size = 0
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            inflater, unpacked = zlib.decompressobj(), bytearray()
            for start in range(0, len(content), 2**13):  # Each piece unpacks to 9 MB at most.
                unpacked += inflater.decompress(content[start : start + 2**13])
                require_unpacked(path, size + len(unpacked), limit, copies=8)
            kind, content = next(_elements(memoryview(unpacked), order))
        size += len(content)
        if kind == _MATRIX:
            _require_complete(content, order)


def _require_complete(matrix: memoryview, order: str) -> None:
    """Refuse an array, at any depth, that claims more cells than it has."""
    parts = list(_elements(matrix, order))
    inner = [content for kind, content in parts if kind == _MATRIX]
    if len(parts) > 2 and (kind := struct.unpack_from(f"{order}I", parts[0][1])[0] & 0xFF) <= _CHAR:
        cells = math.prod(np.frombuffer(parts[1][1], f"{order}u4").tolist())
        if kind in (_STRUCT, _OBJECT):
            length, names = (content for _, content in parts[kind + 1 : kind + 3])
            cells *= max(len(names) // max(struct.unpack(f"{order}i", length)[0], 1), 1)
        if cells > max(len(matrix) if kind == _CHAR else len(inner), 1):
            raise ValueError(f"an array claims {cells:,} cells that the file does not hold")
    for content in inner:
        _require_complete(content, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes share eight with their type and size.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
