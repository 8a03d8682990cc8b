"""What the caller of `read_tables` asked for."""

from dataclasses import dataclass

from torchmbf.data.errors import DataError, listed


@dataclass(frozen=True)
class Request:
    """The arguments of `read_tables`, which describes them.

    `measurements` is `measurement_columns`, else `observation_names`, else empty.
    """

    size: int
    measurements: tuple[str, ...]
    states: tuple[str, ...]
    controls: tuple[str, ...]
    valid_range: tuple[float, float] | None
    time_column: str | None
    run_column: str | None
    sensor_column: str | None
    value_column: str | None
    time_unit: str | None
    date_format: str | None
    decimal: str | None

    def __post_init__(self) -> None:
        if self.size < 1:
            raise DataError(f"observation_size must be at least 1, not {self.size}")
        if self.measurements and len(self.measurements) != self.size:
            raise DataError(
                f"the model measures {self.size} values, but measurement_columns or "
                f"observation_names gives {len(self.measurements)}: {listed(self.measurements)}"
            )
        for names in (self.measurements, self.states, self.controls):
            if len(set(names)) < len(names):
                raise DataError(f"a name occurs twice in {listed(names)}")

    @property
    def truths(self) -> tuple[str, ...]:
        """The names of the columns that would hold the true state."""
        return tuple(f"true_{name}" for name in self.states)
