"""The units of state entries, for labels and tags."""

from collections.abc import Sequence

from torchmbf.models.model import Model


def rmse_units(model: Model) -> dict[str, str]:
    """The unit of each RMSE; empty where its entries have different units."""
    positions = sum(model.positions, ())
    return {
        "rmse": unit(model, positions if len(model.positions) > 1 else range(model.state_size)),
        "rmse_position": unit(model, positions),
        "rmse_linear": unit(model, model.linear),
        "rmse_nonlinear": unit(model, model.nonlinear),
    }


def unit(model: Model, entries: Sequence[int]) -> str:
    """The unit that these entries have in common, if any."""
    units = {model.state_units[entry] for entry in entries}
    return units.pop() if len(units) == 1 else ""


def with_unit(text: str, unit: str) -> str:
    """A label such as `speed (m/s)`."""
    return f"{text} ({unit})" if unit else text
