"""A step's recordings, with the means to tell whether they still hold and for which tensors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.kernels import hints
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording import steps
from torchmbf.kernels.recording.listing import Listed, list_calls, repeats, storage_of
from torchmbf.kernels.recording.recorder import known_values, whole
from torchmbf.kernels.recording.shortcut import Shortcut
from torchmbf.kernels.recording.stand_ins import is_per_run
from torchmbf.kernels.recording.steps import Backward, Forward, Recording, Step, UnsettledError
from torchmbf.kernels.recording.watch import Watch, tracing
from torchmbf.kernels.unrolling.operations import KNOWN

# A step may fill a cache at first, and another thread may change something at any time.
_TRIES = 4
_CHANGES = "its step, or another thread meanwhile, changes an attribute, a global or a closure"
_TENSORS = ("externs", "per_run", "shared")


class Recorded(NamedTuple):
    """A step, and its vector-Jacobian product if anything needs a gradient."""

    forward: Forward
    backward: Backward | None

    def recordings(self) -> list[Recording]:
        """Those of the two that there are."""
        return [each.recording for each in self if each is not None]

    def mapped(self, function: Callable[[str, Any], Any]) -> "Recorded":
        """The same with another value for each tensor, from its field's name and itself."""

        def mapped(each: Any) -> Any:
            old = each.recording
            new = {name: [function(name, x) for x in getattr(old, name)] for name in _TENSORS}
            return each._replace(recording=old._replace(**new))

        return Recorded(mapped(self.forward), self.backward and mapped(self.backward))


