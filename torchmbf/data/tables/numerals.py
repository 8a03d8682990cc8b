"""From cells to numbers, however they are spelled."""

from collections.abc import Sequence

import polars as pl

from torchmbf.data.errors import DataError, quoted
from torchmbf.data.tables.table import Table, is_missing

_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_ADVICE = "set decimal=point or decimal=comma"


def decimal_mark(table: Table, columns: Sequence[int], decimal: str | None) -> str:
    """Return "." or ",": what `decimal` says, else what the numbers in `columns` prove."""
    if decimal is not None:
        if decimal not in _MARKS:
            raise DataError(f"decimal={quoted(decimal)} is unknown; {_ADVICE}")
        return _MARKS[decimal]
    texts = {c: table.columns[c] for c in columns if table.columns[c].dtype == pl.String}
    commas = any(cells.str.contains(",", literal=True).any() for cells in texts.values())
    # Only where semicolons separate is 1.234 in real danger of meaning a thousand.
    if not commas and table.separator != ";":
        return "."
    doubtful = r"^[-+−(]?[1-9]\d{0,2}[.,]\d{3}[-)]?$"
    for mark, other in (".,", ",."):
        proof = rf"^[-+−(]?[\d{other} ']*[{mark}]\d+([eE][-+]?\d+)?[-)]?$"
        for cells in texts.values():
            if (cells.str.contains(proof) & ~cells.str.contains(doubtful)).any():
                return mark
    for column, cells in texts.items():
        cause = f"may have a decimal mark or a thousands separator; {_ADVICE}"
        table.refuse(cells.str.contains(doubtful), column, cause)
    return "."


def plain_numerals(cells: pl.Series, mark: str) -> pl.Series:
    """Respell numbers as Python writes them. Other text stays unreadable as a number."""
    group = "," if mark == "." else "."
    cells = (
        cells.str.normalize("NFKC")
        .str.strip_chars()
        .str.replace_many(["−", "–", "’"], ["-", "-", "'"])
        .str.replace(r"^\((\d[^()]*)\)$|^(\d.*)-$", "-${1}${2}")
    )
    grouped = cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}([{group} ']\d{{3}})+([{mark}]\d*)?$")
    if grouped.any():
        cells = cells.str.replace_all(f"[{group} ']", "").zip_with(grouped.fill_null(False), cells)
    # Swapped, so that a stray point in a file of decimal commas is refused.
    return cells if mark == "." else cells.str.replace_many([",", "."], [".", ","])


def read_numbers(table: Table, column: int, mark: str) -> pl.Series:
    """Return a column as float64, with null where a value is missing. Infinities stay."""
    cells = table.columns[column]
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        return cells.cast(pl.Float64).fill_nan(None)
    if table.separator is None:
        cells = table.text(column)
    if mark == ".":
        numbers = cells.cast(pl.Float64, strict=False)
    else:
        pointed = cells.str.replace_many([",", "."], [".", ","])
        numbers = pointed.cast(pl.Float64, strict=False)
    unread = numbers.is_null() & cells.is_not_null()
    if unread.any():
        odd = cells.filter(unread)
        respelled = (
            plain_numerals(odd, mark).str.to_lowercase().replace({"true": "1", "false": "0"})
        )
        numbers = numbers.scatter(unread.arg_true(), respelled.cast(pl.Float64, strict=False))
        wrong = (numbers.is_null() & unread).scatter(
            unread.arg_true().filter(is_missing(odd)), False
        )
        if wrong.any():
            cell = cells.filter(wrong)[0]
            advice = "correct it"
            if ("," if mark == "." else ".") in cell:
                advice = f"the decimal mark in use is '{mark}'; correct the cell, or {_ADVICE}"
            table.refuse(wrong, column, f"is not a number; {advice}")
        if errors := odd.str.contains("^#.*[!?]$").sum():
            table.note(
                f"read spreadsheet errors in {quoted(table.names[column])} as missing: {errors}"
            )
    return numbers.fill_nan(None)


def read_finite(table: Table, column: int, mark: str, what: str) -> pl.Series:
    """Return a column as float64, refusing any cell that is missing or infinite."""
    numbers = read_numbers(table, column, mark)
    table.refuse(~numbers.is_finite().fill_null(False), column, f"stands where {what} is needed")
    return numbers
