"""The tracker, and its calls on whole sequences."""

import math
from collections.abc import Iterable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmbf.execution import failures
from torchmbf.execution.engine import Engine
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import check_sequence, require_count
from torchmbf.execution.settings import own_settings
from torchmbf.filters.base import Filter
from torchmbf.kernels import Size
from torchmbf.models.step import convert, require_shape
from torchmbf.tracking import objects, scans, simulation, smoothing
from torchmbf.tracking.records import Scene, Tracks
from torchmbf.tracking.recursion import Capacity, Recursion, Scan
from torchmbf.tracking.stream import TrackStream


class Call(NamedTuple):
    """A checked call.

    Attributes:
        scans: The step's inputs over time, `[B or 1, T, ...]`, with all given detections.
        chosen: The detections to take in, `[B, T, M]`.
        real: The scans `[B, T]` that are no padding.
        most: The detections to make room for in a scan.
        truncate: Gradients pass back only within windows of this many scans.
    """

    scans: Scan
    chosen: np.ndarray
    real: Tensor
    most: int
    truncate: int | None = None


class Tracker(Recursion):
    """Tracks an unknown number of objects from detections with misses and clutter.

    It is a Poisson multi-Bernoulli filter that associates by belief propagation. Like a filter, it
    holds its model and no beliefs. Each rate and probability is a tensor that `learn` can name.

    Args:
        filter: One object's `EKF`, `UKF` or `IMM`. Its model's prior gives what a detection does
            not, such as a new object's velocity.
        region: The least and the greatest value of each measurement entry. Clutter and new objects
            are spread evenly over it, and an object that leaves it is gone.
        detection_probability: That an object is detected in a scan.
        clutter_rate: The expected number of false detections in a scan.
        birth_rate: The expected number of new objects in a scan.
        survival_probability: That an object lasts for the model's `dt`.
        initial_count: The expected number of objects that are there before the first scan.
        object_score: If there are scores, an object's follow Beta(`object_score`, 1).
        clutter_score: Those of clutter follow Beta(1, `clutter_score`).
        min_score: Detections that score less are left out.
        slots: The number of tracks that there is room for. By default it grows as needed.
        max_detections: Make room for so many in a scan from the start, so that no kernel has to be
            built when they come.
        sweeps: Those of belief propagation in each scan.
    """

    def __init__(
        self,
        filter: Filter,
        *,
        region: Any,
        detection_probability: Any = 0.9,
        clutter_rate: Any = 1.0,
        birth_rate: Any = 0.1,
        survival_probability: Any = 0.99,
        initial_count: Any = 0.0,
        object_score: Any = 2.0,
        clutter_score: Any = 2.0,
        min_score: float = 0.0,
        slots: int | None = None,
        max_detections: int = 0,
        sweeps: int = 24,
    ) -> None:
        super().__init__()
        objects.require_trackable(filter)
        if not isinstance(min_score, Real) or not 0 <= min_score <= 1:
            raise ValueError(f"min_score must be from 0 to 1; got {min_score!r}")
        self.filter, self.min_score = filter, float(min_score)
        self.slots = None if slots is None else require_count("slots", slots)
        self.max_detections = require_count("max_detections", max_detections, least=0)
        self.sweeps = require_count("sweeps", sweeps)
        region = scans.checked_region(region, self.initial_mean, self.model.observation_size)
        self.register_buffer("region", region.detach().clone(), persistent=False)
        self._hold(
            "probability",
            detection_probability=detection_probability,
            survival_probability=survival_probability,
        )
        self._hold(
            "positive",
            birth_rate=birth_rate,
            object_score=object_score,
            clutter_score=clutter_score,
        )
        self.register_constant("clutter_rate", clutter_rate, shape=())
        self.register_constant("initial_count", initial_count, shape=())
        self._engine = Engine(type(self).__name__)
        self._capacities: dict[int, Capacity] = {}

    @property
    def initial_mean(self) -> Tensor:  # type: ignore[override]
        """That of the model, whose type and device the tracker's own values share."""
        return self.model.initial_mean

    def learn(self, *names: str, **forms: str) -> Self:
        """Make values learnable: the tracker's own, or else its model's, as `Model.learn` does."""
        for name, form in (dict.fromkeys(names) | forms).items():
            owner: Any = super() if name in self._forms else self.model
            owner.learn(**{name: form})
        return self

    def freeze(self, *names: str) -> Self:
        """Stop learning the named values, or all of them if none is named."""
        for name in names:
            owner: Any = super() if name in self._forms else self.model
            owner.freeze(name)
        return self if names else super().freeze()

    def learned(self) -> dict[str, Tensor]:
        """The present value of all that is learnable in the tracker, its filter and its model."""
        with torch.enable_grad():
            own = {name: getattr(self, name) for name in self._forms}
        values = {name: x.detach().clone() for name, x in own.items() if x.requires_grad}
        return values | self.model.learned() | self.filter.learned()

    @torch._disable_dynamo
    def forward(
        self,
        detections: Tensor | Scene,
        scores: Tensor | None = None,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        lengths: Tensor | None = None,
        region: Any = None,
        keep: Iterable[str] = ("cov",),
        truncate: int | None = None,
    ) -> Tracks:
        """Track whole sequences of scans.

        Args:
            detections: `[B, T, M, P]`, in any order; a row of NaN is no detection. Or a `Scene`,
                in place of this and the next five arguments.
            scores: The detector's confidence in each, from 0 to 1, `[B, T, M]`.
            times: The scans' times, `[T]` or `[B, T]`, in order.
            controls: `[B, T, U]`, for the model's `step.control`, such as the sensor's position.
            lengths: Each run's number of scans, `[B]`. No object is reported beyond it.
            region: Another region than the tracker's own.
            keep: `()` leaves out the covariances.
            truncate: Let gradients pass back only within windows of this many scans.
        """
        call = self._checked(detections, scores, times, controls, lengths, region)
        truncate = None if truncate is None else require_count("truncate", truncate)
        return self._tracks(call._replace(truncate=truncate), _kept(keep))

    @torch._disable_dynamo
    def smooth(
        self,
        detections: Tensor | Scene,
        scores: Tensor | None = None,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        lengths: Tensor | None = None,
        region: Any = None,
    ) -> Tracks:
        """Estimate each track from all scans. It takes what the tracker's call takes.

        A track then has its label from its first detection on, is present while it is hidden, and
        ends at about its last detection.
        """
        call = self._checked(detections, scores, times, controls, lengths, region)
        return self._tracks(call, ("tracks", "cov", "record"))

    def stream(self) -> TrackStream:
        """A `TrackStream` for live data. It copies the tracker now, and sees no later change."""
        return TrackStream(self)

    def simulate(
        self, batch_size: int, steps: int | None = None, *, generator: torch.Generator | None = None
    ) -> Scene:
        """Draw scenes with their truth, without scores. Under an `IMM` they follow its `model`."""
        steps = require_count("steps", self.model.steps if steps is None else steps)
        return simulation.simulate(self, require_count("batch_size", batch_size), steps, generator)

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Fuse every call into native code, however short, as `Filter.compile` does."""
        self._engine.force(options, self.region.device)
        return self

    @property
    def last_engine(self) -> str | None:
        """What took the steps of this thread's last call, as for a `Filter`."""
        used = self._engine.used
        return "mixed" if len(used) > 1 else next(iter(used), None)

    def _hold(self, form: str, **values: Any) -> None:
        """Register numbers that must be above zero."""
        for name, value in values.items():
            self.register_constant(name, value, form, shape=())
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above zero; got {value}")

    def _checked(self, given: Any, *others: Any) -> Call:
        """Check a `Scene`, or its fields."""
        if isinstance(given, Scene) and any(x is not None for x in others):
            raise ValueError("a Scene holds its own scores, times, controls, lengths and region")
        scene = given if isinstance(given, Scene) else Scene(given, *others)
        model, like, size = self.model, self.region, self.model.observation_size
        values, scores = convert("detections", scene.detections, like), scene.scores
        if values.dim() != 4 or values.shape[3] != size or 0 in values.shape[:2]:
            raise ValueError(
                f"detections must have shape [runs, scans, detections, measurements={size}], "
                f"padded with NaN, but has {list(values.shape)}"
            )
        runs, steps, count = values.shape[:3]
        if scores is not None:
            scores = convert("scores", scores, like)
            require_shape("scores", scores, {"runs": runs, "scans": steps, "detections": count})
        region = like if scene.region is None else scans.checked_region(scene.region, like, size)

        # To the checks of a filter's call, this is one object that is measured inside the region.
        readings, start = region.mean(1).expand(runs, steps, -1), objects.typical_state(model)[0]
        given = (scene.times, scene.controls, scene.lengths, start.expand(runs, -1))
        inputs = check_sequence(model, readings, *given)
        with own_settings(model):
            self.filter._probe(inputs)
        index, time, dt, control = inputs.timeline[:4]
        dt = torch.cat([torch.full_like(dt[:, :1], model.dt), dt[:, :-1]], 1)
        last = None if control is None else torch.cat([control[:, :1], control[:, :-1]], 1)
        real = (index < (steps if inputs.lengths is None else inputs.lengths[:, None])).expand(
            runs, -1
        )
        if inputs.lengths is not None:
            values = values.masked_fill(~real[..., None, None], torch.nan)

        values = self._measured(values)
        arrays: Any = (x if x is None else x.numpy(force=True) for x in (values, scores, region))
        chosen = scans.usable(self, *arrays)
        ends = region.T.contiguous().expand(1, steps, -1, -1)
        whole = Scan(values, scores, None, None, ends, index, time, dt, last, control)
        return Call(whole, chosen, real, int(chosen.sum(-1).max()))

    def _capacity(self, call: Call) -> Capacity:
        """The sizes that were last used for scans of so many detections, or else a guess."""
        if (width := scans.width_for(self, call.most)) not in self._capacities:
            step = tuple(None if x is None else x[:1, 0] for x in call.scans.now)
            region = call.scans.region[0, 0].T
            self._capacities[width] = scans.first_capacity(self, call.most, region, step)
        size = self._capacities[width]
        return size._replace(slots=self.slots or size.slots)

    def _history(
        self, call: Call, keep: tuple[str, ...], capacity: Capacity | None = None
    ) -> tuple[Report, Tensor]:
        """What `_scan` gives, in sizes that suffice. A given `capacity` neither grows nor warns."""
        self._engine.used.clear()
        size = capacity or self._capacity(call)
        with own_settings(self.model):
            history, order = self._scan(call, keep, size)
            while capacity is None:
                needs = history["needs"].amax((0, 1)).tolist()
                if (larger := scans.grown(self, size, needs)) == size:
                    scans.warn_of_losses(self, size, needs)
                    break
                size = self._capacities[size.width] = larger
                history, order = self._scan(call, keep, size)
            if "record" in keep:
                work = self._work(call, size)
                history = smoothing.smooth(self, history, call.scans, call.real, work)
        return history, order

    def _tracks(
        self, call: Call, keep: tuple[str, ...], capacity: Capacity | None = None
    ) -> Tracks:
        """The result of a call."""
        history, order = self._history(call, keep, capacity)
        terms = torch.where(call.real, history["log_likelihood"], 0)
        failed = ~terms.detach().sum(1).isfinite()
        if failed.any():
            run, index = (~terms.isfinite()).nonzero()[0].tolist()
            failures.warn(
                f"{type(self).__name__}: {int(failed.sum())} of {len(failed)} runs failed and are "
                f"marked in `failed`. The first was run {run} at scan {index}: the model returned "
                "NaN or overflowed, or a detection has no noise."
            )
        existence, labels = history["existence"], history["labels"]
        if not call.real.all():
            existence, labels = (
                existence * call.real[..., None],
                labels.masked_fill(~call.real[..., None], -1),
            )
        association = labels.new_full(call.chosen.shape, -1)
        association.scatter_(2, order, history["association"][..., : order.shape[2]])
        return Tracks(
            history["mean"],
            history.get("cov"),
            existence,
            history["visibility"],
            labels,
            association,
            terms.sum(1),
            terms,
            failed,
        )

    def _scan(self, call: Call, keep: tuple[str, ...], size: Capacity) -> tuple[Report, Tensor]:
        """Every scan's report, and the place that each detection of a step had in the call."""
        given, device = call.scans, self.region.device
        arrays = (
            given.values.numpy(force=True),
            call.chosen,
            given.region[0, 0].T.numpy(force=True),
        )
        order, keys = (
            x if x is None else torch.from_numpy(x).to(device)
            for x in scans.arrangement(self, *arrays, size)
        )
        assert isinstance(order, Tensor)
        absent = ~torch.from_numpy(call.chosen).to(device).gather(2, order)[..., None]

        def arranged(values: Tensor) -> Tensor:
            places = order[..., None].expand(-1, -1, -1, values.shape[3])
            values = values.gather(2, places).masked_fill(absent, torch.nan)
            return torch.nn.functional.pad(
                values, (0, 0, 0, size.width - order.shape[2]), value=math.nan
            )

        scores, owners = (
            None if x is None else arranged(x[..., None])[..., 0]
            for x in (given.scores, given.identities)
        )
        inputs = Scan(arranged(given.values), scores, owners, keys, *given[4:])
        step = partial(self._step, capacity=size, keep=keep)
        first = self._empty(len(call.real), size)
        work = self._work(call, size)
        return self._engine.scan(step, first, tuple(inputs), work, None, call.truncate), order

    def _work(self, call: Call, size: Capacity) -> Size:
        """What the engine is chosen by. Four pairs are about as much work as one particle."""
        runs, steps = call.real.shape
        return Size(runs, steps, size.slots * size.width // 4, self.region.device)


def _kept(keep: Iterable[str]) -> tuple[str, ...]:
    names = {keep} if isinstance(keep, str) else set(keep)
    if names - {"cov"}:
        raise ValueError(f'a tracker\'s keep takes "cov" or nothing; got {sorted(names)}')
    return ("tracks", *names)
