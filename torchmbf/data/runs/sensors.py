"""Reading a table of sensor names and positions."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchmbf.data.errors import listed
from torchmbf.data.runs.request import as_names
from torchmbf.data.tables.files import load_table
from torchmbf.data.tables.numerals import decimal_mark, read_finite
from torchmbf.data.tables.options import FileOptions
from torchmbf.data.tables.table import Table

_NAME = (
    "sensor",
    "receiver",
    "name",
    "sensor_id",
    "sensor_name",
    "id",
    "anchor",
    "label",
    "landmark",
)


def read_sensors(
    path: str | os.PathLike[str],
    *,
    name_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    column_names: Sequence[str] | None = None,
    sheet: str | None = None,
) -> tuple[tuple[str, ...], torch.Tensor]:
    """Read a table with one row for each sensor: its name, `x`, `y` and optionally `z`.

    Whatever is skipped (a title, a row of totals, other columns) is reported in one warning.

    Args:
        path: A file in any format that `read_tables` takes.
        name_column: The column of names, if it has none of the usual headings.
        decimal: "point" or "comma".
        encoding: The encoding of a text file that has no byte-order mark and is not UTF-8.
        column_names: The names of all columns, for a file with no header or an unusable one.
        sheet: The sheet of a workbook, if it is not the first with numbers.

    Returns:
        The P names, and the positions `[P, 2]` or `[P, 3]` in float64, in the file's order.

    Raises:
        DataError: The file is unreadable or ambiguous, or a name or a coordinate is missing.
    """
    expected = [*([name_column] if name_column else _NAME), "x", "y", "z"]
    file_options = FileOptions(encoding, as_names(column_names), sheet)
    table = load_table(Path(path).expanduser(), file_options, expected, {})
    table.drop_empty_rows()
    axes = [table.require(axis, "positions need x, y and optionally z") for axis in "xy"]
    if (height := table.find("z", "height")) is not None:
        axes.append(height)
    column = _name_column(table, name_column)
    names = table.labels(column)
    table.refuse(~names.is_first_distinct(), column, "names a second sensor; rename one")
    mark = decimal_mark(table, axes, decimal)
    positions = [read_finite(table, axis, mark, "a coordinate") for axis in axes]
    if unused := [n for c, n in enumerate(table.names) if n and c not in (column, *axes)]:
        table.note(f"ignored the columns {listed(unused)}")
    if table.notes:
        warnings.warn("; ".join(table.notes), stacklevel=2)
    return tuple(names), torch.from_numpy(np.array(pl.DataFrame(positions).rows(), np.float64))


def _name_column(table: Table, chosen: str | None) -> int:
    column = table.find(*_NAME) if chosen is None else table.require(chosen, "correct name_column")
    if column is None:
        raise table.error(
            f"no column of sensor names among {listed(table.names)}; call it 'sensor', "
            "or set name_column"
        )
    return column
