"""The call that writes a filter as C."""

import copy
import os
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from torchmbf.execution.algorithm import Algorithm, first_belief
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_supported
from torchmbf.execution.live.steps import Row, recurse, take_step, task_of
from torchmbf.execution.settings import own_settings
from torchmbf.exporting import source
from torchmbf.exporting.examples import example_call, input_sizes
from torchmbf.exporting.folder import write_files
from torchmbf.exporting.stages import record_stages
from torchmbf.kernels import NotFusableError


@torch.no_grad()
def export(
    algorithm: Algorithm,
    folder: str | os.PathLike[str],
    name: str,
    controls: int | None,
    covariates: int | None,
    keep: tuple[str, ...],
) -> list[Path]:
    """See `Filter.export`."""
    source.check_name(name)
    require_supported(algorithm.model)
    if algorithm.model.initial_mean.is_meta:
        raise ValueError("a model on the meta device has no values to export")
    if not algorithm.model.initial_mean.is_cpu:
        algorithm = cast(Any, copy.deepcopy(algorithm)).cpu()
    files = _as_c(algorithm, name, controls, covariates, tuple(k for k in keep if k != "nodes"))
    write_files(path := Path(folder).expanduser(), files)
    return [path / file for file in files]


def _as_c(
    algorithm: Algorithm,
    name: str,
    controls: int | None,
    covariates: int | None,
    keep: tuple[str, ...],
) -> dict[str, str]:
    title, advance = type(algorithm).__name__, partial(_exported_step, algorithm, keep=keep)

    def attempt(*sizes: int) -> None:
        given = _example(algorithm, *sizes)
        advance(_exported_start(algorithm, (), given)[0], given)

    with own_settings(algorithm.model), torch.random.fork_rng([]):
        sizes = input_sizes(algorithm.model, controls, covariates, attempt)
        algorithm._probe(example_call(algorithm.model, *sizes))
        try:
            stages = record_stages(
                partial(_exported_start, algorithm), advance, _example(algorithm, *sizes)
            )
        except NotFusableError as error:
            raise ValueError(f"{title} cannot be exported, because {error}") from error
    return source.write(name, title, algorithm.model, stages, sizes)


def _example(algorithm: Algorithm, controls: int, covariates: int) -> dict[str, Tensor]:
    """The inputs of one step, by their names in the C."""
    call = example_call(algorithm.model, controls, covariates)
    index, time, dt, control, extra = (x if x is None else x[:, 0] for x in call.timeline)
    given = {"mean": call.initial_mean, "observation": call.observations[:, 0], "key": index}
    given |= {"time": time, "dt": dt, "control": control, "covariates": extra}
    return {
        name: x.double() if name in ("time", "dt") else x
        for name, x in given.items()
        if x is not None
    }


def _exported_start(algorithm: Algorithm, _: Any, given: dict[str, Tensor]) -> tuple[Any, Report]:
    mean, key = given["mean"], given["key"]
    belief = first_belief(algorithm, mean, None, key)
    return (belief, torch.zeros_like(key), torch.zeros_like(key, dtype=torch.bool)), {}


def _exported_step(
    algorithm: Algorithm, carried: Any, given: dict[str, Tensor], keep: tuple[str, ...]
) -> tuple[Any, Report]:
    """A streamed step, whose caller keeps the time."""
    (belief, count, failed), extra = carried, given.get("covariates")
    measured, moment = (given["observation"], given["key"]), (count, given["time"], given["dt"])
    row = Row(
        failed, *measured, *moment, given.get("control"), None if extra is None else extra[:, 0]
    )
    belief, report = take_step(algorithm, belief, row, task_of(recurse, keep))
    failed = report.pop("failed")
    own = {name: values for name, values in report.items() if "/" not in name}
    return (belief, count + 1, failed), own | {"failed": failed}
