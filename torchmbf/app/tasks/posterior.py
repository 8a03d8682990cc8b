"""The task `posterior`: samples of the model's parameters, with a summary and plots."""

import csv
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from torch.distributions import Distribution

from torchmbf.app.cli import arguments, terminal
from torchmbf.app.config import build
from torchmbf.app.plots import canvas, posteriors
from torchmbf.app.reports import board, metrics_file
from torchmbf.app.tasks.fit import read_runs
from torchmbf.data.atomic import write_atomically
from torchmbf.inference import sample_posterior

_EXAMPLE = "'posterior.priors={sigma:[HalfNormal,0.5],phi:[Uniform,-1,1]}'"


def run(cfg: DictConfig, folder: Path) -> None:
    """Print the summary, and write `samples.csv`, `posterior.csv`, plots and metrics."""
    settings: Any = OmegaConf.to_container(cfg.posterior, resolve=True, throw_on_missing=True)
    if not isinstance(given := settings.pop("priors"), dict) or not given:
        raise ValueError(f"task=posterior needs priors, as in {_EXAMPLE}")
    if build.flag(cfg, "smooth") or cfg.get("forecast") is not None:
        raise ValueError("task=posterior neither smooths nor forecasts; use task=evaluate for that")
    priors = {name: _prior(name, description) for name, description in given.items()}
    model = build.build_model(cfg)
    runs, filter = read_runs(cfg, model, to_train=True), build.build_filter(cfg, model)
    began, generator = time.perf_counter(), torch.Generator().manual_seed(cfg.seed)
    found = sample_posterior(filter, runs, priors, generator=generator, **settings)
    seconds, summary = time.perf_counter() - began, found.summary()

    values = torch.cat([x.reshape(*x.shape[:2], -1) for x in found.samples.values()], -1)
    lines = [(c, n, *row) for c, rows in enumerate(values.tolist()) for n, row in enumerate(rows)]
    _write(folder / "samples.csv", ["chain", "sample", *summary], lines)
    rows = [{"parameter": name, **row} for name, row in summary.items()]
    _write(folder / "posterior.csv", rows[0], [row.values() for row in rows])
    size, engine = "{} chains of {}".format(*values.shape), "fused" if found.fused else "one by one"
    print(f"{found.sampler.upper()}, {size} samples, {engine}: {found.acceptance:.0%} moved")
    print(terminal.table(rows, list(rows[0])))

    headline = {"seconds": seconds, "acceptance": found.acceptance}
    headline["r_hat"] = float(torch.cat([x.flatten() for x in found.r_hat.values()]).max())
    headline["ess"] = float(torch.cat([x.flatten() for x in found.ess.values()]).min())
    with board.fresh_writer(folder) as writer:
        choices = arguments.hydra_config().runtime.choices
        named = {"task": cfg.task, "seed": cfg.seed} | {g: choices[g] for g in ("model", "filter")}
        board.add_result(writer, named, headline)
        entries = dict(zip(summary, values.movedim(-1, 0).numpy(), strict=True))
        for name, charts in (("traces", posteriors.traces), ("pairs", posteriors.pairs)):
            canvas.publish(charts(entries), writer, name, folder / f"{name}.png")
    metrics = headline | {"samples": values.shape[1], "divergences": found.divergences}
    metrics |= {"exact": int(not found.approximation), "fused": int(found.fused)}
    metrics |= {f"{key}/{name}": x for name, row in summary.items() for key, x in row.items()}
    metrics_file.write(folder, {k: x if math.isfinite(x) else None for k, x in metrics.items()})
    if found.interrupted:
        raise KeyboardInterrupt  # Now that all is written, it also ends a sweep.


def _prior(name: str, description: Any) -> Distribution:
    """From the name of one of torch's distributions with its arguments, or from a `_target_`."""
    if isinstance(description, dict) and "_target_" in description:
        return instantiate(description, _convert_="all")
    kind, *given = description if isinstance(description, list) and description else [None]
    make: Any = getattr(torch.distributions, str(kind), None)
    if Distribution not in getattr(make, "__mro__", ()):
        raise ValueError(
            f"the prior of {name} must name one of torch.distributions and its arguments, as in "
            f"{_EXAMPLE}; got {description!r}"
        )
    try:
        return make(*[torch.tensor(x, dtype=torch.float64) for x in given])
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the prior of {name}, {description}, is not valid: {error}") from None


def _write(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with write_atomically(path) as new, new.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
