"""Tracking in video, from a detector's boxes and scores alone."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.filters.base import Filter
from torchmbf.filters.imm import IMM
from torchmbf.filters.kalman import EKF
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.builtin.boxes import Boxes
from torchmbf.tracking.objects import Expected, as_runs, as_slots
from torchmbf.tracking.recursion import TINY, Capacity, Factors, Scan, log_power_law
from torchmbf.tracking.tracker import Tracker

# In pixels. A box that is predicted to be lower still has the noise of this height.
_LOWEST = 4.0
_CAMERA_SWEEPS = 2


class BoxTracker(Tracker):
    """A `Tracker` for image boxes `(left, top, right, bottom)` in pixels, at any frame rate.

    Noise is in proportion to a box's height. An object can be hidden for a while, and all objects
    shift together when the camera moves. The defaults are fitted to pedestrians, as a YOLOX
    detector finds them.

    Args:
        image_size: The width and the height of a frame.
        frame_rate: Frames a second, if no `filter` is given.
        filter: An `EKF` or a `UKF` of a `Boxes` model, in place of the default one.
        detection_probability: That an object which is not hidden is detected in a frame.
        clutter_rate: The expected number of false boxes in a frame.
        duplicate_ratio: Clutter is `1 + duplicate_ratio·IoU²` times as dense on a box that scores
            more. The likelihood does not count those false boxes, so it cannot fit this value.
        birth_rate: The expected number of new objects in a second.
        survival_probability: That an object lasts for a second.
        initial_count: The expected number of objects in the first frame.
        hiding_rate: How often in a second a visible object is hidden.
        showing_rate: How often in a second a hidden one comes out.
        camera_jitter: The shift's random walk in a second, in image widths.
        camera_speed: The standard deviation of its speed, in image widths a second.
        object_score: The scores of an object's boxes follow Beta(`object_score`, 1).
        birth_score: The same for its first box.
        clutter_score: Those of false boxes follow Beta(1, `clutter_score`).
        min_score: Boxes that score less are left out.
        slots: As for `Tracker`.
        max_detections: As for `Tracker`.
        sweeps: As for `Tracker`.
    """

    hiding_rate: Tensor
    showing_rate: Tensor
    camera_jitter: Tensor
    camera_speed: Tensor
    birth_score: Tensor
    duplicate_ratio: Tensor

    def __init__(
        self,
        image_size: tuple[float, float],
        frame_rate: float | None = None,
        *,
        filter: Filter | None = None,
        detection_probability: Any = 0.982,
        clutter_rate: Any = 6.16,
        duplicate_ratio: Any = 30.0,
        birth_rate: Any = 2.19,
        survival_probability: Any = 0.863,
        initial_count: Any = 10.0,
        hiding_rate: Any = 0.199,
        showing_rate: Any = 4.2,
        camera_jitter: Any = 0.0232,
        camera_speed: Any = 0.0923,
        object_score: Any = 9.35,
        birth_score: Any = 3.13,
        clutter_score: Any = 2.55,
        min_score: float = 0.1,
        slots: int | None = None,
        max_detections: int = 0,
        sweeps: int = 4,
    ) -> None:
        if filter is None:
            filter = EKF(Boxes() if frame_rate is None else Boxes(frame_rate=frame_rate))
        elif frame_rate is not None:
            raise ValueError(
                "with a filter, give the frame rate to its model: Boxes(frame_rate=...)"
            )
        if isinstance(filter, IMM) or not isinstance(getattr(filter, "model", None), Boxes):
            raise TypeError("a BoxTracker's filter must be an EKF or a UKF of models.Boxes")
        super().__init__(
            filter,
            region=self.region_of(image_size),
            detection_probability=detection_probability,
            clutter_rate=clutter_rate,
            birth_rate=birth_rate,
            survival_probability=survival_probability,
            initial_count=initial_count,
            object_score=object_score,
            clutter_score=clutter_score,
            min_score=min_score,
            slots=slots,
            max_detections=max_detections,
            sweeps=sweeps,
        )
        self._hold(
            "positive", hiding_rate=hiding_rate, showing_rate=showing_rate, birth_score=birth_score
        )
        self.register_constant("duplicate_ratio", duplicate_ratio, shape=())
        self.register_constant("camera_jitter", camera_jitter, shape=())
        self.register_constant("camera_speed", camera_speed, shape=())

    @staticmethod
    def region_of(image_size: Any) -> list[tuple[float, float]]:
        """The `region` for frames of this width and height."""
        if not hasattr(image_size, "__len__") or len(image_size) != 2 or not min(image_size) > 0:
            raise ValueError(f"image_size must be (width, height) in pixels; got {image_size!r}")
        return [(0.0, float(side)) for side in image_size] * 2

    def simulate(self, *_: Any, **__: Any) -> NoReturn:
        """Boxes cannot be simulated."""
        raise ValueError("a BoxTracker simulates no video; give it a detector's boxes")

    def _measured(self, detections: Any) -> Any:
        start, end, values = detections[..., :2], detections[..., 2:], detections * 1
        values[..., :2], values[..., 2:] = (start + end) / 2, end - start
        return values

    def _faults(self, values: Any) -> dict[str, Any]:
        problem = "has a negative size; a box is (left, top, right, bottom)"
        return {problem: (values[..., 2] < 0) | (values[..., 3] < 0)}

    def _margins(self, values: Any, low: Any, high: Any) -> Any:
        """A box is inside for as long as it has a size and overlaps the image."""
        margins, sizes = values * 1, values[..., 2:]
        offsets = abs(values - (low + high) / 2)
        margins[..., :2] = ((high - low) / 2 - offsets)[..., :2] + sizes / 2
        return margins

    def _size(self, values: Tensor) -> Tensor:
        return values[..., 3:4].clamp(min=_LOWEST)

    def _decoupled(self, cov: Tensor) -> Tensor:
        """Each of a box's four numbers goes with its own velocity alone, which saves most work."""
        entries = torch.arange(8, device=cov.device)
        gaps = (entries[:, None] - entries).abs()
        return torch.where((gaps == 0) | (gaps == 4), cov, 0)

    def _turnover(self, visibility: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = self.hiding_rate + self.showing_rate
        usual = self.showing_rate / rate
        survival = (self.survival_probability.clamp(TINY, 1).log() * dt).exp()
        return survival, self.birth_rate * dt, usual + (visibility - usual) * (-rate * dt).exp()

    def _log_densities(self, scan: Scan) -> tuple[Tensor, Tensor, Tensor]:
        """Boxes lie anywhere in the image, and are of every scale alike."""
        area = (scan.region[:, 1, :2] - scan.region[:, 0, :2]).log().sum(-1, keepdim=True)
        place = -area - 2 * self._size(scan.values)[..., 0].log()
        if scan.scores is None:
            return torch.zeros_like(place), place, place
        better = scan.scores[:, :, None] > scan.scores[:, None]
        overlap = torch.where(better, _overlaps(scan.values.detach()), 0).amax(1)
        doubled = (1 + self.duplicate_ratio * overlap.square()).log()
        return (
            log_power_law(scan.scores, self.object_score),
            place + log_power_law(scan.scores, self.birth_score),
            place + doubled + log_power_law(1 - scan.scores, self.clutter_score),
        )

    def _least_existence(self) -> float:
        return 0.02

    def _shared_motion(
        self, expected: Expected, factors: Factors, scan: Scan, capacity: Capacity, context: Context
    ) -> tuple[Gaussian, Tensor]:
        """The camera's shift is one more variable, to which each track sends a Gaussian message.

        The tracks are first associated with the shift's variance added to their own.
        """
        like, dt = factors.missed, scan.dt
        widths = (scan.region[:, 1:, :1] - scan.region[:, :1, :1]).square()
        prior = widths * dt * (self.camera_jitter.square() + self.camera_speed.square() * dt) + TINY
        own = as_slots(la.diagonal(expected.lower).square(), like)
        std = torch.cat([own[..., :2] + prior, own[..., 2:]], -1).sqrt()
        wide = Expected(expected.mean, as_runs(std).diag_embed())
        match = self._match([wide], None, factors, scan, capacity, context, _CAMERA_SWEEPS)

        weights, whitened = match.weights[0][..., None], match.whitened[0].unflatten(0, like.shape)
        seen = weights.sum(2)
        mean, square = (
            (weights * x[..., :2]).sum(2) / (seen + 1e-6) for x in (whitened, whitened.square())
        )
        doubt = (square - mean.square()).clamp(min=0) * std[..., :2].square()
        precision = seen / (own[..., :2] + doubt)
        variance = prior / (1 + prior * precision.sum(1, keepdim=True))
        shift = variance * (precision * mean * std[..., :2]).sum(1, keepdim=True)
        shift, root = (
            as_runs(torch.cat([x, x.new_zeros(len(x), 1, 6)], -1).expand(*like.shape, -1))
            for x in (shift, variance.sqrt())
        )
        return Gaussian(shift, root.diag_embed()[..., :2]), match.needed


def _overlaps(boxes: Tensor) -> Tensor:
    """The intersection over union of all pairs of centres and sizes `[B, M, 4]`."""
    one, other = boxes[:, :, None], boxes[:, None]
    reach = (one[..., 2:] + other[..., 2:]) / 2 - (one[..., :2] - other[..., :2]).abs()
    shared = reach.minimum(one[..., 2:].minimum(other[..., 2:])).clamp(min=0).prod(-1)
    return shared / (one[..., 2:].prod(-1) + other[..., 2:].prod(-1) - shared + TINY)
