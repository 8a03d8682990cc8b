"""From a recorded step to native code: record, unroll, schedule, emit, build."""

from torchmbf.kernels.bound import BoundStep, Packing
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.fuser import Chosen, Fuser, scan_once
from torchmbf.kernels.hints import (
    decision,
    is_recording,
    looped,
    sparse,
    unrolled,
)
from torchmbf.kernels.native.kernel import Span, find_compiler
from torchmbf.kernels.passes import has_target
from torchmbf.kernels.plan import Owner
from torchmbf.kernels.policy import (
    Habit,
    Size,
    is_eager,
    is_transformed,
    log_once,
    planning,
    repays,
)
from torchmbf.kernels.primitives import Primitive, with_derivative
from torchmbf.kernels.recording.steps import UnsettledError

__all__ = [
    "BoundStep",
    "Chosen",
    "Fuser",
    "Habit",
    "NotFusableError",
    "Owner",
    "Packing",
    "Primitive",
    "Size",
    "Span",
    "UnsettledError",
    "decision",
    "find_compiler",
    "has_target",
    "is_eager",
    "is_recording",
    "is_transformed",
    "log_once",
    "looped",
    "planning",
    "repays",
    "scan_once",
    "sparse",
    "unrolled",
    "with_derivative",
]
