"""Adam's schedule, and a short descent by it that brings BFGS near the minimum.

Far from good values, a filter of a nonlinear model loses and regains its track. Its loss then has
many shallow minima, of which a line search takes the first. Steps that follow a truncated
gradient, and that need not lower the loss, pass over them.
"""

import math

import torch

from torchmbf.inference.objective import Objective, Point

# Shorter memories than Adam's usual ones: a fit takes tens of steps, over which the gradient of a
# noise level falls by orders of magnitude.
BETAS = (0.5, 0.7)
LEARNING_RATE = 0.1
# The steps through which the gradient is backpropagated.
TRUNCATE = 20
_STEPS = 30


def cosine_rate(first: float, progress: float) -> float:
    """The learning rate after this share of the steps."""
    return first * (1 + math.cos(math.pi * progress)) / 2


def warm_up(objective: Objective, start: Point) -> Point:
    """The lowest point on Adam's way from `start`. It ends where another run fails."""
    x = start.position.x.clone()
    point = best = objective(start.position, TRUNCATE)
    adam = torch.optim.Adam([x], betas=BETAS)
    for step in range(_STEPS):
        adam.param_groups[0]["lr"] = cosine_rate(LEARNING_RATE, step / _STEPS)
        x.grad = point.gradient / point.gradient.norm().clamp(min=1e-30)
        adam.step()
        point = objective(start.position._replace(x=x), TRUNCATE)
        if point.failed > best.failed or point.loss == math.inf:
            break
        best = min(best, point, key=lambda p: (p.failed, p.loss))
    found = objective(best.position)
    return start if found.loss == math.inf else found
