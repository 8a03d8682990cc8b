"""Fitting a tracker, with or without the truth."""

import math
import warnings
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import torch

from torchmbf import kernels
from torchmbf.execution.failures import FilterWarning
from torchmbf.execution.inputs import require_count
from torchmbf.inference.bfgs import Search, iterate
from torchmbf.inference.curvature import distance_to_minimum, is_near_minimum, measure_curvature
from torchmbf.inference.free_numbers import FreeNumbers
from torchmbf.inference.losses import Terms
from torchmbf.inference.objective import Objective, Point
from torchmbf.inference.uncertainty import standard_errors
from torchmbf.inference.warm_up import BETAS, cosine_rate
from torchmbf.models.step import convert, refuse, require_shape
from torchmbf.tracking import Scene, Tracker
from torchmbf.tracking.scans import slots_for
from torchmbf.tracking.tracker import Call
from torchmbf.training import defaults
from torchmbf.training.module import require_positive
from torchmbf.training.results import FitResult

_MOST_ITERATIONS = 100
# Dropping a track makes a small jump in the loss, so BFGS ends this many standard errors short.
_TOLERANCE = 0.2
# In a crowd, one association tips the next, so the exact gradient of a long scene can be huge and
# say nothing of the loss nearby. Adam follows it through so many scans. At the true values that
# still has a mean of zero.
_TRUNCATE = 10
_LEARNING_RATE = 0.25
# A number that covers this share of the way that the rates of the second half allow is unsettled.
_DRIFT = 0.8


