"""Handing a step other tensors in place of those that it reaches by itself."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmbf.kernels.recording.recorder import Recorder
from torchmbf.kernels.recording.rewrites import REWRITES
from torchmbf.kernels.recording.tape import Ref

# These read a tensor's memory without an operation that the recorder would see.
_HOST_READS = ("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__repr__", "__format__")
_CONSTRUCTORS = ("tensor", "as_tensor", "asarray", "new_tensor")


class Replacing(TorchFunctionMode):
    """Replaces each tensor whose `id` is a key of `replaced`, wherever torch is handed it."""

    def __init__(self, replaced: dict[int, Tensor]) -> None:
        super().__init__()
        self._replaced = replaced

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        named = {key: self.swap(value) for key, value in (kwargs or {}).items()}
        return func(*self.swap(args), **named)

    def swap(self, given: Any) -> Any:
        """The same arguments, with their tensors replaced."""
        if type(given) in (list, tuple):
            return type(given)([self.swap(part) for part in given])
        return self._replace(given) if isinstance(given, Tensor) else given

    def _replace(self, given: Tensor) -> Tensor:
        return self._replaced.get(id(given), given)


class StandIns(Replacing):
    """Hands the step a detached alias of each tensor that needs a gradient.

    So a recording leaves no trace on the model's own.

    Args:
        recorder: The step's recorder.
        runs: If given, a tensor whose first axis is this long has a value for each run, and the
            step is handed the first.
        gradients: Whether the aliases need gradients in their turn.

    Attributes:
        shared: Each tensor that needs a gradient, and its alias.
        per_run: Each tensor with a value for each run, its stand-in, and that as an input.
    """

    def __init__(self, recorder: Recorder, runs: int | None, gradients: bool) -> None:
        super().__init__({})
        self._recorder, self._runs, self._gradients = recorder, runs, gradients
        self.shared: list[tuple[Tensor, Tensor]] = []
        self.per_run: list[tuple[Tensor, Tensor, Ref]] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if self._recorder.is_paused:
            return func(*args, **kwargs)
        listed = name in _CONSTRUCTORS and any(map(_lists_tensors, [*args, *kwargs.values()]))
        if name in _HOST_READS or listed:
            raise self._recorder.refuse(f"{name} reads a tensor's values into Python")
        result = super().__torch_function__(REWRITES.get(func, func), types, args, kwargs)
        # A view of one of the model's tensors is not itself the model's.
        for part in result if isinstance(result, list | tuple) else [result]:
            suspect = isinstance(part, Tensor) and (part.requires_grad or self._runs)
            if suspect and not self._recorder.owns(part):
                self._replaced.setdefault(id(part), part)
        return result

    def _replace(self, given: Tensor) -> Tensor:
        if id(given) in self._replaced:
            return self._replaced[id(given)]
        if type(given) not in (Tensor, torch.nn.Parameter):
            raise self._recorder.refuse(
                f"a tensor of the class {type(given).__name__} is not known"
            )
        with self._recorder.paused():
            per_run = is_per_run(given, self._runs)
            if not (given.requires_grad or per_run) or self._recorder.owns(given):
                return given
            if per_run:
                stand_in, ref = self._recorder.given(given.detach()[:1])
                self.per_run.append((given, stand_in, ref))
            else:
                stand_in = given.detach()
                self.shared.append((given, stand_in))
            self._replaced[id(given)] = self._replaced[id(stand_in)] = stand_in
            return stand_in.requires_grad_(given.requires_grad and self._gradients)


def is_per_run(tensor: Tensor, runs: int | None) -> bool:
    """Whether a model's tensor has the shape of one with a value for each of so many runs."""
    return tensor.dim() > 2 and tensor.shape[0] == runs


def _lists_tensors(given: Any) -> bool:
    return isinstance(given, list | tuple) and any(
        isinstance(part, Tensor) or _lists_tensors(part) for part in given
    )
