"""Reading CSV and its relatives into a table of text."""

import csv
import io
import itertools
from collections.abc import Collection, Sequence
from pathlib import Path

import polars as pl

from torchmbf.data.errors import DataError, counted, listed
from torchmbf.data.memory import require_table_memory
from torchmbf.data.tables.header import (
    Header,
    find_header,
    is_label,
    is_value,
    split_rows,
    supply_header,
)
from torchmbf.data.tables.table import MISSING, Table

_SAMPLE_LINES = 200
_PADDING = " \t\n\u00a0\u200b\u202f\u3000\ufeff"
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def read_delimited(
    path: Path,
    data: bytes,
    expected: Collection[str],
    names: Sequence[str] = (),
    separator: str | None = None,
) -> Table:
    """Read a text table, without the titles, units, comments and totals around its rows.

    Args:
        path: The file, for messages.
        data: Its text in UTF-8.
        expected: Column names that mark a row as the header.
        names: The header, if the caller gives it.
        separator: What separates the cells, if that is known.
    """
    if not data or data.isspace():
        raise DataError(f"{path}: the file is empty")
    sample = list(itertools.islice(io.BytesIO(data), _SAMPLE_LINES))
    start = [line.decode() for line in sample]
    header = supply_header(start, names) if names else find_header(start, expected, separator)
    if header is None and names:
        raise DataError(f"{path}: found no row of the {len(names)} values that column_names names")
    if header is None:
        raise DataError(
            f"{path}: found no header; a row that names every column must stand above the values, "
            "or give their names as column_names"
        )
    body = data[sum(map(len, sample[: header.lines])) :].rstrip(b"\n")
    del data
    lines = body.count(b"\n") + 1
    require_table_memory(path, lines, lines * len(header.names))

    table = Table(path, header.names, [], pl.Series(dtype=pl.Int64), header.separator)
    if names and header.row:
        table.note(f"skipped {counted(header.row, 'row')} above the values")
    elif header.row > 1:
        table.note(f"skipped {counted(header.row - 1, 'row')} above the header")
    frame = _parse_regular(body, header)
    if frame is None:
        frame, table.rows = _parse_irregular(body, header, table)
    else:
        table.rows = pl.int_range(frame.height, eager=True) + header.row + 1
    table.columns = frame.select(pl.all().str.strip_chars(_PADDING).replace("", None)).get_columns()
    _drop_units(table)
    _drop_summaries(table)
    return table


def _parse(body: bytes, separator: str, width: int) -> pl.DataFrame:
    schema = {str(position): pl.String for position in range(width)}
    if not body:
        return pl.DataFrame(schema=schema)
    return pl.read_csv(body, has_header=False, separator=separator, schema=schema)


def _parse_regular(body: bytes, header: Header) -> pl.DataFrame | None:
    """Parse at full speed if every line is a row as wide as the header, else return None."""
    separator, width = header.separator, len(header.names)
    lines = body.count(b"\n") + 1
    if separator == " " or body.count(separator.encode()) != lines * (width - 1):
        return None
    if body.startswith((b"#", b"```")) or any(m in body for m in (b"\n#", b"\n```", b' "')):
        return None
    try:
        frame = _parse(body, separator, width)
    except pl.exceptions.PolarsError:
        return None
    return frame if frame.height == lines else None


def _parse_irregular(body: bytes, header: Header, table: Table) -> tuple[pl.DataFrame, pl.Series]:
    """Even out the rows one by one, where a fault can be given its row number, then parse."""
    width = len(header.names)
    even = io.StringIO()
    writer = csv.writer(even, lineterminator="\n")
    lines = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
    numbers, short, number = [], [], header.row
    try:
        for row in split_rows(lines, header.separator, strict=True):
            number += 1
            blank = len(row) <= 1 and not "".join(row).strip()
            if (blank and width > 1) or (not blank and _is_comment(row)):
                continue
            if len(row) != width:
                # Between spaces an empty cell leaves no trace, so its column is unknown.
                if "".join(row[width:]).strip() or (header.separator == " " and not blank):
                    raise DataError(
                        f"{table.path}, row {number}: {counted(len(row), 'cell')} under a header "
                        f"of {width}; look for a stray or missing separator, or set column_names"
                    )
                if len(row) < width and any(header.names[len(row) :]) and not blank:
                    short.append(number)
                row = row[:width] + [""] * (width - len(row))
            numbers.append(number)
            writer.writerow(row)
    except csv.Error as error:
        raise DataError(
            f"{table.path}, row {number + 1}: a quotation mark is out of place ({error})"
        ) from None
    if header.names[0] == "$COL" and short:
        # FlySight tags its header as well as its rows, which would shift every column by one.
        raise DataError(
            f"{table.path}: the header has a tag, '$COL', that stands over no column; delete that "
            "and the other lines above the values, or set column_names"
        )
    if short:
        table.note(
            f"read the absent cells of {counted(len(short), 'short row')} as missing, "
            f"first in row {short[0]}"
        )
    return _parse(even.getvalue().encode(), ",", width), pl.Series(numbers, dtype=pl.Int64)


def _is_comment(row: list[str]) -> bool:
    first = row[0]
    if not first.startswith(("#", "```")) or first.strip().lower() in MISSING:
        return False
    # "#3,0.5,-70" is a row of the run called "#3".
    return first == "#" or first.startswith("# ") or not any(is_value(c.strip()) for c in row)


def _drop_units(table: Table) -> None:
    """Set aside a first row that has no values, and words above columns of values."""
    if table.rows.is_empty() or any(is_value(cells[0] or "") for cells in table.columns):
        return
    heads = [cells.head(_SAMPLE_LINES).fill_null("").to_list() for cells in table.columns]
    if any(is_label(head[0]) and any(map(is_value, head)) for head in heads):
        table.units = {column: head[0].strip("()[]") for column, head in enumerate(heads)}
        table.note(f"read row {table.rows[0]} as units: {listed([head[0] for head in heads])}")
        table.keep(table.rows != table.rows[0])


def _drop_summaries(table: Table) -> None:
    """Drop the empty rows and the totals that a spreadsheet leaves under the data."""
    filled = pl.DataFrame(table.columns).select(pl.any_horizontal(pl.all().is_not_null()))
    indices = filled.to_series().arg_true()
    first = table.columns[0]
    while len(indices):
        label = first[indices[-1]] or ""
        if label.lower().rstrip(":") not in _SUMMARIES or (first == label).sum() > 1:
            break
        table.note(f"skipped row {table.rows[indices[-1]]}, a summary ({label})")
        indices = indices.head(-1)
    if indices.is_empty():
        raise table.error("there are no rows under the header")
    if empty := len(table.rows) - filled.to_series().arg_true()[-1] - 1:
        table.note(f"skipped {counted(empty, 'empty row')} at the end")
    table.keep(table.rows <= table.rows[indices[-1]])
