"""The copy of a filter that a stream works on. It checks inputs, and raises if a run fails."""

import copy
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import check_prior, check_prior_cov, require_count
from torchmbf.execution.live import calls, checks, steps
from torchmbf.execution.live.runner import Packed, Runner, on_host, unpacked
from torchmbf.execution.live.steps import Row, Task, task_of
from torchmbf.models.covariates import filled, require_finite
from torchmbf.models.devices import clock_device
from torchmbf.models.equations import state_space
from torchmbf.models.noise import prior_root
from torchmbf.models.step import convert, refuse, require_shape

# A `Row` as `Runner.repeat` takes it: bytes, and numbers for the index, the time and `dt`.
HostRow = tuple[bytes, bytes, bytes, int, float, float, bytes, bytes]


class FrozenFilter:
    """A filter as it is now, with the checks of all that a stream gives it. It holds no belief.

    Attributes:
        algorithm: The copy.
        leading: The axis for the runs, if the user's arrays have one.
        sound: A flag that is set for no run.
        nothing: The readings of a step at which nothing is measured.
        measuring: The task of an update, which is `whole` for a filter without halves.
    """

    def __init__(self, algorithm: Algorithm, batch_size: int | None, keep: tuple[str, ...]) -> None:
        if algorithm.model.initial_mean.is_meta:
            raise ValueError("a model on the meta device has no values to stream with")
        with _without_gradients():
            self.algorithm = frozen_copy(algorithm)
        self._runs = 1 if batch_size is None else require_count("batch_size", batch_size)
        self.leading = () if batch_size is None else (self._runs,)
        model, self.keep, self.sound = self.algorithm.model, keep, bytes(self._runs)
        self._like = torch.empty(0, dtype=model.initial_mean.dtype, device="cpu")
        self._shape, self.default_dt = (*self.leading, model.observation_size), float(model.dt)
        self._dtype = self._like.numpy().dtype
        self.nothing = np.full(self._shape, np.nan, self._dtype).tobytes()
        self.whole = task_of(steps.recurse, keep, strict=True)
        self.measuring = task_of(steps.measure, keep, True) if algorithm._has_halves else self.whole
        self.advancing, self.runner = task_of(steps.advance, keep, True), self._new_runner()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "runner"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.runner, self._dtype = self._new_runner(), self._like.numpy().dtype

    def start(self, mean: Any, cov: Any, generator: torch.Generator | None) -> tuple[Any, Report]:
        """The first belief, and the prior as a report."""
        model, runs = self.algorithm.model, self._runs
        size, device = model.state_size, model.initial_mean.device
        with _without_gradients():
            if mean is not None:
                mean = self._as_array("initial_mean", mean, {"states": size})
                mean = torch.from_numpy(mean).view(runs, size).to(device)
            if cov is not None:
                cov = self._as_array("initial_cov", cov, {"rows": size, "columns": size})
                cov = torch.from_numpy(cov).view(runs, size, size).to(device)
            state = calls.init(self.algorithm, runs, mean, cov, generator)
            mean = state_space(model).wrap(check_prior(model, mean, runs))
            prior = {"failed": state.failed, "mean": mean, "log_likelihood": mean.new_zeros(runs)}
            if "cov" in self.keep:
                root = prior_root(model) if cov is None else check_prior_cov(model, cov, runs)
                prior["cov"] = la.gram(cast(Tensor, root))[:, 0].expand(runs, -1, -1)
        return state.belief, prior

    def as_readings(self, value: Any) -> bytes:
        """An observation."""
        dtype = self._dtype
        array = (
            value if type(value) is np.ndarray and value.dtype is dtype else on_host(value, dtype)
        )
        if array is None or array.shape != self._shape:
            array = self._as_array("observation", value, {"measurements": self._shape[-1]})
        return array.tobytes()

    def as_control(self, value: Any, last: bytes) -> bytes:
        """A control, which must be as long as the `last`."""
        array, size = on_host(value, self._dtype), len(last) // (self._runs * self._dtype.itemsize)
        if array is None or not size or array.shape != (*self.leading, size):
            array = self._as_array("control", value, {"inputs": size or None})
        return array.tobytes()

    def as_covariates(self, value: Any, last: bytes) -> bytes:
        """Covariates, which must be as many as the `last`."""
        array, size = on_host(value, self._dtype), len(last) // len(self.nothing)
        if array is None or not size or array.shape != (*self._shape, size):
            axes = {"measurements": self._shape[-1], "values": size or None}
            array = self._as_array("covariates", value, axes)
        return array.tobytes()

    def joined(self, old: Sequence[bytes], new: Sequence[bytes]) -> list[bytes] | None:
        """Two pairs of readings and their covariates as one, unless they share an entry."""
        count = math.prod(self._shape)
        first, second = ([np.frombuffer(x, self._dtype) for x in pair] for pair in (old, new))
        is_new = ~np.isnan(second[0])[:, None]
        if (is_new[:, 0] & ~np.isnan(first[0])).any():
            return None
        return [
            np.where(is_new, y.reshape(count, -1), x.reshape(count, -1)).tobytes()
            if len(x) and len(y)
            else y.tobytes()
            for x, y in zip(first, second, strict=True)
        ]

    def take(self, task: Task, belief: Any, row: HostRow) -> tuple[Any, Any]:
        """Do a task with all its checks: the next belief and the report, which may be packed."""
        algorithm, index = self.algorithm, row[3]
        taken: Any = self.runner.repeat(task, belief, *row)
        if taken is None:
            with _without_gradients():
                checked, moves = self._checked(row), task.part is steps.recurse and not task.still
                if moves and (not index or algorithm.structure is None):
                    checks.probe(algorithm, checked)
                belief, report = self.runner.run(task, belief, checked, not index)
            taken = belief, {name: x.expand(self._runs, *x.shape[1:]) for name, x in report.items()}
        if self.is_set(taken[1], "failed"):
            self._checked(row)  # Bad input is the likelier cause, and the better news.
            raise ValueError(self._explain(unpacked(taken[1])["failed"], row))
        if task is self.measuring and checks.is_checked(index):
            with _without_gradients():
                checks.check_precision(algorithm, self._checked(row), unpacked(taken[1]), False)
        return taken

    def check_move(self, row: HostRow) -> bool:
        """Check the model on this move, and say whether that changed what is known of it."""
        with _without_gradients():
            checked = self._checked(row)
            has_changed = not row[3] and checks.probe(self.algorithm, checked)
            checks.check_interval(self.algorithm, self.runner, checked)
        return has_changed

    def is_set(self, report: Any, flag: str) -> bool:
        """Whether a flag of the report is set for any run."""
        if type(report) is Packed:
            return report.data[report.form.arrays[flag][2]] != self.sound
        return bool(report[flag].any())

    def _checked(self, row: HostRow) -> Row:
        """The row as tensors on the model's device, unless one of its values is not allowed."""
        _, readings, keys, index, time, dt, control, covariates = row
        like, runs = self.algorithm.model.initial_mean, self._runs

        def tensor(data: bytes, *shape: int, dtype: torch.dtype = like.dtype) -> Tensor:
            return torch.frombuffer(bytearray(data), dtype=dtype).view(*shape).to(like.device)

        values, inputs, extra = tensor(readings, *self._shape), None, None
        problem = f"is infinite in {like.dtype}; NaN marks a missing measurement"
        refuse(values.isinf(), "observation", problem)
        if control:
            inputs = tensor(control, *self.leading, -1)
            refuse(
                ~inputs.isfinite(), "control", "is not finite; only a measurement may be missing"
            )
            inputs = inputs.view(runs, 1, -1)
        if covariates:
            require_finite(filled(extra := tensor(covariates, *self._shape, -1), values))
            extra = extra.view(runs, *extra.shape[-2:])
        clock = torch.tensor([time, dt], dtype=torch.float64, device=clock_device(like))
        moment = (torch.tensor([index], device=like.device), *clock.view(2, 1, 1, 1), inputs, extra)
        drawn, failed = (
            tensor(keys, runs, dtype=torch.int64),
            like.new_zeros(runs, dtype=torch.bool),
        )
        return Row(failed, values.view(runs, -1), drawn, *moment)

    def _explain(self, failed: Tensor, row: HostRow) -> str:
        cause = (
            "the move: the model's transition or its noise returned NaN or overflowed"
            if row[1] == self.nothing
            else "this measurement: the model returned NaN or overflowed, no particle explains the "
            "readings, or the innovation covariance is singular"
        )
        if row[1] != self.nothing and self.algorithm._failure:
            cause += f", or {self.algorithm._failure}"
        run = f" in run {int(failed.nonzero()[0])}" if self.leading else ""
        return (
            f"{type(self.algorithm).__name__} breaks down{run} at time {row[4]:.15g}, on {cause}. "
            "The stream is as it was before this call"
        )

    def _as_array(self, name: str, value: Any, axes: dict[str, int | None]) -> np.ndarray:
        value = value.detach().cpu() if isinstance(value, Tensor) else value
        tensor = convert(name, value, self._like)
        axes = {"runs": self._runs} | axes if self.leading else axes
        if not tensor.dim() and list(axes.values()) in ([1], [None]):
            tensor = tensor[None]
        require_shape(name, tensor, axes)
        return tensor.numpy(force=True).copy()

    def _new_runner(self) -> Runner:
        device, points = self.algorithm.model.initial_mean.device, self.algorithm.num_points
        endless = kernels.Size(self._runs, sys.maxsize, points, device)
        return Runner(self.algorithm, frozen=True, unasked=kernels.repays(endless))


@contextmanager
def _without_gradients() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad():
        yield


class _CopyingResults(TorchFunctionMode):
    """Lets `deepcopy` take the values of a tensor that was computed from a parameter."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def frozen_copy(algorithm: Algorithm) -> Algorithm:
    """A deep copy that needs no gradients."""
    try:
        with _CopyingResults():
            frozen = cast(Any, copy.deepcopy(algorithm))
    except TypeError as error:
        raise TypeError(
            f"a stream works on a copy of the filter and its model, which cannot be made: {error}. "
            "Give the class that holds it a __deepcopy__, or use init, update and predict"
        ) from error
    frozen._engine.forced = algorithm._engine.forced
    return frozen.requires_grad_(False)
