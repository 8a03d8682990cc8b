"""Whether a fit has converged, and how well the data determine its values."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchmbf.data.errors import counted, listed
from torchmbf.inference.bfgs import Search
from torchmbf.inference.curvature import distance_to_minimum, is_near_minimum
from torchmbf.inference.free_numbers import FreeNumbers, flatten
from torchmbf.inference.minimizer import ONE_STANDARD_ERROR, Minimizer, search_nearby
from torchmbf.inference.objective import Objective
from torchmbf.inference.uncertainty import standard_errors
from torchmbf.messages.outliers import Gate
from torchmbf.training.import_names import Callback
from torchmbf.training.module import FilterModule
from torchmbf.training.values import named_entries

# A number that covers this share of the way that Adam's rates allow has not settled.
_DRIFT = 0.8
_BREAKS_DOWN = "the filter breaks down at values right beside the fitted ones"


class Assessment(NamedTuple):
    """The fields that a `FitResult` has beside its first five, and what to warn of."""

    converged: bool | None = None
    standard_errors: dict[str, Tensor] | None = None
    undetermined: tuple[str, ...] = ()
    why_no_standard_errors: str | None = None
    warning: str | None = None


_GATED = Assessment(
    why_no_standard_errors="a gate's likelihood jumps",
    warning=(
        "a gate's likelihood jumps, so the fit may have stopped short of the best values; with "
        "Huber or StudentT, convergence can be tested"
    ),
)


def is_smooth(module: FilterModule) -> bool:
    """Whether the loss is free of jumps. A gate makes one wherever a reading crosses it."""
    return not isinstance(module.filter.outliers, Gate)


def assess_bfgs(module: FilterModule, minimizer: Minimizer, epochs: int) -> Assessment:
    """Judge the point at which a quasi-Newton search ended."""
    search = minimizer.search
    if search is None:  # A resumed fit may have had no epoch left.
        return assess_here(module, minimizer.objective, "raise epochs")
    if not search.finished:
        return _unconverged(
            f"it was still descending after {counted(epochs, 'epoch')}; raise epochs"
        )
    if not is_smooth(module):
        return _GATED
    advice = "no step lowers the loss, so try other starting values, fewer of them or float64"
    return _judge(module, minimizer.objective.free, search, advice)


def assess_here(module: FilterModule, objective: Objective, advice: str) -> Assessment:
    """Judge the present values, however they were found, by the exact loss of whole runs."""
    if not is_smooth(module):
        return _GATED
    start = objective(objective.free.read())
    if start.loss == math.inf:
        return _unconverged(_BREAKS_DOWN)
    search = search_nearby(objective, start)
    gain = -search.point.above(start)
    if gain == math.inf:
        return _unconverged(f"fewer runs fail at other values nearby; {advice}")
    if gain > ONE_STANDARD_ERROR:
        where = f"about {math.sqrt(2 * gain):.3g} or more standard errors"
        return _unconverged(f"it ended {where} from the training loss's minimum; {advice}")
    if not search.finished:
        return _unconverged(f"the training loss goes on falling from here; {advice}")
    return _judge(module, objective.free, search, advice)


class Drift(Callback):
    """Follows the free numbers under Adam, to judge a fit whose loss is too noisy for a Hessian.

    Adam moves a number by about the learning rate for as long as its gradient keeps one sign.
    """

    def __init__(self) -> None:
        self._path: list[tuple[float, Tensor]] = []

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._path = [(0.0, self._position(module))]

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        allowed = self._path[-1][0] + trainer.optimizers[0].param_groups[0]["lr"]
        self._path.append((allowed, self._position(module)))

    def assess(self, reason: str) -> Assessment:
        """Unconverged if a number kept moving one way over the second half of the steps."""
        if len(self._path) > 1:
            (before, start), (after, end) = self._path[(len(self._path) - 1) // 2], self._path[-1]
            if (end - start).abs().max() > _DRIFT * (after - before):
                advice = "raise epochs or learning_rate"
                return _unconverged(
                    f"values were still moving one way at its end; {advice}", reason
                )
        return Assessment(why_no_standard_errors=reason)

    def _position(self, module: Any) -> Tensor:
        return flatten(p for p in module.parameters() if p.requires_grad)


def _judge(module: FilterModule, free: FreeNumbers, search: Search, advice: str) -> Assessment:
    """Judge the end of a finished search."""
    point, curvature, model = search.point, search.curvature, module.filter.model
    if curvature is None:
        return _unconverged(_BREAKS_DOWN)
    distance = distance_to_minimum(point.gradient, curvature.inverse)
    if not curvature.is_minimum:
        return _unconverged(f"the training loss has no minimum here; {advice}")
    if not is_near_minimum(point, curvature):
        where = f"about {distance:.3g} standard errors from the training loss's minimum"
        return _unconverged(f"it ended {where}; {advice}")
    if module.loss_name != "likelihood":
        reason = f"they come from the likelihood, but the loss is {module.loss_name}"
        return Assessment(True, why_no_standard_errors=reason)
    with free.visiting(point.position):
        errors, flags = standard_errors(model, free, curvature)
    names = tuple(name for name, flag in named_entries(model, flags).items() if flag)
    warning = (
        f"the data do not determine {listed(names)}, and estimates that rest on the fit may be far "
        "off; freeze some values or add data"
    )
    return Assessment(True, errors, names, warning=warning if names else None)


def _unconverged(cause: str, reason: str = "the fit has not converged") -> Assessment:
    return Assessment(False, None, (), reason, f"the fit has not converged: {cause}")
