"""`x[k]` with a tensor `k` that has no axes. It is a view in torch, and a copy in a kernel."""

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording.tape import Operation, Ref

# `rewrites.py` records such a pick as this operation, to tell it from one that copies in torch too.
PICK = "_unsafe_index"


class Picks:
    """Finds where the difference would show: one of the two is written, and the other then read."""

    def __init__(self) -> None:
        self._sharing: dict[int, set[int]] = {}
        self._stale: set[int] = set()

    def note(self, operation: Operation) -> None:
        """Take the tape's next operation."""
        if operation.name == PICK:
            source, copy = operation.args[0].storage, operation.results[0].storage
            self._sharing[copy] = self._sharing.setdefault(source, {source})
            self._sharing[copy].add(copy)
        elif operation.in_place:
            written = operation.results[0].storage
            self._stale |= self._sharing.get(written, set()) - {written}

    def require_current(self, ref: Ref) -> None:
        """Refuse to read a tensor that a write to another may have changed in torch."""
        if ref.storage in self._stale:
            raise NotFusableError(
                "x[k] with a tensor k shares its memory with x, and one of them is changed in "
                "place; take x[k].clone(), or use torch.where"
            )
