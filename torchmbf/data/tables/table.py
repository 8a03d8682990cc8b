"""A file's cells before they mean anything, and finding columns by name."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import polars as pl

from torchmbf.data.errors import DataError, counted, listed, quoted

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil"),
    *("missing", "-", "--", "---", "–", "—", "?", ".", "\\n"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)
UNDECODED = "\ufffd"

_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*[^()\[\]\d][^()\[\]]*)[)\]]")


@lru_cache(maxsize=4096)
def normalized(name: str) -> str:
    """Reduce a name to what is left when letter case, spaces and `_` do not count."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(name: str) -> tuple[str, str]:
    """Split "time (ms)" into "time" and "ms". The unit is empty where there is none."""
    match = _UNIT.fullmatch(name)
    return (match[1], match[2].strip()) if match else (name, "")


def match_name(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that spell `wanted`, but for case, spaces and unit."""
    key = normalized(wanted)
    found = [
        i
        for i, name in enumerate(names)
        if key in (normalized(name), normalized(split_unit(name)[0]))
    ]
    return [i for i in found if names[i] == wanted] or found


def is_missing(cells: pl.Series) -> pl.Series:
    """Mark the cells that hold no value, however that is spelled."""
    if cells.dtype == pl.String:
        return cells.str.to_lowercase().is_in(MISSING).fill_null(True)
    return cells.is_nan().fill_null(True) if cells.dtype.is_float() else cells.is_null()


@dataclass
class Table:
    """Named columns of raw cells, which remember where in the file they stood.

    Attributes:
        path: The file.
        names: The header. Names may repeat or be empty, so columns go by position.
        columns: Trimmed text, or the types that a binary format gives.
        rows: The number of each row, as a spreadsheet shows it.
        separator: What separated the cells; None for a binary format.
        units: The row of units under the header, by column.
        notes: What the user should know about how the file was read.
        used: The columns that have been worked into others, and so were not ignored.
    """

    path: Path
    names: list[str]
    columns: list[pl.Series]
    rows: pl.Series
    separator: str | None = None
    units: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    used: set[int] = field(default_factory=set)

    def error(self, cause: str, index: int | None = None, column: int | None = None) -> DataError:
        """Make an error that points at the file and, if given, at a row and a column."""
        place = str(self.path)
        if index is not None:
            place += f", row {self.rows[index]}"
        if column is not None:
            place += f", column {quoted(self.names[column])}"
        if UNDECODED in place + cause:
            cause += "; the file is not UTF-8, so set encoding (such as encoding=cp1252)"
        return DataError(f"{place}: {cause}")

    def refuse(self, wrong: pl.Series, column: int, cause: str) -> None:
        """Raise at the first cell marked in `wrong`, if any. `cause` follows the cell's text."""
        if wrong.any():
            index = wrong.arg_true()[0]
            cell = self.columns[column][index]
            shown = "an empty cell" if cell is None else quoted(cell)
            raise self.error(f"{shown} {cause}", index, column)

    def note(self, text: str) -> None:
        """Record something for the user."""
        self.notes.append(f"{self.path}: {text}")

    def renamed(self, names: Sequence[str]) -> "Table":
        """Return the table with `column_names` for its header, if they are given."""
        if names and len(names) != len(self.columns):
            raise self.error(
                f"column_names gives {len(names)} names for {counted(len(self.columns), 'column')}"
            )
        self.names = list(names) or self.names
        return self

    def keep(self, wanted: pl.Series) -> None:
        """Drop all rows but the marked ones."""
        if not wanted.all():
            self.columns = [cells.filter(wanted) for cells in self.columns]
            self.rows = self.rows.filter(wanted)

    def drop_empty_rows(self) -> None:
        """Drop the rows that hold no value at all, and refuse a table that has no others."""
        empty = is_missing(self.columns[0])
        for cells in self.columns[1:]:
            if empty.any():
                empty &= is_missing(cells)
        self.keep(~empty)
        if self.rows.is_empty():
            raise self.error("there are no values under the header")

    def find(self, *spellings: str, taken: Sequence[int] = ()) -> int | None:
        """Return the column with the first of `spellings` that occurs outside `taken`."""
        for spelling in spellings:
            found = [i for i in match_name(spelling, self.names) if i not in taken]
            if len(found) > 1:
                raise self.error(
                    f"columns {found[0] + 1} and {found[1] + 1} are both called "
                    f"{quoted(spelling)}; rename one"
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, advice: str) -> int:
        """Return the column called `name`, or raise an error that ends in `advice`."""
        column = self.find(name)
        if column is None:
            raise self.error(f"no column {quoted(name)} among {listed(self.names)}; {advice}")
        return column

    def text(self, column: int) -> pl.Series:
        """Return a column as trimmed text."""
        cells = self.columns[column]
        try:
            return cells.cast(pl.String).str.strip_chars()
        except pl.exceptions.PolarsError:
            raise self.error(f"holds {cells.dtype}, not text or numbers", column=column) from None

    def labels(self, column: int) -> pl.Series:
        """Return a column of names, none of which may be empty."""
        labels = self.text(column).str.normalize("NFC")
        self.refuse(labels.fill_null("") == "", column, "stands where a name is needed")
        self.refuse(labels.str.contains(UNDECODED, literal=True), column, "is unreadable")
        return labels
