"""Calling the methods that a user wrote."""

import re
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmbf.models.step import CallError, Step, WatchedStep, with_covariates

_CONVERT = "hold the model's tensors as parameters or buffers, so that .to() converts them"
# Words in torch's errors for the usual slips, and what to do about each.
_FIXES = {
    "Boolean value of Tensor": "x holds many points, so choose with torch.where instead of `if`",
    "only one element tensors": (
        "x holds many points, so use torch's functions instead of math's, and torch.cat or "
        "torch.stack instead of torch.tensor"
    ),
    "is out of bounds for dimension": (
        "index the state as x[..., i], give a table indexed by step.index a row for every step, "
        "and clamp an index computed from x, since particles and sigma points can lie anywhere"
    ),
    "same dtype": _CONVERT,
    "expected scalar type": _CONVERT,
    "same device": _CONVERT,
}
# Words in the errors of layers that take one batch axis, such as `GRUCell` and `Conv1d`.
_ONE_BATCH_AXIS = re.compile(r"(?i)expected .*\b\dD.* or \dD|must be a (3D tensor|matrix)")
_FLATTEN = (
    "x has several batch axes, so join them for the layer and split them after it, as in "
    "`cell(u.flatten(0, -2), x.flatten(0, -2)).unflatten(0, x.shape[:-1])`; first expand an input "
    "to those axes, as in `u = step.control.expand(*x.shape[:-1], -1)`"
)
_INPUTS = {
    "control": (
        "if it needs controls, pass controls=[B, T, U], or control=[B, U] to step, predict or "
        "update"
    ),
    "covariates": "if it needs covariates, pass covariates=[B, T, P, K], or [B, P, K] to a stream",
}


def call(method: Callable[..., Any], *arguments: Any) -> Any:
    """Call a model's method on copies of `x` and `step`, so that it may write into them."""
    try:
        return method(*[_copy(argument) for argument in arguments])
    except CallError:
        raise
    except (TypeError, AttributeError, ValueError, RuntimeError, IndexError) as error:
        name = getattr(method, "__qualname__", "the model")
        step = next((argument for argument in arguments if isinstance(argument, Step)), None)
        if step is not None and _met_none(error) and (absent := _absent(step)):
            fields = " and ".join(f"step.{field} = None" for field in absent)
            fixes = "; ".join(_INPUTS[field] for field in absent)
            raise CallError(f"{name} failed with {fields} ({error}); {fixes}") from error
        if _ONE_BATCH_AXIS.search(str(error)):
            raise CallError(f"{name} failed ({error}): {_FLATTEN}") from error
        for symptom, fix in _FIXES.items():
            if symptom in str(error) and not hasattr(error, "__notes__"):
                error.add_note(f"In {name}: {fix}.")
        raise


def _absent(step: Step) -> list[str]:
    return [field for field in _INPUTS if getattr(step, field) is None]


def _met_none(error: Exception) -> bool:
    return isinstance(error, TypeError | AttributeError) and "NoneType" in str(error)


def _copy(argument: Any) -> Any:
    if isinstance(argument, WatchedStep):
        return WatchedStep.of(argument, _copy)
    if isinstance(argument, Step):
        step, covariates = Step(*[_copy(field) for field in argument]), argument.covariates
        return step if covariates is None else with_covariates(step, covariates.clone())
    return argument.clone() if isinstance(argument, Tensor) else argument
