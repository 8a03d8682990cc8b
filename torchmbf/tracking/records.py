"""What a tracker takes and what it gives."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Scene:
    """Detections with all that belongs to them. The first six are the arguments of a `Tracker`.

    Attributes:
        truth: The objects' states `[B, T, N, D]`, in any order. A row of NaN is no object, and an
            entry that is not known is NaN for all of them. It serves to score tracks.
        identities: The number of each detection's object, or −1 for clutter, `[B, T, M]`. They
            serve to fit a tracker.
    """

    detections: Tensor
    scores: Tensor | None = None
    times: Tensor | None = None
    controls: Tensor | None = None
    lengths: Tensor | None = None
    region: Any = None
    truth: Tensor | None = None
    identities: Tensor | None = None


@dataclass(frozen=True)
class Tracks:
    """The tracks at each of `T` scans, in `K` slots. A track keeps its slot while it lasts.

    Attributes:
        mean: The state of a slot's object, given that it exists, `[B, T, K, D]`.
        cov: Its covariance, `[B, T, K, D, D]`, if it is kept.
        existence: The probability that it exists, `[B, T, K]`; 0 for an empty slot.
        visibility: The probability that it is not hidden, given that it exists, `[B, T, K]`.
        labels: Each track's number from 0, `[B, T, K]`, which it gets once it is more likely to
            exist than not. Until then, and for an empty slot, it is −1.
        association: The label of the track that each detection probably belongs to, or −1,
            `[B, T, M]`.
        log_likelihood: That of all detections, `[B]`.
        step_log_likelihood: That of each scan, given the earlier ones, `[B, T]`.
        failed: The runs `[B]` in which the model gave NaN or overflowed.
    """

    mean: Tensor
    cov: Tensor | None
    existence: Tensor
    visibility: Tensor
    labels: Tensor
    association: Tensor
    log_likelihood: Tensor
    step_log_likelihood: Tensor
    failed: Tensor

    @property
    def present(self) -> Tensor:
        """The slots `[B, T, K]` to report: those whose object probably exists and is visible."""
        return is_present(self.existence, self.visibility, self.labels)


def is_present(existence: Any, visibility: Any, labels: Any) -> Any:
    """`Tracks.present`, for tensors or arrays."""
    return (existence * visibility > 0.5) & (labels >= 0)