class _Scenes:
    """The loss of some scenes. A trial can be wild, so the slots grow only when they are told."""

    def __init__(self, tracker: Tracker, scenes: Sequence[Scene], loss: str) -> None:
        calls = [tracker._checked(scene) for scene in scenes]
        if loss == "identities":
            calls = list(map(_with_identities, calls, scenes))
        most = max(call.most for call in calls)  # One kernel then serves them all.
        self._tracker, self._calls = tracker, [call._replace(most=most) for call in calls]
        self._size = tracker._capacity(self._calls[0])

    @torch.no_grad()
    def grow(self) -> bool:
        """Suit the slots to the present values, and say whether that changed anything."""
        tracker = self._tracker
        needed = max(int(tracker._history(x, ())[0]["needs"][..., 0].max()) for x in self._calls)
        size = tracker._capacity(self._calls[0])
        if (enough := slots_for(size.width, needed + needed // 4)) <= size.slots // 2:
            tracker._capacities[size.width] = size._replace(slots=enough)
        before, self._size = self._size, self._tracker._capacity(self._calls[0])
        return self._size != before

    def __call__(self, truncate: int | None) -> Iterator[Terms]:
        for call in self._calls:
            history, _ = self._tracker._history(call._replace(truncate=truncate), (), self._size)
            terms = torch.where(call.real, history["log_likelihood"], 0)
            yield Terms(-terms.sum(1), call.real.sum(1))


def _with_identities(call: Call, scene: Scene) -> Call:
    if scene.identities is None:
        raise ValueError('loss="identities" needs a Scene that has them; else use "likelihood"')
    like = call.scans.values
    given = convert("identities", scene.identities, like, torch.float64)
    require_shape(
        "identities", given, dict(zip(("runs", "scans", "detections"), like.shape, strict=False))
    )
    given = given.where(torch.from_numpy(call.chosen).to(like.device), -1)
    refuse(given != given.round(), "identities", "is not a whole number; clutter has -1")
    # Their ranks are small enough for any type.
    ranks = given.unique(return_inverse=True)[1].where(given >= 0, -1).to(like.dtype)
    return call._replace(scans=call.scans._replace(identities=ranks))


def fit_tracker(
    tracker: Tracker,
    data: Any,
    *,
    loss: str = "likelihood",
    optimizer: str = "auto",
    epochs: int = defaults.EPOCHS,
    learning_rate: float = defaults.LEARNING_RATE,
    truncate: int | None = None,
) -> FitResult:
    """What `fit` does with a tracker. All scenes are trained on, and none is held out."""
    is_list = isinstance(data, Sequence) and len(data) and isinstance(data[0], Scene)
    scenes = data if is_list else [data if isinstance(data, Scene) else Scene(data)]
    if loss not in ("likelihood", "identities"):
        raise ValueError(f"a tracker's loss must be likelihood or identities; got {loss!r}")
    for_adam = defaults.given(learning_rate=learning_rate, truncate=truncate)
    if optimizer == "auto":
        optimizer = "adam"
    if optimizer not in ("bfgs", "adam"):
        raise ValueError(f"optimizer must be auto, bfgs or adam; got {optimizer!r}")
    if not tracker.learned():
        raise ValueError(
            f"{type(tracker).__name__} has nothing to learn; call tracker.learn(...) first"
        )
    if optimizer == "bfgs" and defaults.is_default(epochs):
        epochs = _MOST_ITERATIONS
    if optimizer == "bfgs" and for_adam:
        raise ValueError("learning_rate and truncate are Adam's settings; BFGS takes neither")
    epochs = require_count("epochs", epochs)
    if optimizer == "adam":
        learning_rate = _LEARNING_RATE if defaults.is_default(learning_rate) else learning_rate
        require_positive("learning_rate", learning_rate)
        truncate = _TRUNCATE if truncate is None else require_count("truncate", truncate)

    with kernels.planning(repeats=epochs):
        score = _Scenes(tracker, scenes, loss)
        score.grow()
        objective = Objective(FreeNumbers(tracker), score, lambda sums: sums)
        points = [objective(objective.free.read(), truncate)]
        if points[0].loss == math.inf or points[0].failed:
            raise ValueError("at the starting values, a scene's loss or its gradient is not finite")
        if optimizer == "bfgs":
            found = _by_bfgs(tracker, objective, score, points, epochs)
            best = len(points) - 1
        else:
            best = _by_adam(objective, score, points, epochs, learning_rate, truncate)
            found = {"why_no_standard_errors": "only BFGS gives them"}
            rates = [cosine_rate(learning_rate, n / epochs) for n in range(epochs // 2, epochs)]
            moved = points[-1].position.x - points[min(epochs // 2, len(points) - 1)].position.x
            if moved.abs().max() > _DRIFT * sum(rates):
                found["converged"] = False
    history = [{"loss": point.mean} for point in points]
    skipped = sum(point.loss == math.inf for point in points)
    result = FitResult(tracker.learned(), history, best, sum(p.failed for p in points), skipped)
    vars(result).update(found, optimizer=optimizer)
    doubts = {
        "the fit has not converged; raise epochs, or learn fewer values": result.converged is False,
        f"the data do not determine {', '.join(result.undetermined)}": result.undetermined,
        "the fit ended early, because a loss or its gradient was not finite": skipped,
    }
    for message in filter(doubts.get, doubts):
        warnings.warn(message, FilterWarning, stacklevel=3)
    return result


def _by_bfgs(
    tracker: Tracker,
    objective: Objective,
    score: _Scenes,
    points: list[Point],
    epochs: int,
) -> dict[str, Any]:
    """Add the search's points, and judge the last as a `FitResult` does."""
    search, free = Search(points[0], torch.ones_like(points[0].gradient)), objective.free
    curvature = None
    for _ in range(epochs):
        search = iterate(objective, search, smooth=True)
        free.write(search.point.position)
        if score.grow():
            search = Search(objective.here(), search.scale, search.inverse)
        points.append(point := search.point)
        curvature, inverse = search.curvature, search.inverse
        if search.finished:
            break
        if inverse is not None and distance_to_minimum(point.gradient, inverse) < _TOLERANCE:
            # The estimate knows only the directions that the search has travelled.
            curvature = measure_curvature(objective, point, search.scale, inverse)
            if curvature is None or is_near_minimum(point, curvature):
                break
            search = search._replace(inverse=curvature.inverse)
    if curvature is None or not is_near_minimum(search.point, curvature):
        return {"converged": False, "why_no_standard_errors": "the fit has not converged"}
    with torch.enable_grad():
        owners = {
            name: tracker if name in tracker._forms else tracker.model for name in tracker.learned()
        }
        live = {name: getattr(x, name) for name, x in owners.items() if hasattr(x, name)}
    values: Any = SimpleNamespace(**live, learned=lambda: live)
    errors, flags = standard_errors(values, free, curvature)
    undetermined = tuple(name for name, flag in flags.items() if flag.any())
    return {"converged": True, "standard_errors": errors, "undetermined": undetermined}


def _by_adam(
    objective: Objective,
    score: _Scenes,
    points: list[Point],
    epochs: int,
    rate: float,
    truncate: int | None,
) -> int:
    """Add a point for each step, go back to the lowest, and give its place."""
    start = points[0].position
    x = start.x.clone()
    adam = torch.optim.Adam([x], betas=BETAS)
    for epoch in range(epochs):
        adam.param_groups[0]["lr"] = cosine_rate(rate, epoch / epochs)
        x.grad = points[-1].gradient / points[-1].gradient.norm().clamp(min=1e-30)
        adam.step()
        objective.free.write(start._replace(x=x))
        score.grow()
        points.append(objective(start._replace(x=x), truncate))
        if points[-1].loss == math.inf:
            break
    best = min(range(len(points)), key=lambda place: (points[place].failed, points[place].loss))
    objective.free.write(points[best].position)
    return best
