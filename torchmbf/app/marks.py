"""Marking the results that cannot be compared with those of other jobs."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchmbf.app.cli import terminal

if TYPE_CHECKING:
    from torchmbf.filters.base import Filter

Row = Mapping[str, Any]

NOT_COMPARABLE = "it counts each measurement twice, so compare nothing by it"
_NOT_FUSED = "not fused, unlike other jobs, so its time is of another engine; see compile=true"
_COMPARABLE = "log_likelihood_comparable"


def entries(filter: "Filter", engines: Collection[str | None]) -> dict[str, int]:
    """Those of `metrics.json` that say whether a job's likelihood and time can be compared."""
    fused = set(engines) == {"fused"}
    return {_COMPARABLE: int(filter.has_comparable_likelihood), "fused": int(fused)}


def describe_engine(filter: "Filter", engines: Collection[str | None]) -> str:
    """How and where a job ran, as in `fused, on cpu`."""
    names = " and ".join(sorted(name or "its own" for name in engines))
    return f"{names}, on {filter.model.initial_mean.device}"


def unfused(rows: Sequence[Row]) -> list[Row]:
    """The jobs that were not fused, if others were. Their times are of another engine."""
    mixed = any(row.get("fused") for row in rows)
    return [row for row in rows if mixed and row.get("fused") == 0]


def is_comparable(values: Row) -> bool:
    """Whether this job's log-likelihoods can be compared with others."""
    return values.get(_COMPARABLE) != 0


def tagged(headline: Row, values: Row) -> dict[str, Any]:
    """Numbers for TensorBoard, under names that keep unlike ones off each other's charts."""
    suffix = "" if is_comparable(values) else " (not comparable)"
    return {name + suffix * _is_likelihood(name): x for name, x in headline.items()}


def table(rows: Sequence[Row], columns: Sequence[str]) -> str:
    """The jobs as aligned text, with marks and with a footnote for each kind of mark."""
    marked, notes, others = [dict(row) for row in rows], {}, unfused(rows)
    for row, shown in zip(rows, marked, strict=True):
        for name in (name for name in columns if row.get(name) is not None):
            if _is_likelihood(name) and not is_comparable(row):
                shown[name], notes["*"] = f"{terminal.number(row[name])}*", NOT_COMPARABLE
            elif name == "seconds" and row in others:
                shown[name], notes["^"] = f"{terminal.number(row[name])}^", _NOT_FUSED
    return "\n".join([terminal.table(marked, columns), *map(" ".join, notes.items())])


def _is_likelihood(name: str) -> bool:
    return name.rpartition("/")[2] == "log_likelihood"
