"""Indoor tracking from received signal strength."""

import math
from collections.abc import Sequence
from types import MappingProxyType

import torch
from torch import Tensor
from torch.distributions import Distribution, StudentT

from torchmbf.models.builtin.motion import ConstantVelocity, per_axis
from torchmbf.models.step import Step

_DECIBELS = 10 / math.log(10)


class RssTracking(ConstantVelocity):
    """One beacon heard by fixed receivers, each reading `offset − 10·exponent·log10(distance)`.

    The state is `(v_x, v_y, x, y)`, at constant velocity with white acceleration over each step's
    own `dt`. Units are metres, seconds and dBm. `offset`, `measurement_std`, `exponent` and
    `acceleration_std` are learnable from the start.

    Args:
        sensors: The receivers' positions, `[P, 2]` or `[P, 3]`.
        names: The receivers' names, to match a table's columns.
        offset: The reading at 1 m: one value, or one for each receiver.
        measurement_std: The noise's scale: one value, or one for each receiver.
        exponent: The path-loss exponent.
        acceleration_std: The white acceleration, in m/s^1.5.
        degrees_of_freedom: Makes the noise Student-t, which BootstrapPF and RBPF can filter.
        height: The beacon's height, used where the receivers have one.
        min_distance: The distance below which a reading stops growing.
        initial_position: The prior mean; by default the centre of the receivers' area.
        position_std: The prior standard deviation; by default a third of that area's longer side.
        velocity_std: The prior standard deviation of each velocity entry.
        dt: The interval between readings when a call gives no `times`.
        steps: The length of a simulation when a call gives none.
    """

    file_arguments = MappingProxyType({"sensors": "places"})
    sensors: Tensor
    offset: Tensor
    exponent: Tensor
    height: Tensor
    degrees_of_freedom: Tensor | None

    def __init__(
        self,
        sensors: Tensor | Sequence[Sequence[float]],
        names: Sequence[str] | None = None,
        *,
        offset: float | Sequence[float] = -61.4,
        measurement_std: float | Sequence[float] = 6.0,
        exponent: float = 1.48,
        acceleration_std: float = 0.2,
        degrees_of_freedom: float | None = None,
        height: float = 1.82,
        min_distance: float = 0.01,
        initial_position: Sequence[float] | None = None,
        position_std: float | None = None,
        velocity_std: float = 0.5,
        dt: float = 1.0,
        steps: int = 100,
    ) -> None:
        given = sensors.detach().cpu() if isinstance(sensors, Tensor) else sensors
        places = torch.as_tensor(given, dtype=torch.float64, device="cpu")
        if places.dim() != 2 or places.shape[1] not in (2, 3) or len(places) == 0:
            raise ValueError(f"sensors must be [P, 2] or [P, 3], but has shape {[*places.shape]}")
        low, high = places[:, :2].aminmax(dim=0)
        centre = ((low + high) / 2).tolist() if initial_position is None else initial_position
        if position_std is None and (low == high).all():
            raise ValueError("the receivers span no area to take a prior from; give position_std")
        if degrees_of_freedom is not None and not degrees_of_freedom > 0:
            raise ValueError(f"degrees_of_freedom must be positive; got {degrees_of_freedom}")
        super().__init__(
            [0.0, 0.0, *map(float, centre)],
            torch.eye(4).to(sensors) if isinstance(sensors, Tensor) else torch.eye(4),
            per_axis([[1.0, 1 / 2], [1 / 2, 1 / 3]], 2),
            torch.eye(len(places)),
            linear=[0, 1],
            positions=[[2, 3]],
            state_names=["v_x", "v_y", "x", "y"],
            state_units=["m/s", "m/s", "m", "m"],
            observation_names=names,
            dt=dt,
            steps=steps,
        )
        self.min_distance = min_distance
        self.register_constant("sensors", sensors, "free")
        self.register_constant("offset", self._for_each("offset", offset), "free", unit=5.0)
        self.register_constant("exponent", exponent)
        self.register_constant("height", height, "free")
        self.scale_covariance(
            "initial_cov",
            ["velocity_std"] * 2 + ["position_std"] * 2,
            velocity_std=velocity_std,
            position_std=float((high - low).max()) / 3 if position_std is None else position_std,
        )
        self.scale_covariance(
            "process_cov", ["acceleration_std"], acceleration_std=acceleration_std
        )
        noise = self._for_each("measurement_std", measurement_std)
        self.scale_covariance("observation_cov", ["measurement_std"], measurement_std=noise)
        if degrees_of_freedom is None:
            self.degrees_of_freedom = None
        else:
            self.register_constant("degrees_of_freedom", degrees_of_freedom)
        # Standard deviations enter squared, so they stay valid even as plain parameters.
        for name in ("offset", "measurement_std", "exponent", "acceleration_std"):
            getattr(self, name).requires_grad_()

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return self.offset - self._squared_distances(x).log() * (self.exponent * _DECIBELS / 2)

    def process_noise_scale(self, step: Step) -> Tensor:
        velocity = step.dt.sqrt()
        position = velocity * step.dt
        return torch.cat([velocity, velocity, position, position], -1)

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        if self.degrees_of_freedom is None:
            return super().likelihood(x, step)
        scale = self.observation_noise(step).diagonal(dim1=-2, dim2=-1).sqrt()
        return StudentT(self.degrees_of_freedom, self.observe(x, step), scale, validate_args=False)

    @property
    def has_gaussian_noise(self) -> bool:
        own = type(self).likelihood is not RssTracking.likelihood
        own = own or type(self).observation_log_prob is not RssTracking.observation_log_prob
        return self.degrees_of_freedom is None and not own

    def _squared_distances(self, x: Tensor) -> Tensor:
        # With the receivers on the first axis, torch vectorises over the many points.
        sensors = self.sensors.T.reshape(-1, len(self.sensors), *[1] * (x.dim() - 1))
        east, north = x[..., 2] - sensors[0], x[..., 3] - sensors[1]
        vertical = (sensors[2:] - self.height).square().sum(0) + self.min_distance**2
        return vertical.addcmul(east, east).addcmul(north, north).movedim(0, -1)

    def _for_each(self, name: str, value: float | Sequence[float]) -> Tensor:
        """One value for each receiver, with none of the given digits lost."""
        if isinstance(value, Tensor):
            values = value
        else:
            values = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        if values.shape not in ((), (self.observation_size,)):
            raise ValueError(f"{name} must be one value or {self.observation_size}; got {value}")
        return values.expand(self.observation_size)
