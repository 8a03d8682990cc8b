"""How to get a table out of a file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileOptions:
    """The options of these names in `read_tables`."""

    encoding: str | None = None
    column_names: tuple[str, ...] = ()
    sheet: str | None = None
