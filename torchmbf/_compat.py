"""All that serves only earlier releases: where their names are now, and how their pickles differ.

Programs, configs and pickles name a class by its module. Importing a module that has gone gives a
stand-in, which looks each name up where it is now. This file imports nothing of the library.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODELS = "agent linear_gaussian mixed_growth motion rss sensor_network terrain volatility"
_READERS = "merging recordings sensors starts"

# Each module that has gone, and the one that now holds its names.
MOVED_MODULES = {
    **{f"data.{name}": f"data.runs.{name}" for name in _READERS.split()},
    "data.tracks": "data.gps.tracks",
    **{f"models.{name}": f"models.builtin.{name}" for name in _MODELS.split()},
    "filters.context": "execution.context",
    "filters.driver": "filters.base",
    "filters.failures": "execution.failures",
    "filters.online": "execution.live.states",
    "filters.results": "execution.results",
    "filters.screening": "execution.screening",
    "filters.streaming": "execution.live.states",
    "training.batch": "data.batch",
    "training.losses": "inference.losses",
    "models.coupling": "models.checks.coupling",
    "models.given": "models.values.given",
    "models.learning": "models.values.learning",
    "models.locations": "models.values.locations",
    "networks.adaptive": "adaptive.filters",
    "networks.adaptive_node": "adaptive.node",
    "networks.adaptive_step": "adaptive.step",
    "networks.blending": "adaptive.blending",
    "networks.blocks": "networks.nodes.blocks",
    "networks.coupled_step": "adaptive.coupled.step",
    "networks.groups": "adaptive.coupled.groups",
    "networks.kalman_node": "networks.nodes.kalman",
    "networks.layout": "adaptive.coupled.layout",
    "networks.particle_node": "networks.nodes.particle",
    "networks.recovery": "adaptive.recovery",
    "networks.trust": "adaptive.coupled.scoring",
}
# The names that have changed, or have gone to another module than the rest of theirs. A module that
# still exists finds them by `__getattr__ = _compat.moved_names(__name__)`.
MOVED_NAMES = {
    "filters.driver._FirstState": "execution.live.states.FirstState",
    "filters.streaming.Arguments": "execution.live.states.StepArguments",
    "networks.AdaptiveNode": "adaptive.node.AdaptiveNode",
    "networks.adaptive_step.Belief": "adaptive.step.MixtureBelief",
    "networks.layout.Layout": "adaptive.coupled.layout.BlockLayout",
    "networks.recovery.Watch": "adaptive.recovery.Monitor",
    "networks.trust.Standing": "adaptive.coupled.scoring.TrackScore",
}

_FILTER_ATTRIBUTES = {
    "_structure": "structure",
    "_random": "is_random",
    "_needs_gaussian_noise": "needs_gaussian_noise",
    "_needs_structure": "uses_linear_entries",
}
_GONE_FROM_FILTERS = ("_compiled", "_looks_ahead", "_weighed_alone")


def filter_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled filter, as they are held now."""
    renamed = {} if "_engine" in state else _FILTER_ATTRIBUTES
    return {renamed.get(k, k): value for k, value in state.items() if k not in _GONE_FROM_FILTERS}


def model_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The same of a `Model`."""
    return {"_given": {}} | state


def estimate_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The same of an `Estimate`."""
    return {"extras": {}} | state


def bind_nodes(network: Any, bind: Callable[[dict[str, Any], Any], Any]) -> None:
    """Give rules to a network that version 0.1 pickled, in which the nodes held them."""
    if not hasattr(network, "_rules"):
        network._rules = bind(dict(network.nodes.items()), network.model)


def adaptive_belief(adaptive: Any, predicted: Any) -> Any:
    """The belief of an `AdaptiveDBF`. A state that version 0.1 pickled holds its mixture alone."""
    if hasattr(predicted, "mixture"):
        return predicted
    prior = adaptive._rules.blending.moments(predicted)
    return adaptive._rules.start(prior, adaptive.model.observation_size)._replace(mixture=predicted)


def stored_search(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The state of BFGS in a `last.ckpt`. Version 0.2 kept it as that of an optimiser."""
    if "search" in checkpoint["training"]:
        return checkpoint["training"]["search"]
    return {"inverse": checkpoint["optimizer_states"][0]["param_groups"][0].get("inverse_hessian")}


def moved_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for this module, which finds the names and submodules that have left it."""
    old = module.removeprefix("torchmbf.")

    def find(name: str) -> Any:
        if f"{old}.{name}" in MOVED_MODULES:
            return import_module(f"{module}.{name}")
        if f"{old}.{name}" in MOVED_NAMES:
            home, _, name = MOVED_NAMES[f"{old}.{name}"].rpartition(".")
        elif old in MOVED_MODULES and not name.startswith("__"):
            home = MOVED_MODULES[old]
        else:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(f"torchmbf.{home}"), name)

    return find


class _MovedModules:
    """Finds and loads the stand-ins."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self) if package == "torchmbf" and old in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_names(module.__name__)


def install() -> None:
    """Let the modules that have gone be imported."""
    sys.meta_path.append(_MovedModules())
