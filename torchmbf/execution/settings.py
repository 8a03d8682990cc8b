"""The settings of torch under which a filter runs."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch.distributions import Distribution

from torchmbf.models.model import Model

Undo = Callable[[], None]


class _ProcessSetting:
    """A setting that threads share: the first call in changes it, the last out restores it."""

    def __init__(self, change: Callable[[], Undo | None]) -> None:
        self._change, self._lock, self._calls = change, threading.Lock(), 0
        self._undo: Undo | None = None

    def hold(self) -> None:
        with self._lock:
            if self._calls == 0:
                self._undo = self._change()
            self._calls += 1

    def release(self) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0 and self._undo is not None:
                self._undo()


def _skip_validation() -> Undo:
    before = Distribution._validate_args
    undo = partial(Distribution.set_default_validate_args, before)
    Distribution.set_default_validate_args(False)
    return undo


def _multiply_in_full() -> Undo | None:
    backends: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    if {"none", "ieee"}.issuperset(before):
        return None
    # Torch has an older, overall setting too. It cannot be read if only the newer ones were set.
    overall = "highest"
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def undo() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, value in zip(backends, before, strict=True):
            backend.fp32_precision = "none"  # inherit again, if that is where the value came from
            if backend.fp32_precision != value:
                backend.fp32_precision = value

    return undo


_VALIDATION, _PRODUCTS = _ProcessSetting(_skip_validation), _ProcessSetting(_multiply_in_full)


def is_traced() -> bool:
    """Whether a compiler or a `torch.func` transform is at work, so values cannot be inspected."""
    # Torch has no public way to ask whether a transform is active.
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


class own_settings:
    """Switch off autocast and TF32, which ruin covariances, and the validation of distributions.

    Validation reads values back to the host, and would raise for a single NaN particle.
    """

    def __init__(self, model: Model | None = None) -> None:
        """Without a model, the settings suit any on the CPU."""
        device = "cpu" if model is None else model.initial_mean.device.type
        self._held = (
            (_PRODUCTS,)
            if model is not None and model.has_gaussian_noise
            else (_PRODUCTS, _VALIDATION)
        )
        casting = device != "meta" and torch.is_autocast_enabled(device)
        self._autocast = torch.autocast(device, enabled=False) if casting else None

    def __enter__(self) -> None:
        for setting in self._held:
            setting.hold()
        if self._autocast is not None:
            self._autocast.__enter__()

    def __exit__(self, *error: Any) -> None:
        if self._autocast is not None:
            self._autocast.__exit__(*error)
        for setting in self._held:
            setting.release()


@contextmanager
def trial_settings() -> Iterator[None]:
    """Those for a step that is only recorded or tried, which the caller's autograd must not see.

    Hooks on saved tensors, as of `torch.utils.checkpoint`, are for the call's own graph.
    """
    autograd: Any = torch._C._autograd
    hooks = []
    while (top := autograd._top_saved_tensors_default_hooks(True)) is not None:
        hooks.append(top)
        autograd._pop_saved_tensors_default_hooks()
    try:
        with own_settings():
            yield
    finally:
        for pair in reversed(hooks):
            autograd._push_saved_tensors_default_hooks(*pair)
