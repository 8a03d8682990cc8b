"""What receivers and loggers call their columns, and what those beside a place say about it."""

import math
import re

import numpy as np
import polars as pl

from torchmbf.data.errors import DataError, listed, quoted
from torchmbf.data.tables.table import Table, is_missing, match_name, normalized, split_unit

_FORMS = (
    *("{}", "{}_deg", "{}_degrees", "gps_{}", "location_{}", "position_{}", "field.{}"),
    *("location-{}", "gps.{}", "{}_dd", "{}_rad", "{}_e7", "{}_degrees_e7"),
)
AXES = [
    [form.format(name) for form in _FORMS for name in names]
    for names in (("latitude", "lat"), ("longitude", "lon", "lng", "long"))
]
ACCURACY = (
    *("horizontal_accuracy", "accuracy", "accuracy_m", "accuracy_meters", "hacc", "eph"),
    *("gps_accuracy", "location_horizontal_accuracy"),
)
DEVIATIONS = (("sdn", "std_north", "lat_std"), ("sde", "std_east", "lon_std"))
TIMES = ("unix_time_millis", "utc_time_millis", "location_timestamp_since_1970")

_DEGREES_IN = {"deg": 1.0, "rad": 180 / math.pi, "e7": 1e-7, "semicircles": 180 / 2**31}
_UNIT_SPELLINGS = {
    "e7": r".*(e|10\^|\*\*)-?7(deg)?",
    "rad": r"rad(ians?)?",
    "semicircles": r"semicircles?",
    "deg": r"deg(rees?)?|°|dd|grad",
}
UNIT_ADVICE = f"set place_unit to one of {', '.join(_DEGREES_IN)}"

# For each axis: the positive side, the negative one, and the names of the column that holds them.
_HEMISPHERES = (
    (("n", "north"), ("s", "south"), ("n/s", "ns", "lat_dir", "lat_hemisphere", "latitude_ref")),
    (("e", "east"), ("w", "west"), ("e/w", "ew", "lon_dir", "lon_hemisphere", "longitude_ref")),
)
# In these, 0 means no fix. In a mere status it may mean no fault, as it does in ROS.
_QUALITIES = ("valid", "fix", "fix_type", "fix_quality", "fix_valid", "gps_fix", "gps_qual")
_STATUSES = ("status", "fix_status", "gps_status", "fix_mode", "field.status.status")
_NO_FIX = r"(?i)^(no[ _-]?(fix|gps)|invalid|void|-1(\.0*)?)$"
_NO_QUALITY = r"(?i)^(none|false|no|0(\.0*)?)$"

_OBJECT = re.compile(
    r"(^|[^a-z])(id|name|number)$|(identifier|mmsi|imei|icao24|callsign)$|"
    r"^(vehicle|device|bus|car|taxi|ship|vessel|animal|tag|user|track|trip|unit)(id|name|no)?$"
)


def stated_unit(table: Table, column: int, place_unit: str | None) -> float | None:
    """The degrees in one unit of a column, if the option, the header or a row of units says."""
    if place_unit is not None:
        if place_unit not in _DEGREES_IN:
            raise DataError(f"place_unit={quoted(place_unit)} is unknown; {UNIT_ADVICE}")
        return _DEGREES_IN[place_unit]
    name, unit = split_unit(table.names[column])
    said = normalized(unit or table.units.get(column) or re.split("[_ ]", _snake_case(name))[-1])
    found = (key for key, spelling in _UNIT_SPELLINGS.items() if re.fullmatch(spelling, said))
    return _DEGREES_IN.get(next(found, ""))


def hemispheres(table: Table, place: list[int]) -> list[tuple[int, np.ndarray] | None]:
    """For each axis, its column of N and S or of E and W, and each row's sign, or NaN for none.

    It is known by its name, or else by its letters if both axes have one right after them.
    """

    def signs(column: int, axis: int) -> np.ndarray:
        letters, (plus, minus, _) = table.text(column).str.to_lowercase(), _HEMISPHERES[axis]
        meanings = dict.fromkeys(plus, 1.0) | dict.fromkeys(minus, -1.0)
        return letters.replace_strict(meanings, default=math.nan).to_numpy()

    def holds_letters(column: int, axis: int) -> bool:
        if column >= len(table.names) or table.columns[column].dtype != pl.String:
            return False
        known = ~np.isnan(signs(column, axis))
        return bool(known.any() and (known | is_missing(table.columns[column]).to_numpy()).all())

    beside = all(holds_letters(column + 1, axis) for axis, column in enumerate(place))
    named = [table.find(*names) for *_, names in _HEMISPHERES]
    # Some call the number of satellites `ns`.
    named = [None if c is None or not _holds_words(table, c) else c for c in named]
    found = [column + 1 for column in place] if beside else named
    return [
        None if column is None else (column, signs(column, k)) for k, column in enumerate(found)
    ]


def _holds_words(table: Table, column: int) -> bool:
    text = table.text(column)
    return bool(text.filter(~is_missing(text)).str.contains("^[A-Za-z]").any())


def marked_as_no_fix(table: Table) -> dict[int, np.ndarray]:
    """For each column of a fix's status, the rows in which it says that there is none."""
    marks = {}
    for name in (*_QUALITIES, *_STATUSES):
        for column in match_name(name, table.names):
            text = table.text(column).fill_null("")
            none = text.str.contains(_NO_FIX)
            if name in _QUALITIES:
                none |= text.str.contains(_NO_QUALITY)
            if text.is_in(["A", "V", ""]).all():  # NMEA's letters for active and void.
                none |= text == "V"
            if none.all():  # A logger that never fills the column leaves it at 0.
                table.note(
                    f"did not believe {listed([table.names[column]])}: it rules out all rows"
                )
            elif none.any():
                marks[column] = none.to_numpy()
    return marks


def identifiers(table: Table) -> list[int]:
    """The columns whose names suggest that they tell vehicles, devices or animals apart."""
    return [column for column, name in enumerate(table.names) if _OBJECT.search(_snake_case(name))]


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
