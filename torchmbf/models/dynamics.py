"""Transitions and their noise from a differential equation, or from errors in the controls."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchmbf.models.calling import call
from torchmbf.models.derivatives import jacobian
from torchmbf.models.step import CallError, Step, require_output

Function = Callable[[Tensor, Step], Tensor]

# Gauss-Legendre nodes and weights on [0, 1]. Positive weights keep a covariance semidefinite.
_QUADRATURE = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


def integrate(derivative: Function, x: Tensor, step: Step, *, substeps: int = 4) -> Tensor:
    """The solution of `dx/dt = derivative(x, step)` after `step.dt`, by fourth-order Runge-Kutta.

    Args:
        derivative: `[..., D]` to `[..., D]`. It sees `step.time` advance, and the control held.
        x: The states `[..., D]` at `step.time`.
        step: The current step.
        substeps: The number of equal pieces into which the interval is cut.
    """
    for start, length in _pieces(step, substeps):
        x = _runge_kutta(derivative, x, start, length)
    return x


def integrate_noise(
    derivative: Function, x: Tensor, step: Step, density: Tensor, *, substeps: int = 4
) -> Tensor:
    """The covariance `[..., D, D]` that white noise added to `derivative` leaves after `step.dt`.

    It is `∫ Φ(s) density Φ(s)ᵀ ds`, where `Φ(s)` carries a deviation from the time `s` to the end
    of the interval, by the equation's Jacobian along the solution from `x`.

    Args:
        derivative: As for `integrate`.
        x: The states `[..., D]` at `step.time`.
        step: The current step.
        density: The noise's covariance per unit of time, `[..., D, D]`. It may be singular.
        substeps: As for `integrate`.
    """
    size = x.shape[-1]
    _require_matrix("density", density, size)
    cov = None
    for piece, (start, length) in enumerate(_pieces(step, substeps), 1):
        middle = x + length / 2 * _rate(derivative, x, start)
        slope = _jacobian(derivative, middle, _later(start, length / 2)) * length[..., None]
        powers = [torch.eye(size, dtype=x.dtype, device=x.device), slope]
        for _ in range(3):
            powers.append(powers[-1] @ slope)
        added = length[..., None] * sum(
            weight * _carry(_exponential(powers, node), density) for node, weight in _QUADRATURE
        )
        cov = added if cov is None else added + _carry(_exponential(powers, 1.0), cov)
        if piece < substeps:
            x = _runge_kutta(derivative, x, start, length)
    assert cov is not None
    return cov


def control_noise(
    transition: Function, x: Tensor, step: Step, cov: Tensor, *, white: bool = False
) -> Tensor:
    """The covariance `G cov Gᵀ`, `[..., D, D]`, that an error in `step.control` gives the move.

    `G` is the Jacobian of `transition` in the control, at each of the states `x`.

    Args:
        transition: The model's.
        x: The states `[..., D]`.
        step: The current step.
        cov: The covariance `[..., U, U]` of an error that lasts for the whole interval.
        white: Take `cov` as the density of white noise, whose mean over the interval has the
            covariance `cov / step.dt`. An interval of zero then adds no noise.
    """
    if step.control is None:
        raise CallError(
            "control_noise needs controls; pass controls=[B, T, U], or control=[B, U] to a stream"
        )
    _require_matrix("cov", cov, step.control.shape[-1])
    points = torch.broadcast_shapes(x.shape[:-1], step.control.shape[:-1])

    def moved(control: Tensor) -> Tensor:
        return call(transition, x.expand(*control.shape[:-1], -1), step._replace(control=control))

    noise = _carry(jacobian(moved, step.control.expand(*points, -1), x.shape[-1]), cov)
    return noise / step.dt.masked_fill(step.dt == 0, torch.inf)[..., None] if white else noise


def _pieces(step: Step, substeps: int) -> Iterator[tuple[Step, Tensor]]:
    """The step at the start of each piece of the interval, and the piece's length."""
    if not isinstance(substeps, int) or substeps < 1:
        raise ValueError(f"substeps must be a whole number of at least 1; got {substeps!r}")
    length = step.dt / substeps
    for piece in range(substeps):
        yield _later(step, piece * length), length


def _later(step: Step, delay: Tensor) -> Step:
    return step._replace(time=step.time + delay)


def _rate(derivative: Function, x: Tensor, step: Step) -> Tensor:
    return require_output("derivative", call(derivative, x, step), x, x.shape[-1])


def _jacobian(derivative: Function, x: Tensor, step: Step) -> Tensor:
    return jacobian(lambda points: _rate(derivative, points, step), x, x.shape[-1])


def _runge_kutta(derivative: Function, x: Tensor, start: Step, length: Tensor) -> Tensor:
    half = length / 2
    middle = _later(start, half)
    first = _rate(derivative, x, start)
    second = _rate(derivative, x + half * first, middle)
    third = _rate(derivative, x + half * second, middle)
    fourth = _rate(derivative, x + length * third, _later(start, length))
    return x + length / 6 * (first + 2 * (second + third) + fourth)


def _exponential(powers: list[Tensor], factor: float) -> Tensor:
    """The series of `exp(factor · A)`, from the powers of `A`."""
    terms = [factor**order / math.factorial(order) * power for order, power in enumerate(powers)]
    return sum(terms[1:], terms[0])


def _carry(matrix: Tensor, cov: Tensor) -> Tensor:
    return matrix @ cov @ matrix.mT


def _require_matrix(name: str, matrix: Tensor, size: int) -> None:
    if not isinstance(matrix, Tensor):
        raise ValueError(f"{name} must be a tensor; got {type(matrix).__name__}")
    if matrix.shape[-2:] != (size, size):
        raise ValueError(f"{name} must be [..., {size}, {size}], but is {list(matrix.shape)}")
