"""What a Trainer changes in the process, quietened while it runs and put back afterwards."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from lightning.pytorch.utilities import rank_zero_only

_LOGGERS = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
# DDP's own variables are not among these: a later fit needs them to find the same processes.
_VARIABLES = ("CUBLAS_WORKSPACE_CONFIG", "CUDA_DEVICE_ORDER", "OMP_NUM_THREADS")
_NEEDLESS_WARNINGS = (
    ".*LeafSpec",
    ".*this fit will run with no optimizer",  # BFGS is none of Lightning's.
    "GPU available but not used",
    "The `srun` command is available",
    ".*does not have many workers",
    ".*sampler has shuffling enabled",
    "Checkpoint directory .* exists and is not empty",
)


class _ProcessSettings:
    """Saved by the first of several threads to start a Trainer, and restored by the last to end."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._save_and_quieten()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _save_and_quieten(self) -> None:
        later = self._undo.callback
        for logger in map(logging.getLogger, _LOGGERS):
            later(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        self._undo.enter_context(warnings.catch_warnings())
        for message in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        for name in _VARIABLES:
            later(_set_variable, name, os.environ.get(name))
        later(setattr, rank_zero_only, "rank", getattr(rank_zero_only, "rank", 0))
        later(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        later(_set_determinism, *_determinism())


_SETTINGS = _ProcessSettings()


@contextmanager
def process_restored() -> Iterator[None]:
    """Run a Trainer without its tips, and leave the process as it was."""
    on_interrupt, threads = signal.getsignal(signal.SIGINT), torch.get_num_threads()
    with _SETTINGS, ExitStack() as undo:
        if torch.cuda.is_initialized():
            undo.callback(torch.cuda.set_device, torch.cuda.current_device())
        try:
            yield
        finally:
            if signal.getsignal(signal.SIGINT) is not on_interrupt:  # Ignored after Ctrl-C.
                signal.signal(signal.SIGINT, on_interrupt)
            if torch.get_num_threads() != threads:  # DDP divides the cores among its processes.
                torch.set_num_threads(threads)


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _determinism() -> tuple[bool, bool]:
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    return torch.are_deterministic_algorithms_enabled(), only_warns


def _set_determinism(enabled: bool, only_warns: bool) -> None:
    if _determinism() != (enabled, only_warns):  # The setter imports torch's compiler.
        torch.use_deterministic_algorithms(enabled, warn_only=only_warns)
