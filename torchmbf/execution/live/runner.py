"""Running live steps: on tensors through the engine, or on bytes through a kernel used before."""

import math
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, cast

import numpy as np
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten

from torchmbf.execution import widths
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.history import Report
from torchmbf.execution.live.steps import Row, Task, advance, recurse, take_step
from torchmbf.execution.settings import is_traced, own_settings
from torchmbf.kernels import BoundStep, Packing
from torchmbf.models.arrays import as_array
from torchmbf.models.model import Model

_MOST_FORMS = 32


@dataclass(eq=False)
class BeliefForm:
    """The structure and the shapes of a belief.

    Attributes:
        following: The form that each call makes of it, once that has been seen in torch.
        bound: For each call, the bound step, the form that it makes, and its report's.
    """

    structure: TreeSpec
    packing: Packing
    following: dict[Hashable, "BeliefForm"] = field(default_factory=dict)
    bound: dict[Hashable, tuple[BoundStep, "BeliefForm", "ReportForm"]] = field(
        default_factory=dict
    )

    def unpack(self, data: bytes) -> Any:
        """The belief with these values."""
        return self.structure.unflatten(list(self.packing.unpack(data)))


class ReportForm:
    """The shape, the type and the place of each result in a report."""

    def __init__(self, report: Report, runs: int) -> None:
        self.packing = packing = Packing(list(report.values()), runs)
        places = zip(report.items(), packing.offsets, packing.sizes, strict=True)
        self.arrays = {
            name: ((runs, *x.shape[1:]), x.numpy(force=True).dtype, slice(start, start + size))
            for (name, x), start, size in places
        }

    def unpack(self, data: bytes) -> Report:
        """The report with these values."""
        return dict(zip(self.arrays, self.packing.unpack(data)))  # noqa: B905 (a keyword slows it)


class Packed(tuple[Any, bytes]):
    """A belief or a report as its form and its bytes. A copy or a pickle of it holds tensors."""

    __slots__ = ()
    form, data = property(itemgetter(0)), property(itemgetter(1))

    def __reduce__(self) -> tuple[Any, ...]:
        return unpacked, (unpacked(self),)


def unpacked(value: Any) -> Any:
    """A belief or a report as tensors, whether it is packed or not."""
    return value.form.unpack(value.data) if type(value) is Packed else value


def is_empty(belief: Any) -> bool:
    """Whether `measure` has left nothing to advance."""
    return not belief.form.packing.forms if type(belief) is Packed else belief == ()


def on_host(value: Any, dtype: np.dtype) -> np.ndarray | None:
    """An array of this type, unless these are not real numbers on the CPU that need no gradient."""
    if (kind := type(value)) is not np.ndarray:
        try:
            value = value.numpy() if issubclass(kind, Tensor) else as_array(value)
        except (TypeError, ValueError, RuntimeError):
            return None
    if value.dtype is dtype:
        return value
    return value.astype(dtype) if value.dtype.kind in "fiub" else None


