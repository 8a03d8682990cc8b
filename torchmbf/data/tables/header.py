"""Finding the separator and the header row from the start of a text file."""

import csv
import re
import statistics
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from torchmbf.data.tables.table import MISSING, normalized, split_unit

_NUMBER = re.compile(r"[-+−(]?[.,]?\d[\d.,]*([eE][-+]?\d+)?[-)]?")
_DATE = re.compile(r"\d+[-/:]\d+[-/:\d.,+TZ ]*([AP]M)?")


class Header(NamedTuple):
    """The header row, and how the rows under it are split."""

    separator: str  # " " stands for any run of spaces and tabs.
    names: list[str]
    row: int  # Counted from 1.
    lines: int  # Lines up to the header's end: more than `row` if a cell holds a line break.
    values: int  # Cells in the sample that read as values when split this way.
    width: int  # Cells that a typical row fills.
    known: int = 0  # Names that were expected.


def is_value(cell: str) -> bool:
    """Say whether a cell looks like a number or a date."""
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


def is_label(cell: str) -> bool:
    """Say whether a cell holds a word."""
    return cell.lower() not in (*MISSING, "inf", "-inf") and not is_value(cell)


def split_rows(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    """Split lines into cells, honouring quotes."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def find_header(
    lines: list[str], expected: Collection[str], separator: str | None = None
) -> Header | None:
    """Choose the separator that yields most values, and the row that names the columns.

    Args:
        lines: The first lines of the file, with their line ends.
        expected: Column names that mark a row as the header, among titles and units.
        separator: The separator, if it is known.
    """
    keys = {normalized(name) for name in expected}
    if separator is not None:
        return _header_for(lines, separator, keys)
    marks = [mark for mark in "\t;|," if any(mark in line for line in lines)]
    marked = [header for mark in marks if (header := _header_for(lines, mark, keys))]
    several = [header for header in marked if header.width > 1]
    best = max(several, key=lambda header: header.values, default=None)
    if best and (best.known or best.separator != "\t"):
        return best
    spaced = _header_for(lines, " ", keys)
    # Above rows with tabs, spaces may separate the names, and a title then passes for the header.
    if best and not (spaced and spaced.known and len(spaced.names) == spaced.width == best.width):
        return best
    if spaced and spaced.width > 1:
        return spaced
    # One column, or others that are empty. Unsplit, a line such as 1,5 stays one value.
    unsplit = _header_for(lines, "\t", keys)
    readable = [h for h in (*marked, unsplit) if h and (h.values or len(h.names) > 1)]
    return max(readable, key=lambda header: (header.values, len(header.names)), default=None)


def supply_header(lines: list[str], names: Sequence[str]) -> Header | None:
    """Put `names` above the first row of values, under the separator that makes them fit."""
    found = []
    for separator in "\t;|, ":
        rows = _cells(lines, separator)
        data = [
            number
            for number, row in enumerate(rows)
            if any(map(is_value, row)) and not row[0].startswith(("#", "%"))
        ]
        fitting = [n for n in data if _filled(rows[n]) <= len(names) <= len(rows[n])]
        if 2 * len(fitting) > len(data):
            # A first row that is too short is kept, to be judged like any other.
            first = next(n for n in data if n == fitting[0] or not any(map(is_label, rows[n])))
            above = first + sum(cell.count("\n") for row in rows[:first] for cell in row)
            values = sum(is_value(cell) for number in fitting for cell in rows[number])
            found.append(Header(separator, list(names), first, above, values, len(names)))
    return max(found, key=lambda header: header.values, default=None)


def _cells(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return [[cell.strip() for cell in row] for row in split_rows(lines, separator)]
    except csv.Error:  # An open quote under this separator swallowed the sample.
        return []


def _header_for(lines: list[str], separator: str, keys: set[str]) -> Header | None:
    rows = _cells(lines, separator)
    data = [row for row in rows if any(map(is_value, row))]
    width = statistics.median_low([_filled(row) for row in data[len(data) // 2 :]] or [1])

    candidates, data_seen, lines_read = [], False, 0
    for number, row in enumerate(rows, start=1):
        lines_read += 1 + sum(cell.count("\n") for cell in row)
        names = _uncommented(row, separator)
        if separator == " " and len(names) > width and not data_seen:
            names = _spaced_names(lines[lines_read - 1], width) or names
        if separator == " " and names[:1] == ["%"] and not data_seen:
            names = _with_date_and_time(names[1:], data[-1:]) or names
        if data_seen and keys.isdisjoint(map(str.lower, names)):
            continue
        known = sum(
            not keys.isdisjoint((normalized(n), normalized(split_unit(n)[0]))) for n in names
        )
        labels, values = sum(map(is_label, names)), sum(map(is_value, names))
        wide = len(names) >= width
        # A narrow row of known names is still a header: the rows under it are then at fault.
        if (known and (wide or len(names) > 1)) or (
            wide and labels and not values and not data_seen
        ):
            rank = (wide, known, labels, names == row, -number)
            candidates.append((rank, names, number, lines_read))
        data_seen |= values > 0 and not labels and _filled(row) >= width
    if not candidates:
        return None
    rank, names, number, lines_read = max(candidates)
    values = sum(is_value(cell) for row in data for cell in row)
    return Header(separator, names, number, lines_read, values, width, rank[1])


def _spaced_names(line: str, width: int) -> list[str] | None:
    """Names with spaces in them, where wider gaps or units in brackets show where each ends."""
    for gap in (r"\s{2,}|\t", r"\s+(?![\s(\[])"):
        names = re.split(gap, line.strip().lstrip("#% \t"))
        if len(names) == width > 1:
            return names
    return None


def _with_date_and_time(names: list[str], rows: list[list[str]]) -> list[str] | None:
    """The names, where the first stands over both a date and a time of day, as RTKLIB's does."""
    for row in rows:
        if len(row) == len(names) + 1 > 2 and _DATE.fullmatch(row[0]) and ":" in row[1]:
            return ["date", "time", *names[1:]]
    return None


def _filled(row: list[str]) -> int:
    return max(position for position, cell in enumerate(row, start=1) if cell)


def _uncommented(row: list[str], separator: str) -> list[str]:
    """Take off the "#" that `numpy.savetxt` puts before a header."""
    if not row or not row[0].startswith("#"):
        return row
    first = row[0].lstrip("# ")
    return [first, *row[1:]] if first or separator != " " else row[1:]
