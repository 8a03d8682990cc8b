"""Reading a sheet of an Excel workbook into a table."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any

from torchmbf.data.errors import DataError, listed, quoted
from torchmbf.data.memory import require_unpacked
from torchmbf.data.tables.delimited import read_delimited
from torchmbf.data.tables.options import FileOptions
from torchmbf.data.tables.table import Table

_MOST_ROWS = 2**20  # Excel's own limit.
_XML_COPIES = 25  # A tree of small elements takes this many times the bytes of its text.


def read_workbook(
    path: Path, file_options: FileOptions, expected: Collection[str], limit: int
) -> Table:
    """Read a sheet as if it had been saved as text, so that the same rules find its header."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            f"{path}: a workbook needs torchmbf's extra `excel`: pip install openpyxl"
        ) from None
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_unpacked(path, size, limit, _XML_COPIES)
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore", UserWarning)  # About styles, which are not read.
            options = {"read_only": True, "data_only": True, "keep_links": False}
            with closing(openpyxl.load_workbook(file, **options)) as book:
                sheet, others = _choose(path, book.worksheets, file_options.sheet)
                text = _as_text(path, sheet, limit)
    except (DataError, MemoryError, PermissionError):
        raise
    except (
        Exception
    ) as error:  # openpyxl passes on whatever a damaged part makes its parsers raise.
        raise DataError(f"{path}: not a readable .xlsx workbook: {error}") from None
    table = read_delimited(path, text, expected, file_options.column_names, separator="\t")
    if others:
        table.note(f"read the sheet {quoted(sheet.title)}; set sheet for {listed(others)}")
    return table


def _choose(path: Path, sheets: list[Any], wanted: str | None) -> tuple[Any, list[str]]:
    """The sheet to read, and the names of others that the user may have meant."""
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state a wrong size.
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        chosen = next(filter(_has_numbers, shown), shown[0])
        return chosen, [sheet.title for sheet in shown if sheet is not chosen]
    for sheet in sheets:
        if sheet.title.casefold() == str(wanted).casefold():
            return sheet, []
    titles = listed([sheet.title for sheet in sheets])
    raise DataError(f"{path}: no sheet {quoted(wanted)} among {titles}; correct sheet")


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet holds data, and not only notes."""
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 1


def _as_text(path: Path, sheet: Any, limit: int) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    width, checked = 0, 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        if number > _MOST_ROWS:
            raise DataError(f"{path}: the sheet has more rows than Excel allows")
        # Many cells can share one long text, so the size of the file does not bound this.
        size = text.tell() + sum(len(cell) for cell in row if isinstance(cell, str))
        if size > checked:
            require_unpacked(path, size, limit, copies=8)
            checked = size + 2**20
        width = max(width, len(row))
        writer.writerow([*map(_cell, row), *[""] * (width - len(row))] if row else [])
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    return value
