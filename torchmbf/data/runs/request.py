"""What the caller of `read_tables` asked for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchmbf.data.errors import DataError, listed
from torchmbf.data.tables.options import FileOptions


@dataclass(frozen=True)
class Request:
    """The arguments of `read_tables`, which describes them.

    `measurements` is `measurement_columns`, else `observation_names`, else empty.
    """

    size: int | None
    measurements: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()
    valid_range: tuple[float, float] | None = None
    time_column: str | None = None
    run_column: str | None = None
    sensor_column: str | None = None
    value_columns: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    slots: bool = False
    time_unit: str | None = None
    date_format: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    file_options: FileOptions = field(default_factory=FileOptions)

    def __post_init__(self) -> None:
        if self.slots not in (True, False):
            raise DataError(f"slots must be true or false; got {self.slots!r}")
        if self.size is None and not self.slots:
            raise DataError("observation_size can be left to the file only with slots")
        if self.size is not None and self.size < 1:
            raise DataError(f"observation_size must be at least 1, not {self.size}")
        if self.slots and (self.size or 0) % self.values:
            raise DataError(
                f"each slot takes the {self.values} values of a row, so the model cannot measure "
                f"{self.size}"
            )
        if self.measurements and len(self.measurements) != self.size:
            raise DataError(
                f"the model measures {self.size} values, but measurement_columns or "
                f"observation_names gives {len(self.measurements)}: {listed(self.measurements)}"
            )
        for names in (self.measurements, self.states, self.controls, self.covariates):
            if len(set(names)) < len(names):
                raise DataError(f"a name occurs twice in {listed(names)}")

    @property
    def truths(self) -> tuple[str, ...]:
        """The names of the columns that would hold the true state."""
        return tuple(f"true_{name}" for name in self.states)

    @property
    def values(self) -> int:
        """How many readings a row of a long log holds."""
        return max(len(self.value_columns), 1)

    @property
    def blocks(self) -> dict[str, Sequence[str]]:
        """For each array of an archive that may hold several columns, their names."""
        numbered = [f"observations[{entry}]" for entry in range(self.size or 0)]
        measurements = self.measurements or numbered
        return {"observations": measurements, "controls": self.controls, "states": self.truths}


def entry_names(
    size: int | None,
    observation_names: Sequence[str] | None,
    measurement_columns: Sequence[str] | None,
    value_column: Sequence[str] | None,
    slots: bool,
) -> tuple[str, ...]:
    """What the files call the measurement's entries. Sensors stand for all their values."""
    chosen, values = as_names(measurement_columns), as_names(value_column)
    if slots and chosen:
        raise DataError("slots take the rows of all sensors; drop slots or measurement_columns")
    if len(values) > 1 and len(chosen) * len(values) == size:
        return tuple(f"{sensor}_{value}" for value in values for sensor in chosen)
    return () if slots else chosen or as_names(observation_names)


def as_names(names: Sequence[str] | None) -> tuple[str, ...]:
    """An option that gives no name, one name or several."""
    if names is None:
        return ()
    return (str(names),) if isinstance(names, str | int) else tuple(str(name) for name in names)


def as_bounds(valid_range: Sequence[float | None] | None) -> tuple[float, float] | None:
    """The checked range, with infinity for an open end."""
    if valid_range is None:
        return None
    wrong = DataError(f"valid_range must be [low, high] with low <= high, not {valid_range}")
    try:
        low, high = valid_range
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise wrong from None
    if not low <= high:
        raise wrong
    return low, high
