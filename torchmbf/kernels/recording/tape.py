"""A recorded step: its operations, and the tensors that go in and come out."""

import hashlib
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import torch

DTYPES = {
    torch.float32: "f32",
    torch.float64: "f64",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.bool: "mask",
}
TORCH_TYPES = {name: dtype for dtype, name in DTYPES.items()}


class Ref(NamedTuple):
    """A tensor, as a view of one of the tape's storages. Views need no operations of their own."""

    storage: int
    dtype: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int


class Rigor(IntEnum):
    """How closely a kernel keeps to an operation as it was written.

    Attributes:
        FREE: For the library's own, which bear contraction and the folding of `0·x` to 0.
        ROUNDED: For derivatives of the user's. Each is rounded by itself, but zeros are folded,
            which is what keeps a derived Jacobian sparse.
        EXACT: For the user's, which may count on each rounding, on NaN and on the sign of a zero.
    """

    FREE = 0
    ROUNDED = 1
    EXACT = 2


class Operation(NamedTuple):
    """One call. `args` are in the order of its schema, and hold a `Ref` for each tensor."""

    name: str
    args: tuple[Any, ...]
    results: tuple[Ref, ...]
    in_place: bool = False
    rigor: Rigor = Rigor.FREE


class Extern(NamedTuple):
    """A storage that the step reads but was not handed, such as a parameter's.

    Attributes:
        size: Its number of entries.
        known: The value of each entry that the code may rely on, and `None` for the others.
    """

    size: int
    known: tuple[Any, ...] | None = None


@dataclass
class Tape:
    """A step for one run.

    Attributes:
        places: The user's line for each operation, if one led to it. It is only for messages.
    """

    operations: list[Operation] = field(default_factory=list)
    externs: dict[int, Extern] = field(default_factory=dict)
    places: list[str | None] = field(default_factory=list)


class Routine(NamedTuple):
    """A tape, and how a loop over time uses it. This is all that a kernel depends on.

    Attributes:
        carried: What passes from step to step: as it comes in, and as it goes out (`None` for 0).
        restored: Inputs that are the values which another kernel carried into each step.
        fed: The other inputs of each step.
        zeros: Inputs that are zero.
        decided: Inputs that replace the tape's decisions, or else none.
        emitted: The outputs of each step.
        summed: Outputs that are added up over the steps, in float64.
    """

    tape: Tape
    carried: tuple[tuple[Ref, Ref | None], ...]
    fed: tuple[Ref, ...]
    emitted: tuple[Ref, ...]
    restored: tuple[Ref, ...] = ()
    zeros: tuple[Ref, ...] = ()
    decided: tuple[Ref, ...] = ()
    summed: tuple[Ref, ...] = ()

    def fingerprint(self) -> str:
        """A hash that changes with anything that changes the generated code."""
        text = repr((self.tape.operations, self.tape.externs, self[1:]))
        return hashlib.sha256(text.encode()).hexdigest()
