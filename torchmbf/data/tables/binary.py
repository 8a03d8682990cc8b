"""Reading Parquet and .npz files into a table."""

import math
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from torchmbf.data.errors import DataError, listed, quoted
from torchmbf.data.memory import require_memory, require_table_memory
from torchmbf.data.tables.table import Table


def read_parquet(path: Path) -> Table:
    """Read a Parquet file, once its footer shows that it fits in memory."""
    try:
        scan = pl.scan_parquet(path.resolve(), glob=False)
        rows = scan.select(pl.len()).collect().item()
        require_table_memory(path, rows, rows * len(scan.collect_schema()))
        return _table(path, scan.collect().get_columns())
    except pl.exceptions.PolarsError as error:
        raise DataError(f"{path}: not a readable Parquet file: {error}") from None


def read_npz(path: Path, blocks: Mapping[str, Sequence[str]], names: Sequence[str]) -> Table:
    """Read a NumPy archive of arrays that `array_table` takes."""
    return array_table(path, _load_arrays(path), blocks, names)


def array_table(
    path: Path,
    arrays: dict[str, np.ndarray],
    blocks: Mapping[str, Sequence[str]],
    names: Sequence[str],
) -> Table:
    """Make a table of columns `[T]`, of one matrix, or of blocks around `observations`.

    Args:
        path: The file, for messages.
        arrays: Its contents.
        blocks: For each array that may hold several columns, the names of its last axis.
        names: The names of the matrix's columns.
    """
    rows = max((math.prod(a.shape[:-1] or a.shape) for a in arrays.values()), default=0)
    require_table_memory(path, rows, sum(array.size for array in arrays.values()))
    filled = [array for array in arrays.values() if array.ndim]
    if names and len(filled) == 1 and filled[0].ndim == 2:
        columns = [_column(path, str(i), cells) for i, cells in enumerate(filled[0].T)]
        return _table(path, columns).renamed(names)
    if "observations" in arrays and "observations" in blocks:
        return _block_table(path, arrays, blocks)
    shapes = {array.shape for array in arrays.values() if array.ndim}
    if len(shapes) != 1 or len(next(iter(shapes))) != 1:
        found = listed([f"{name} {list(array.shape)}" for name, array in arrays.items()])
        raise DataError(
            f"{path}: expected arrays of one shape [T], one called 'observations', or one matrix "
            f"with column_names; found {found}"
        )
    columns = [_column(path, name, array) for name, array in arrays.items() if array.ndim]
    return _table(path, columns).renamed(names)


def _load_arrays(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            require_memory(2 * unpacked, f"{path}: reading this file", "split it")
            for member in archive.namelist():
                name = member.removesuffix(".npy")
                try:
                    with archive.open(member) as stream:
                        arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
                except ValueError as error:
                    raise DataError(
                        f"{path}: {quoted(name)} is not a plain array, and pickles are never "
                        f"loaded; save it with a numeric or string dtype ({error})"
                    ) from None
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise DataError(f"{path}: not a readable .npz file: {error}") from None
    return arrays


def _block_table(
    path: Path, arrays: dict[str, np.ndarray], blocks: Mapping[str, Sequence[str]]
) -> Table:
    shape = arrays["observations"].shape
    if len(shape) not in (1, 2, 3):
        raise DataError(f"{path}: 'observations' is {list(shape)}, not [T, P] or [B, T, P]")
    steps = shape[:-1] or shape
    columns, unused = [], []
    for name, array in arrays.items():
        if names := blocks.get(name):
            if array.shape != (*steps, len(names)) and (array.shape, len(names)) != (steps, 1):
                raise DataError(
                    f"{path}: {quoted(name)} is {list(array.shape)}, not {[*steps, len(names)]}"
                )
            entries = array.reshape(-1, len(names)).T
            columns += [_column(path, n, entry) for n, entry in zip(names, entries, strict=True)]
        elif name == "lengths" and len(steps) == 2:
            continue
        elif array.shape in (steps, steps[-1:]):
            flat = np.broadcast_to(array, steps).ravel()
            columns.append(_column(path, "time" if name == "times" else name, flat))
        elif name in ("time", "times"):
            raise DataError(f"{path}: {quoted(name)} is {list(array.shape)}, not {list(steps)}")
        else:
            unused.append(name)
    if len(steps) == 2 and "run" not in arrays:
        columns.append(pl.Series("run", np.arange(steps[0]).repeat(steps[1])))
    table = _table(path, columns)
    if len(steps) == 2 and "lengths" in arrays:
        lengths = arrays["lengths"]
        if lengths.shape != steps[:1] or not np.isin(lengths, np.arange(steps[1]) + 1).all():
            raise table.error(f"'lengths' must be {steps[0]} whole numbers from 1 to {steps[1]}")
        table.keep(pl.Series((np.arange(steps[1]) < lengths[:, None]).ravel()))
    if unused:
        table.note(f"ignored the arrays {listed(unused)}")
    return table


def _column(path: Path, name: str, array: np.ndarray) -> pl.Series:
    kind = array.dtype.kind
    if kind in "MSU":
        return pl.Series(
            name, np.char.decode(array, errors="replace") if kind == "S" else array.astype(str)
        )
    if kind == "m":
        return pl.Series(name, array.astype("timedelta64[ns]"))
    if kind not in "biuf":
        raise DataError(f"{path}: {quoted(name)} holds {array.dtype}, not real numbers")
    return pl.Series(name, array.astype(array.dtype.newbyteorder("=")))


def _table(path: Path, columns: list[pl.Series]) -> Table:
    if not columns or columns[0].is_empty():
        raise DataError(f"{path}: the file has no rows")
    rows = pl.int_range(len(columns[0]), eager=True) + 1
    return Table(path, [cells.name.strip() for cells in columns], columns, rows)