class Capture:
    """What came of recording a step on the first run of `carry` and `inputs`.

    Args:
        owner: What the step's attributes lead from.
        per_run: If given, a tensor of the model with so many rows has a value for each run.

    Attributes:
        refusal: Why the step cannot be fused, if it cannot.
        is_lasting: Whether `reached` can vouch for it at a later call.
        has_users_code: Whether the step runs more than this library's own code.
    """

    def __init__(
        self,
        step: Step,
        owner: object,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        per_run: int | None,
    ) -> None:
        self.per_run = per_run
        self.refusal: NotFusableError | None = None
        self._gradients, self._count = torch.is_grad_enabled(), len(carry)
        self._by_value: dict[int, bytes] = {}
        self._recorded: Recorded | None = None
        self._owner, self._listings = owner, 0
        self._shortcut: Shortcut | None = None
        with torch.inference_mode(False):
            self._example = [_first_run(x) for x in (*carry, *inputs)]
        with tracing() as ran:
            listed = self._list(step)
        self._watch, self.has_users_code = Watch(owner, ran), bool(ran.frames)
        if self._gradients and any(x.requires_grad for x in self._example + listed.reached):
            # At later steps the belief needs gradients, and the step may then do more.
            for tensor in self._example[: self._count]:
                tensor.requires_grad_(tensor.is_floating_point())
        for _ in range(_TRIES):
            before, earlier = self._watch.read(), listed
            listed = self._list(step)
            self._changes = not self._watch.holds(before)
            if (steady := listed.listing == earlier.listing) and not self._changes:
                break
        self._listing, self.first_reached = listed.listing, listed.reached
        self.is_lasting = listed.error is None and steady
        try:
            self._require_settled(listed)
            if self._changes:
                raise NotFusableError(_CHANGES)
            recorded = self._record(step, carry, inputs, steady and listed.listing.is_whole)
            self._recorded = self._by_place(recorded, listed.reached, earlier.reached)
        except NotFusableError as error:
            self.refusal = type(error)(*error.args)

    def reached(self, step: Step) -> list[Tensor] | None:
        """The tensors that the step now reaches, or `None` if it is no longer the captured one."""
        if not self.is_lasting:
            return None
        with self._as_listed():
            known = self._shortcut.reached() if self._shortcut else None
        reached = self._listed_whole(step) if known is None else known
        if reached is None or any(known_values(x) != then for x, then in self.baked(reached)):
            return None
        self._listings = self._listings + 1 if known is None else 0
        # If some attribute changes at every call, a new shortcut is tried ever more seldom.
        is_plain = self._recorded and self.per_run is None and not self._listing.has_backward
        if is_plain and self._listings.bit_count() == 1:
            with self._as_listed():
                flat = partial(self._flat, step)
                self._shortcut = Shortcut(flat, self._example, self._owner, reached)
        return reached

    def _listed_whole(self, step: Step) -> list[Tensor] | None:
        before = self._watch.read()
        reached = self.listed_again(step)
        if reached is None or self._watch.holds(before) == self._changes:
            return None
        same = all(_contents(reached[place]) == then for place, then in self._by_value.items())
        return reached if same else None

    def listed_again(self, step: Step) -> list[Tensor] | None:
        """The same, whatever has become of the tensors' values."""
        with self._as_listed():
            return repeats(partial(self._flat, step), self._example, self._listing, self.per_run)

    def run(self, step: Step) -> None:
        """Run a step that has just been found unchanged, with all the user's code that it needs."""
        if self._listing.has_backward:
            self.listed_again(step)
        else:
            with self._as_listed(), hints.listing():
                self._flat(step, self._example)

    def recorded(self, reached: list[Tensor]) -> Recorded:
        """The recordings, on these tensors."""
        assert self._recorded is not None
        return self._recorded.mapped(lambda _, x: reached[x] if isinstance(x, int) else x)

    def baked(self, reached: list[Tensor]) -> list[tuple[Tensor, tuple[Any, ...]]]:
        """The tensors whose values the recordings rely on, each with its `known_values`."""
        found: dict[int, tuple[Tensor, tuple[Any, ...]]] = {}
        for recording in self._recorded.recordings() if self._recorded else ():
            for x, extern in zip(
                recording.externs, recording.routine.tape.externs.values(), strict=True
            ):
                if isinstance(x, int) and extern.known is not None:
                    found[x] = (reached[x], extern.known)
        return list(found.values())

    def _flat(self, step: Step, given: Sequence[Tensor]) -> list[Tensor]:
        following, outputs = step(given[: self._count], given[self._count :])
        return following + outputs

    @contextmanager
    def _as_listed(self) -> Iterator[None]:
        device = self._example[0].device.type
        full = (
            torch.autocast(device, enabled=False)
            if torch.is_autocast_enabled(device)
            else nullcontext()
        )
        with torch.inference_mode(False), torch.set_grad_enabled(self._gradients), full:
            yield

    def _list(self, step: Step) -> Listed:
        with self._as_listed():
            return list_calls(partial(self._flat, step), self._example, self.per_run)

    def _require_settled(self, listed: Listed) -> None:
        """A first step may take a path of its own, which says nothing about the later ones."""
        if isinstance(listed.error, UnsettledError):
            self.is_lasting = True
            raise listed.error
        pairs = zip(listed.results or (), self._example[: self._count], strict=False)
        if any(new.shape[1:] != old.shape[1:] for new, old in pairs):
            raise UnsettledError("the belief changes its shape from step to step")

    def _record(
        self, step: Step, carry: Sequence[Tensor], inputs: Sequence[Tensor], is_listed: bool
    ) -> Recorded:
        def attempt(record: Callable[..., Any]) -> Any:
            try:
                # For a GPU, autograd would take a thread of its own, where no hint is heard.
                with torch.autograd.set_multithreading_enabled(False):
                    return record(step, carry, inputs, self.per_run, KNOWN)
            except NotFusableError:
                raise
            except Exception as error:
                # If the fault is the step's own, torch raises it again.
                raise NotFusableError(
                    f"recording it raised {type(error).__name__}: {error}"
                ) from error

        forward = attempt(steps.record)
        if not is_listed:
            routines = (each.recording.routine for each in (forward, attempt(steps.record)))
            if len({routine.fingerprint() for routine in routines}) > 1:
                raise NotFusableError("its step does something else each time")
        backward = attempt(steps.record_backward) if self._gradients else None
        self.is_lasting &= is_listed
        return Recorded(forward, backward)

    def _by_place(
        self, recorded: Recorded, reached: list[Tensor], earlier: list[Tensor]
    ) -> Recorded:
        """The recordings with each tensor's place among those reached, where it has one."""
        storages = {storage_of(x): place for place, x in enumerate(reached)}
        places, used = {id(x): place for place, x in enumerate(reached)}, set[int | None]()

        def place(field: str, tensor: Tensor) -> Tensor | int:
            used.add(storage := storage_of(tensor))
            found = storages.get(storage) if field == "externs" else places.get(id(tensor))
            # Only a constant of our own can be read by the recording and not by the listing.
            self.is_lasting &= found is not None or not (self.has_users_code or field != "externs")
            return tensor if found is None else found

        by_place = recorded.mapped(place)
        # What `from_numpy` or `Tensor([...])` makes anew at each step is a literal on the tape.
        used |= set(map(storage_of, earlier))
        for number, tensor in enumerate(reached if self.is_lasting else ()):
            if storage_of(tensor) not in used and number not in self._listing.aliases:
                self._by_value[number] = _contents(tensor)
        return by_place


def capture(
    step: Step, owner: object, carry: Sequence[Tensor], inputs: Sequence[Tensor]
) -> tuple[Capture, list[Tensor]]:
    """Capture a step of all these runs. Also returns the tensors that it reached."""
    runs, found = len([*carry, *inputs][0]), Capture(step, owner, carry, inputs, None)
    refused = found.refusal is not None and not isinstance(found.refusal, UnsettledError)
    if refused and runs > 1 and any(is_per_run(x, runs) for x in found.first_reached):
        found = Capture(step, owner, carry, inputs, runs)
    # They may be large, or hold on to a graph.
    reached, found.first_reached = found.first_reached, []
    return found, reached


def _first_run(tensor: Tensor) -> Tensor:
    copy = tensor.detach()[:1].clone(memory_format=torch.contiguous_format)
    return copy.requires_grad_(tensor.requires_grad)


def _contents(tensor: Tensor) -> bytes:
    return whole(tensor).view(torch.uint8).numpy(force=True).tobytes()
