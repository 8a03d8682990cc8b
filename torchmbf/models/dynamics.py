"""Transitions and their noise from a differential equation, or from errors in the controls."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmbf.models.calling import call
from torchmbf.models.derivatives import jacobian
from torchmbf.models.step import CallError, Step, require_output

Function = Callable[[Tensor, Step], Tensor]

# Gauss-Legendre nodes and weights on [0, 1]. Positive weights keep a covariance semidefinite.
_QUADRATURE = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))
# A stiff piece is halved this many times, so it may last some thousands of time constants.
_HALVINGS = 14


@dataclass
class Refinement:
    """A factor on every `substeps`, and whether anything was integrated with it."""

    factor: int
    used: bool = False


_refinement: ContextVar[Refinement | None] = ContextVar("refinement", default=None)


@contextmanager
def refined(factor: int) -> Iterator[Refinement]:
    """A context in which intervals are cut into more pieces, to estimate the error."""
    token = _refinement.set(refinement := Refinement(factor))
    try:
        yield refinement
    finally:
        _refinement.reset(token)


def integrate(
    derivative: Function, x: Tensor, step: Step, *, substeps: int = 4, stiff: bool = False
) -> Tensor:
    """The solution of `dx/dt = derivative(x, step)` after `step.dt`, by fourth-order Runge-Kutta.

    Args:
        derivative: `[..., D]` to `[..., D]`. It sees `step.time` advance, and the control held.
        x: The states `[..., D]` at `step.time`.
        step: The current step.
        substeps: The number of equal pieces into which the interval is cut.
        stiff: Linearise the equation on each piece and solve that exactly (the exponential
            Rosenbrock-Euler method). It is of second order, and a piece may last many time
            constants.
    """
    for start, length in _pieces(step, substeps):
        x = (_exponential_step if stiff else _runge_kutta)(derivative, x, start, length)
    return x


def integrate_noise(
    derivative: Function,
    x: Tensor,
    step: Step,
    density: Tensor,
    *,
    substeps: int = 4,
    stiff: bool = False,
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
        stiff: As for `integrate`.
    """
    _require_matrix("density", density, x.shape[-1])
    pieces, cov = _pieces(step, substeps), None
    for remaining, (start, length) in zip(reversed(range(len(pieces))), pieces, strict=True):
        if stiff:
            middle = _exponential_step(derivative, x, start, length / 2)
        else:
            middle = x + length / 2 * _rate(derivative, x, start)
        slope = _jacobian(derivative, middle, _later(start, length / 2))
        flow, added = _linear_noise(slope, length, density, _HALVINGS if stiff else 0)
        cov = added if cov is None else added + _carry(flow, cov)
        if remaining:
            x = (_exponential_step if stiff else _runge_kutta)(derivative, x, start, length)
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


def _pieces(step: Step, substeps: int) -> list[tuple[Step, Tensor]]:
    """The step at the start of each piece of the interval, and the piece's length."""
    if not isinstance(substeps, int) or substeps < 1:
        raise ValueError(f"substeps must be a whole number of at least 1; got {substeps!r}")
    if not torch.compiler.is_compiling() and (refinement := _refinement.get()):
        substeps, refinement.used = substeps * refinement.factor, True
    length = step.dt / substeps
    return [(_later(step, piece * length), length) for piece in range(substeps)]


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


def _exponential_step(derivative: Function, x: Tensor, start: Step, length: Tensor) -> Tensor:
    """`x + ∫ exp(A s) ds · f` over the piece, for the rate `f` and its Jacobian `A` at `x`."""
    middle, short = _later(start, length / 2), length[..., None] / 2**_HALVINGS
    powers = _powers(_jacobian(derivative, x, middle) * short)
    # One power fewer than in `change`, so that a decay ends exactly at its point of rest.
    integral = sum(powers[order] / math.factorial(order + 1) for order in range(4))
    move, change = short * integral @ _rate(derivative, x, middle)[..., None], _expm1(powers, 1.0)
    for _ in range(_HALVINGS):
        move, change = 2 * move + change @ move, 2 * change + change @ change
    return x + move[..., 0]


def _linear_noise(
    slope: Tensor, length: Tensor, density: Tensor, halvings: int
) -> tuple[Tensor, Tensor]:
    """`exp(slope · length)`, and the covariance that the noise leaves under that flow."""
    short = length[..., None] / 2**halvings
    powers = _powers(slope * short)
    eye, change = powers[0], _expm1(powers, 1.0)
    cov = short * sum(
        weight * _carry(eye + _expm1(powers, node), density) for node, weight in _QUADRATURE
    )
    for _ in range(halvings):
        cov, change = cov + _carry(eye + change, cov), 2 * change + change @ change
    return eye + change, cov


def _powers(matrix: Tensor) -> list[Tensor]:
    """Its powers from 0 to 4."""
    powers = [torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device), matrix]
    for _ in range(3):
        powers.append(powers[-1] @ matrix)
    return powers


def _expm1(powers: list[Tensor], factor: float) -> Tensor:
    """The series of `exp(factor · A) − I`. With the identity, a small `A` would be rounded away."""
    terms = [factor**order / math.factorial(order) * powers[order] for order in range(1, 5)]
    return sum(terms[1:], terms[0])


def _carry(matrix: Tensor, cov: Tensor) -> Tensor:
    return matrix @ cov @ matrix.mT


def _require_matrix(name: str, matrix: Tensor, size: int) -> None:
    if not isinstance(matrix, Tensor):
        raise ValueError(f"{name} must be a tensor; got {type(matrix).__name__}")
    if matrix.shape[-2:] != (size, size):
        raise ValueError(f"{name} must be [..., {size}, {size}], but is {list(matrix.shape)}")
