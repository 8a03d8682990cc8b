"""The header, the source and the example program of an export."""

import re
from pathlib import Path
from string import Template

from torchmbf.exporting.comments import listed, quoted
from torchmbf.exporting.stages import ExportStage
from torchmbf.kernels.emit.c99 import C99Dialect, Struct, numbers
from torchmbf.kernels.emit.emitter import indented
from torchmbf.kernels.recording.tape import DTYPES
from torchmbf.kernels.scalar.support import support
from torchmbf.models.model import Model

_TEMPLATES = Path(__file__).with_name("c")
_TYPES = {"f32": "float", "f64": "double", "i32": "int32_t", "i64": "int64_t", "mask": "int32_t"}


def check_name(name: str) -> None:
    """Refuse what cannot begin the names in C, or name the files."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name must be a letter and then letters, digits or underscores; got {name!r}"
        )
    if name.lower() == "main":
        raise ValueError("name cannot be main, since main.c is the example program")


def write(
    name: str, title: str, model: Model, stages: list[ExportStage], sizes: tuple[int, int]
) -> dict[str, str]:
    """Each file's text. `title` names the filter, and `sizes` counts controls and covariates."""
    beliefs, workspace = Struct(), Struct()
    for stage in stages:
        beliefs.cover(stage.beliefs)
        workspace.cover(stage.workspace)
    reads = {field for stage in stages[1:] for field in stage.reads}
    real, readings = _TYPES[DTYPES[model.initial_mean.dtype]], model.observation_size
    names = model.observation_names or [f"y{entry}" for entry in range(readings)]
    arrays: dict[int, tuple[str, str]] = {}
    functions = [text for n, stage in enumerate(stages) for text in _functions(n, stage, arrays)]
    fields = {
        "name": name,
        "NAME": name.upper(),
        "filter": quoted(title),
        "model": quoted(type(model).__name__),
        "real": real,
        "digits": 9 if real == "float" else 17,
        "state_entries": listed(model.state_names, model.state_units, model.state_angles),
        "observation_entries": listed(names, [""] * readings, model.observation_angles),
        "states": model.state_size,
        "observations": readings,
        "controls": sizes[0],
        "covariates": sizes[1],
        "uses_dt": int(not reads.isdisjoint(("dt", "time"))),
        "dt": repr(float(model.dt)),
        "is_random": int(any("key" in stage.reads for stage in stages)),
        "estimate": "\n".join(indented(_estimate(stages[-1]))),
        "belief": "\n".join(indented(beliefs.members())),
        "workspace": "\n".join(indented(workspace.members())),
        "support": support(stage.plan for stage in stages),
        "initial_mean": numbers(model.initial_mean),
        "constants": "\n".join(definition for _, definition in arrays.values()),
        "functions": "\n".join(functions),
        "last_stage": len(stages) - 1,
        "prologues": _cases("prologue", len(stages)),
        "bodies": _cases("body", len(stages)),
    }
    files = {f"{name}.h": "filter.h", f"{name}.c": "filter.c", "main.c": "main.c"}
    return {
        file: Template((_TEMPLATES / template).read_text()).substitute(fields)
        for file, template in files.items()
    }


def _functions(number: int, stage: ExportStage, arrays: dict[int, tuple[str, str]]) -> list[str]:
    dialect = C99Dialect(stage.memory, stage.externs, arrays)
    functions = dialect.functions(f"prologue_{number}", stage.plan.prologue)
    functions |= dialect.functions(f"body_{number}", stage.plan.body)
    return ["\n".join(lines) + "\n" for lines in functions.values()]


def _cases(kind: str, count: int) -> str:
    cases = (f"case {n}: {kind}_{n}(s, &s->workspace, in, out); break;" for n in range(count))
    return "\n".join(indented(cases))


def _estimate(stage: ExportStage) -> list[str]:
    members = []
    for name, example in stage.report.items():
        length = " * ".join(map(str, example.shape[1:]))
        if name != "failed":
            members.append(f"{_TYPES[DTYPES[example.dtype]]} {name}{length and f'[{length}]'};")
    return members
