"""What comes with each reading, such as its variance or the position of its landmark."""

from typing import Any

from torch import Tensor

from torchmbf.models.step import Timeline, convert, refuse, require_shape


def convert_covariates(covariates: Any, readings: Tensor) -> Tensor:
    """The covariates `[..., P, K]` of readings `[B, P]` or `[B, T, P]`."""
    names = ("runs", "steps", "measurements") if readings.dim() == 3 else ("runs", "measurements")
    axes: dict[str, int | None] = dict(zip(names, readings.shape, strict=True))
    covariates = convert("covariates", covariates, readings)
    require_shape("covariates", covariates, axes | {"values": None})
    return covariates


def filled(covariates: Tensor, readings: Tensor) -> Tensor:
    """Put 1 for what a missing reading lacks: it will do as a variance, a divisor or a place."""
    lacking = (readings != readings)[..., None] & ~covariates.isfinite()
    return covariates.masked_fill(lacking, 1)


def require_finite(covariates: Tensor) -> None:
    """Refuse `filled` covariates of which a reading that is present lacks one."""
    problem = "is not finite; only the covariates of a missing reading may be NaN"
    refuse(~covariates.isfinite(), "covariates", problem)


def add_covariates(timeline: Timeline, covariates: Any, readings: Tensor) -> Timeline:
    """The timeline with the checked covariates of the readings `[B, T, P]`, if there are any."""
    if covariates is None:
        return timeline
    covariates = filled(convert_covariates(covariates, readings), readings)
    require_finite(covariates)
    return timeline._replace(covariates=covariates[:, :, None])