class Runner:
    """Runs one filter's live steps, and binds those that its engine has fused.

    Args:
        algorithm: The filter.
        frozen: Promises that it will not change, so that a bound step always holds.
        unasked: Fuse even if it has not been compiled.

    Attributes:
        dtype: The model's type in NumPy, when a step was last bound.
        size: The length of its measurement then.
        dt: Its default interval then.
        longest: The interval up to which the model's integration has been checked.
    """

    def __init__(self, algorithm: Algorithm, frozen: bool = False, unasked: bool = False) -> None:
        # The filter may hold its runner, and should be freed without a collection.
        self.algorithm, self._frozen, self._unasked = weakref.ref(algorithm), frozen, unasked
        self._forms: list[BeliefForm] = []
        self._packed_model: Model | None = None
        self.dtype, self.size, self.dt, self.longest = np.dtype(float), 0, math.nan, -math.inf

    def repeat(
        self,
        task: Task,
        belief: Any,
        failed: bytes,
        readings: bytes,
        keys: bytes,
        index: int,
        time: float,
        dt: float,
        control: bytes,
        covariates: bytes,
    ) -> tuple[Packed, Packed] | None:
        """What `run` gives for a `Row` with these values, if it has bound such a step."""
        if type(belief) is not Packed:
            return None
        (form, data), width = belief, None
        if self._packed_model is not None and task.part is not advance:
            values = np.frombuffer(readings, self.dtype).reshape(len(failed), -1)
            width = widths.for_stream(self._packed_model, values)
        if not (found := form.bound.get((self, task, width, len(control), len(covariates)))):
            return None
        step, after, reported = found
        if not (self._frozen or step.holds()):
            return None
        taken = step.take(data, failed, readings, keys, index, time, dt, control, covariates)
        return taken and (Packed((after, taken[0])), Packed((reported, taken[1])))

    def run(self, task: Task, belief: Any, row: Row, first: bool) -> tuple[Any, Report]:
        """The next belief, which is packed if the step could be bound, and the report.

        A `first` step may have shapes that no later one has, and is not worth a kernel.
        """
        algorithm = cast(Algorithm, self.algorithm())
        engine, model, belief = algorithm._engine, algorithm.model, unpacked(belief)
        readable = row.readings.is_cpu and not is_traced()
        # In torch, a step is shorter if it knows that nothing is missing.
        lasting = engine.forced or self._unasked
        complete = readable and not lasting and not row.readings.isnan().any()
        packs = readable and not complete and algorithm.packs_readings and widths.is_packable(model)
        width = None
        if packs and task.part is not advance:
            width = widths.for_stream(model, row.readings.numpy(force=True))
        step = partial(take_step, algorithm, task=task, complete=complete, width=width)
        with own_settings(model):
            if not (readable and engine.fuses_steps(self._unasked)):
                return engine.step(step, belief, tuple(row), first)[:2]
            sizes = [0 if x is None else x.nbytes for x in (row.control, row.covariates)]
            call, runs = (self, task, width, *sizes), len(row.failed)
            before = self.form_of(belief, runs)
            after = before if task.part is recurse else before.following.get(call)
            if first or after is None or after is before:
                belief, report, chosen = engine.step(
                    step, belief, tuple(row), first or after is None, self._unasked
                )
            else:
                both = (belief, after.unpack(bytes(after.packing.size)))
                (_, belief), report, chosen = engine.step(
                    partial(_beside, algorithm, **step.keywords), both, tuple(row), False, True
                )
        before.following[call] = after = self.form_of(belief, runs)
        if chosen is None or len(row.time) + len(row.dt) > 2 or not BoundStep.suits(chosen, runs):
            return belief, report
        known = (row.readings.numpy(force=True).dtype, model.observation_size, model.dt)
        if known != (self.dtype, self.size, self.dt):
            self.dtype, self.size, self.dt = known
            for form in self._forms:
                form.bound.clear()
        if not (self._frozen and call in before.bound):
            reported = ReportForm(report, runs)
            inputs = [f"{x.nbytes}s" for x in row[:3]] + [*"qdd"] + [f"{n}s" for n in sizes]
            bound = BoundStep(
                chosen, before.packing, inputs, after.packing, reported.packing, self._frozen
            )
            before.bound[call] = (bound, after, reported)
        self._packed_model = model if packs else None
        return Packed((after, after.packing.pack(tree_flatten(belief)[0]))), report

    def form_of(self, belief: Any, runs: int) -> BeliefForm:
        """The one object that stands for all beliefs like this one."""
        leaves, structure = tree_flatten(belief)
        forms = [((runs, *x.shape[1:]), x.dtype) for x in leaves]
        for known in self._forms:
            packing = known.packing
            if packing.runs == runs and packing.forms == forms and known.structure == structure:
                return known
        form = BeliefForm(structure, Packing(leaves, runs))
        self._forms = [form, *self._forms[: _MOST_FORMS - 1]]
        return form


def _beside(
    algorithm: Algorithm, both: tuple[Any, Any], inputs: tuple[Any, ...], **settings: Any
) -> tuple[Any, Report]:
    """A kernel carries on what it carried in. So a half carries its result beside its argument."""
    belief, report = take_step(algorithm, both[0], inputs, **settings)
    return (both[0], belief), report
