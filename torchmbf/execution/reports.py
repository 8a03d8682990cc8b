"""A step's results: checking those that a filter reports, and deriving others for it."""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.results import Result
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import Evidence, Gaussian, Observation
from torchmbf.models.measurement import Measurement
from torchmbf.spaces import Space

# The choice of `keep` that some results need.
_IF_KEPT = {"cov": "cov", "nis": "nis", "particles": "particles", "weights": "particles"}
_REPORTED = {"mean", "std", "log_likelihood", "ess", "particle_share", "mode_probabilities"}
_DERIVED = {field.name for field in fields(Result)} - {*_REPORTED, *_IF_KEPT, "restarts"}
# The results with a value for each reading, and the axes of a message along which those lie.
_BY_READING = {
    "observation_weights": (2,),
    "innovation": (2,),
    "innovation_cov": (2, 3),
    "expected_mean": (2,),
    "expected_cov": (2, 3),
}


def require_pair(method: str, belief: str, returned: Any) -> tuple[Any, Report]:
    """Refuse what the named method returned, unless it is a `belief` and its results."""
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], dict)):
        raise TypeError(f"{method} must return {belief} and a dict of results")
    return returned


def require_belief(method: str, returned: Any) -> Any:
    """Refuse what the named method returned if it is nothing, or comes with results."""
    if returned is None or (type(returned) is tuple and dict in map(type, returned)):
        raise TypeError(f"{method} must return only the prediction; `measure` reports the results")
    return returned


def checked_report(method: str, report: Report, context: Context) -> Report:
    """What the named method reported, without the results that are not to be kept."""
    runs, size = context.observation.value.shape[0], context.transition.model.state_size
    shapes = {"mean": (size,), "log_likelihood": (), "cov": (size, size), "nis": (), "ess": ()}
    for key in ("mean", "log_likelihood"):
        if key not in report:
            raise ValueError(f"{method} must report {key!r}, but gave only {list(report)}")
    for key, value in report.items():
        if key in _DERIVED and key not in context.keep:
            raise ValueError(f"{method} reported {key!r}, which is derived; choose another name")
        if not isinstance(value, Tensor):
            raise TypeError(f"{method} must report tensors, but {key!r} is {value!r}")
        if key in shapes and value.shape not in ((runs, *shapes[key]), (1, *shapes[key])):
            raise ValueError(
                f"{method} must report {key!r} with shape {[runs, *shapes[key]]}, but gave "
                f"{list(value.shape)}; a message's axis for particles goes with [:, 0]"
            )
        if value.shape[:1] not in ((runs,), (1,)):
            raise ValueError(
                f"{method} must report {key!r} with a first axis for the {runs} runs, but gave "
                f"{list(value.shape)}"
            )
    unwanted = [key for key, choice in _IF_KEPT.items() if choice not in context.keep]
    return {key: value for key, value in report.items() if key not in unwanted}


def in_entries(report: Report, measurement: Measurement) -> Report:
    """The results, with those that have a value for each output put in the model's entries."""
    for name, axes in _BY_READING.items():
        if name in report:
            values = report[name][:, None]
            for axis in axes:
                values = measurement.to_entries(values, math.nan, axis)
            report = report | {name: values[:, 0]}
    return report


def describe(belief: Gaussian, keep: tuple[str, ...]) -> Report:
    """A run's Gaussian as a report."""
    report = {"mean": belief.mean[:, 0]}
    if "cov" in keep:
        report["cov"] = belief.cov[:, 0]
    return report


def describe_evidence(evidence: Evidence, keep: tuple[str, ...]) -> Report:
    """How well a run's measurement fitted, as a report."""
    report = {"log_likelihood": evidence.log_density[:, 0]}
    if "nis" in keep:
        report["nis"] = evidence.distance[:, 0]
    return report


def describe_cloud(
    values: Tensor,
    weights: Tensor,
    space: Space,
    keep: tuple[str, ...],
    root: Tensor | None = None,
) -> Report:
    """Weighted particles as a report. With a `root`, each is the mean of a Gaussian."""
    report = {"ess": rules.effective_size(weights)}
    if "particles" in keep:
        report |= {"particles": space.wrap(values), "weights": weights}
    if "cov" not in keep:
        return report | {"mean": space.wrap(rules.mean(values, weights, space)[:, 0])}
    mean, cov = rules.moments(values, weights, space)
    if root is not None:
        cov = cov + rules.mean_cov(root, weights)
    return report | {"mean": space.wrap(mean[:, 0]), "cov": cov[:, 0]}


def describe_paths(points: Tensor, space: Space) -> Report:
    """Points `[B, N, D]` of equal weight as a report."""
    weights = points.new_full(points.shape[:2], 1 / points.shape[1])
    return {"particles": space.wrap(points), "weights": weights}


def describe_moments(name: str, gaussian: Gaussian, space: Space) -> Report:
    """A run's Gaussian as the results `<name>_mean` and `<name>_cov`."""
    return {f"{name}_mean": space.wrap(gaussian.mean)[:, 0], f"{name}_cov": gaussian.cov[:, 0]}


def describe_innovation(expected: Gaussian, observation: Observation) -> Report:
    """The innovation and its covariance, with NaN for the entries that are missing."""
    innovation, cov = observation.innovation(expected.mean), expected.cov
    if observation.seen is not None:
        innovation, cov = blank_entries(innovation, cov, observation.seen)
    return {"innovation": innovation[:, 0], "innovation_cov": cov[:, 0]}


def blank_entries(vector: Tensor, cov: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Put NaN in the entries, rows and columns where `present` is 0."""
    pairs = present[..., None] * present[..., None, :]
    return torch.where(present != 0, vector, torch.nan), torch.where(pairs != 0, cov, torch.nan)
