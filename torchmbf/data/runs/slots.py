"""Which entries of the measurement the values in each row of a long log go to."""

from typing import NamedTuple

import numpy as np
import polars as pl

from torchmbf.data.errors import counted, listed
from torchmbf.data.runs.request import Request
from torchmbf.data.tables.files import natural_order
from torchmbf.data.tables.table import Table, is_missing, match_name, normalized, split_unit


class Placement(NamedTuple):
    """Where the V values of each row go."""

    names: tuple[str, ...]  # Of the P entries. Slots have none.
    size: int  # P
    entries: np.ndarray  # [rows, V]; -1 for a value that has no place.
    place: pl.Series  # Each row's sensor or slot. Two rows in one place make two steps.


def by_sensor(table: Table, sensor: int, values: list[int], request: Request) -> Placement:
    """Give each sensor entries of its own, and drop the rows of sensors that have none."""
    labels = table.labels(sensor)
    found = sorted(labels.unique(), key=lambda name: (natural_order(name), name))
    kinds = [split_unit(table.names[column])[0] for column in values]
    names = request.measurements or _named_in_order(table, found, kinds, request.size or 0)
    if len(kinds) > 1:
        kinds = _as_the_model_calls(table, kinds, names)
    places: dict[str, list[int]] = {}
    for label in found:
        wanted = [label] if len(kinds) == 1 else [f"{label}_{kind}" for kind in kinds]
        matches = [match_name(name, names) for name in wanted]
        if len(kinds) == 1 and not matches[0]:
            matches = [match_name(f"{label}_{kinds[0]}", names)]
        for several in (match for match in matches if len(match) > 1):
            table.refuse(labels == label, sensor, f"may be {listed([names[m] for m in several])}")
        if any(matches):
            places[label] = [match[0] if match else -1 for match in matches]
    if not places:
        raise table.error(
            f"none of {listed(found)} is among {listed(names)}; set measurement_columns",
            column=sensor,
        )
    # Two spellings of a name are one sensor.
    entries, numbers = np.unique(list(places.values()), axis=0, return_inverse=True)
    number = labels.replace_strict(list(places), numbers.ravel().tolist(), default=None)
    if others := [label for label in found if label not in places]:
        table.note(f"ignored {counted(number.null_count(), 'row')} of the sensors {listed(others)}")
        table.keep(number.is_not_null())
    number = number.drop_nulls()
    return Placement(names, len(names), entries[number.to_numpy()], number)


def by_slot(table: Table, values: list[int], moments: pl.DataFrame, size: int | None) -> Placement:
    """Put the rows of each run and time, which `moments` holds, into the first free slots."""
    filled = np.any([~is_missing(table.columns[column]).to_numpy() for column in values], axis=0)
    count = pl.col("filled").cum_sum().over(moments.columns).cast(pl.Int64)
    turn = moments.with_columns(filled=filled).select((count - 1).clip(0)).to_series().to_numpy()
    slots, note = slot_count(turn, size, len(values))
    if note:
        table.note(note)
    entries = turn[:, None] % slots + slots * np.arange(len(values))
    entries[~filled] = -1
    # A row without values takes no slot, and joins the first step of its time.
    place = np.where(filled, turn % slots, -1 - np.arange(len(turn)))
    return Placement((), slots * len(values), entries, pl.Series(place))


def slot_count(turn: np.ndarray, size: int | None, values: int) -> tuple[int, str | None]:
    """The slots for rows that are numbered within their time, and a note if they are too few."""
    most = int(turn.max(initial=0)) + 1
    slots = most if size is None else size // values
    note = (
        f"up to {most} rows share a time, and the model has {counted(slots, 'slot')}; the others "
        "follow in steps of length 0"
    )
    return slots, note if most > slots else None


def widened(array: np.ndarray, values: int, size: int) -> np.ndarray:
    """`[S, P, ...]` with empty slots added, up to `size` entries."""
    steps, own, *rest = array.shape
    wide = np.full((steps, values, size // values, *rest), np.nan)
    wide[:, :, : own // values] = array.reshape(steps, values, -1, *rest)
    return wide.reshape(steps, size, *rest)


def _named_in_order(table: Table, found: list[str], kinds: list[str], size: int) -> tuple[str, ...]:
    if len(found) * len(kinds) != size:
        each = f" of {len(kinds)} values each" if len(kinds) > 1 else ""
        raise table.error(
            f"the model measures {counted(size, 'value')}, but the log has "
            f"{counted(len(found), 'sensor')}{each} ({listed(found)}); choose with "
            "measurement_columns"
        )
    names = found if len(kinds) == 1 else [f"{name}_{kind}" for kind in kinds for name in found]
    table.note(f"took the sensors in the order {listed(names)}; measurement_columns sets it")
    return tuple(names)


def _as_the_model_calls(table: Table, kinds: list[str], names: tuple[str, ...]) -> list[str]:
    """The endings of `names` that the value columns stand for: their own, or else in order."""
    unknown = [
        k for k in kinds if not any(normalized(name).endswith(normalized(k)) for name in names)
    ]
    if not unknown:
        return kinds
    endings = list(dict.fromkeys(name.rpartition("_")[2] for name in names))
    free = [ending for ending in endings if normalized(ending) not in map(normalized, kinds)]
    if len(endings) != len(kinds) or len(free) != len(unknown) or "_" not in names[0]:
        raise table.error(
            f"none of {listed(names)} is called '<sensor>_{unknown[0]}'; correct value_column, or "
            "give the sensors as measurement_columns"
        )
    table.note(f"read {listed(unknown)} as {listed(free)}")
    renamed = dict(zip(unknown, free, strict=True))
    return [renamed.get(kind, kind) for kind in kinds]
