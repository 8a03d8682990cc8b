"""Marking the results that cannot be compared with those of other jobs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchmbf.app.cli import terminal

if TYPE_CHECKING:
    from torchmbf.filters.base import Filter

Row = Mapping[str, Any]

NOT_COMPARABLE = "it counts each measurement twice, so compare nothing by it"
_COMPARABLE = "log_likelihood_comparable"


def of_filter(filter: "Filter") -> dict[str, int]:
    """The entry of `metrics.json` that says whether its log-likelihoods can be compared."""
    return {_COMPARABLE: int(filter.has_comparable_likelihood)}


def is_comparable(values: Row) -> bool:
    """Whether this job's log-likelihoods can be compared with others."""
    return values.get(_COMPARABLE) != 0


def tagged(headline: Row, values: Row) -> dict[str, Any]:
    """Numbers for TensorBoard, under names that keep unlike ones off each other's charts."""
    suffix = "" if is_comparable(values) else " (not comparable)"
    return {name + suffix * _is_likelihood(name): x for name, x in headline.items()}


def table(rows: Sequence[Row], columns: Sequence[str]) -> str:
    """The jobs as aligned text, with marks and with a footnote for each kind of mark."""
    marked, notes = [dict(row) for row in rows], {}
    for row in marked:
        for name in (name for name in columns if row.get(name) is not None):
            if _is_likelihood(name) and not is_comparable(row):
                row[name], notes["*"] = f"{terminal.number(row[name])}*", NOT_COMPARABLE
    return "\n".join([terminal.table(marked, columns), *map(" ".join, notes.items())])


def _is_likelihood(name: str) -> bool:
    return name.rpartition("/")[2] == "log_likelihood"
