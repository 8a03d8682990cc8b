"""The entry point. Nothing here loads torch, so help and mistyped keys are answered at once."""

import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import hydra
from omegaconf import DictConfig, OmegaConf

from torchmbf.app import arguments, job, terminal
from torchmbf.app.sweep import SweepWatcher, conclude


def main() -> None:
    """Run the command line, and exit with a non-zero status if anything failed."""
    launch = uuid.uuid4().hex
    show_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    swept = arguments.swept_keys(sys.argv[1:])
    naming = partial(arguments.job_name, swept)
    OmegaConf.register_new_resolver("torchmbf_job_name", naming, replace=True)

    @hydra.main(config_path="pkg://torchmbf.conf", config_name="config", version_base="1.3")
    def application(cfg: DictConfig) -> None:
        job.run(cfg, launch, swept)

    status = 0
    SweepWatcher.config = None
    try:
        try:
            with _hydra_raising(arguments.defer_to_jobs(sys.argv[1:])):
                application()
        finally:
            # Here, and not in a callback, so that a launcher's crash still leaves a summary.
            if SweepWatcher.config is not None and not conclude(SweepWatcher.config, launch):
                status = 1
    except KeyboardInterrupt:
        terminal.complain("error", "interrupted")
        status = 130
    except Exception as error:
        if show_traceback:
            raise
        terminal.complain("error", terminal.explain(error))
        status = 1
    if status:
        sys.exit(status)


@contextmanager
def _hydra_raising(command_line: list[str]) -> Iterator[None]:
    """Give Hydra this command line, and have it raise errors instead of printing them."""
    argv, setting = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *command_line], "1"
    try:
        yield
    finally:
        sys.argv = argv
        os.environ.pop("HYDRA_FULL_ERROR", None)
        if setting is not None:
            os.environ["HYDRA_FULL_ERROR"] = setting


if __name__ == "__main__":
    main()
