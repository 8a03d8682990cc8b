"""The entry point. Nothing here loads torch, so help and mistyped keys are answered at once."""

import argparse
import atexit
import gc
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.types import RunMode
from omegaconf import DictConfig

from torchmbf.app.cli import arguments, folders, terminal
from torchmbf.app.sweep import job
from torchmbf.app.sweep.watcher import SweepWatcher, conclude
from torchmbf.app.tasks import dispatch


def main() -> None:
    """Run the command line, and exit with a non-zero status if anything failed."""
    try:
        with _collecting_rarely():
            finished = _launch(arguments.with_task_defaults(sys.argv[1:]))
    except KeyboardInterrupt:
        terminal.complain("error", "interrupted")
        sys.exit(130)
    except Exception as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        terminal.complain("error", terminal.explain(error))
        finished = False
    if not finished:
        sys.exit(1)


def _launch(command_line: list[str]) -> bool:
    """Hand over to Hydra, and say whether every job of a sweep finished."""
    launch, swept = uuid.uuid4().hex, arguments.swept_keys(command_line)
    folders.register_resolvers(swept)
    cache: dict[str, Any] = {}
    errors: list[Exception] = []

    @hydra.main(config_path="pkg://torchmbf.conf", config_name="config", version_base="1.3")
    def application(cfg: DictConfig) -> None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            job.run_in_sweep(cfg, launch, swept, cache)
            return
        try:
            dispatch.run(cfg, cache)
        except Exception as error:  # Raised later, or Hydra would print lines of its own.
            errors.append(error)

    SweepWatcher.config = None
    try:
        with _hydra_raising(arguments.defer_to_jobs(command_line)):
            application()
    finally:
        # Here, and not in a callback, so that a launcher's crash still leaves a summary.
        finished = SweepWatcher.config is None or conclude(SweepWatcher.config, launch)
    if errors:
        raise errors[0]
    return finished


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Imports make very many lasting objects, which the garbage collector would scan many times."""
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # Scanning them once more would delay the exit by half a second.
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _hydra_raising(command_line: list[str]) -> Iterator[None]:
    """Give Hydra this command line, and have it raise errors instead of printing them."""
    argv, sys.argv = sys.argv, [sys.argv[0], *command_line]
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}), _help_unchecked():
            yield
    finally:
        sys.argv = argv


@contextmanager
def _help_unchecked() -> Iterator[None]:
    """Python 3.14's argparse refuses one of Hydra 1.3's help texts, which is not a string."""
    if not hasattr(argparse.ArgumentParser, "_check_help"):
        yield
        return
    from unittest.mock import patch

    with patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None):
        yield


if __name__ == "__main__":
    main()
