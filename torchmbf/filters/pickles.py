"""Reading the filters that version 0.1 pickled."""

from typing import Any

from torchmbf.execution.engine import Engine

_RENAMED = {
    "_structure": "structure",
    "_random": "is_random",
    "_needs_gaussian_noise": "needs_gaussian_noise",
    "_needs_structure": "uses_linear_entries",
}


def upgraded(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled filter of this name, as they are held now."""
    if "_engine" in state:
        return state
    kept = {_RENAMED.get(key, key): value for key, value in state.items() if key != "_compiled"}
    return kept | {"_engine": Engine(name)}
