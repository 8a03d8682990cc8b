"""The task `export`: write the filter as C, with a checkpoint's values if one is given."""

import shlex
from pathlib import Path

from omegaconf import DictConfig

from torchmbf.app.cli import terminal
from torchmbf.app.config import build
from torchmbf.data.runs.request import as_names


def run(cfg: DictConfig, folder: Path) -> None:
    """Write the header, the source and `main.c` into the job's folder, or into `export.folder`."""
    if build.flag(cfg, "smooth") or cfg.get("forecast") is not None:
        raise ValueError("an exported filter neither smooths nor forecasts; drop that setting")
    model = build.build_model(cfg).eval()
    filter = build.build_filter(cfg, model)
    if cfg.export.folder is not None:
        folder = Path(str(cfg.export.folder))
    _, source, example = paths = filter.export(
        folder,
        name=cfg.export.name,
        controls=_count(cfg, "controls", "controls"),
        covariates=_count(cfg, "covariates", "covariate_columns"),
    )
    if model.reads_degrees:
        note = "the exported filter takes metres in one plane, and does not adapt its noise levels"
        terminal.complain("note", note)
    if cfg.data.get("valid_range") is not None:
        terminal.complain("note", "valid_range is not exported; give readings outside it as NAN")
    words = ["cc", "-std=c99", "-O2", example, source, "-lm", "-o", source.with_suffix("")]
    print(f"Wrote {', '.join(path.name for path in paths)} in {source.parent}")
    print(f"Build the example with: {shlex.join(map(str, words))}")


def _count(cfg: DictConfig, key: str, columns: str) -> int | None:
    """The number that is given, or else that of the data's columns, if the config names any."""
    if cfg.export[key] is not None:
        return cfg.export[key]
    return len(as_names(cfg.data.get(columns) or ())) or None
