"""From a recorded step to native code: record, unroll, schedule, emit, build."""

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.fuser import Fuser, scan_once
from torchmbf.kernels.hints import (
    decision,
    is_in_loops,
    is_recording,
    looped,
    project,
    sparse,
    unrolled,
)
from torchmbf.kernels.native.compiler import find as find_compiler
from torchmbf.kernels.native.kernel import Span
from torchmbf.kernels.passes import has_target
from torchmbf.kernels.plan import Owner
from torchmbf.kernels.policy import Size, is_transformed, log_once, planning, repays
from torchmbf.kernels.recording.steps import UnsettledError
from torchmbf.kernels.stepping import Stepper

__all__ = [
    "Fuser",
    "NotFusableError",
    "Owner",
    "Size",
    "Span",
    "Stepper",
    "UnsettledError",
    "decision",
    "find_compiler",
    "has_target",
    "is_in_loops",
    "is_recording",
    "is_transformed",
    "log_once",
    "looped",
    "planning",
    "project",
    "repays",
    "scan_once",
    "sparse",
    "unrolled",
]
