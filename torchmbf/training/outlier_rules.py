"""A filter's outlier rule as plain data in a checkpoint.

Fitted noise levels are scales of the rule's density, so they hold only together with that rule.
"""

import dataclasses
import warnings
from typing import Any, get_args

from torchmbf.data import DataError
from torchmbf.execution.screening import check_outliers
from torchmbf.filters.base import Filter
from torchmbf.messages.outliers import OutlierRule

_RULES = {kind.__name__: kind for kind in get_args(OutlierRule)}


def describe_rule(rule: OutlierRule | None) -> dict[str, Any] | None:
    """The entry `outliers` of a checkpoint."""
    if rule is None:
        return None
    name, kind = next(item for item in _RULES.items() if isinstance(rule, item[1]))
    return {"rule": name} | {x.name: float(getattr(rule, x.name)) for x in dataclasses.fields(kind)}


def stored_rule(path: object, checkpoint: dict[str, Any]) -> OutlierRule | None:
    """A checkpoint's rule. Those of version 0.1 have none. `path` is for messages."""
    if (entry := checkpoint.get("outliers")) is None:
        return None
    try:
        arguments = dict(entry)
        return _RULES[arguments.pop("rule")](**arguments)
    except (KeyError, TypeError, ValueError):
        raise DataError(f"{path}: its entry 'outliers' is no known outlier rule") from None


def adopt_rule(path: object, rule: OutlierRule | None, filter: Filter) -> None:
    """Give a stored rule to a filter that has none. One with another keeps it, with a warning."""
    if filter.outliers is None:
        filter.outliers = check_outliers(rule, filter.model)
    elif rule is not None and describe_rule(rule) != describe_rule(filter.outliers):
        message = f"{path} was fitted with {rule}, but this filter keeps its {filter.outliers}"
        warnings.warn(message, stacklevel=3)
