"""Reading the track points of a GPX file into a table."""

import codecs
from pathlib import Path

import polars as pl
from defusedxml import DefusedXmlException, ElementTree

from torchmbf.data.errors import DataError, counted
from torchmbf.data.memory import require_memory, require_table_memory
from torchmbf.data.tables.table import Table

_MOST_COLUMNS = 64


class _Points:
    """A target for the XML parser that keeps each track point's values, and builds no tree."""

    def __init__(self) -> None:
        self.points: list[dict[str, str]] = []
        self._point: dict[str, str] | None = None
        self._text: list[str] = []
        self._tracks = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name, self._text = tag.rpartition("}")[2], []
        if name == "trk":
            self._tracks += 1
        elif name == "trkpt":
            self._point = {"run": str(self._tracks)}
            self._point |= {axis: attributes.get(axis, "").strip() for axis in ("lat", "lon")}
            self.points.append(self._point)

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        name, text, self._text = tag.rpartition("}")[2], "".join(self._text).strip(), []
        if name == "trkpt":
            self._point = None
        elif self._point is not None and text:
            self._point.setdefault(name, text)


def read_gpx(path: Path, data: bytes) -> Table:
    """One row for each track point: `time`, `lat`, `lon` and its other elements, such as `hdop`.

    Several tracks are numbered in a column `run`. The segments of a track follow one another.
    """
    require_memory(30 * len(data), f"{path}: reading this file", "split it")
    target = _Points()
    # Entities are refused, since a few lines of them can stand for gigabytes or for other files.
    parser = ElementTree.XMLParser(target=target, forbid_dtd=True)
    try:
        parser.feed(data.removeprefix(codecs.BOM_UTF8).lstrip())
        parser.close()
    except DefusedXmlException:
        raise DataError(f"{path}: GPX has no DOCTYPE or entities; remove them") from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise DataError(f"{path}: not a readable GPX file: {error}") from None
    points = target.points
    if not points:
        raise DataError(f"{path}: it has no track points; routes and waypoints are not recordings")

    names = list(dict.fromkeys(name for point in points for name in point))[:_MOST_COLUMNS]
    if points[0]["run"] == points[-1]["run"]:
        names.remove("run")
    require_table_memory(path, len(points), len(points) * len(names))
    columns = [pl.Series(name, [p.get(name) or None for p in points], pl.String) for name in names]
    table = Table(path, names, columns, pl.int_range(len(points), eager=True) + 1)
    if "time" in names and (untimed := (times := columns[names.index("time")]).null_count()):
        table.note(f"skipped {counted(untimed, 'point')} without a time")
        table.keep(times.is_not_null())
    return table
