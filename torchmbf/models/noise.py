"""The square-root factors of a model's prior and noises, `[B or 1, N or 1, rows, K]`.

With `compact`, one that the model holds as a diagonal comes as that, `[B or 1, 1, rows]`.
"""

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.calling import call
from torchmbf.models.constants import constant
from torchmbf.models.equations import Equations, overrides, scaled
from torchmbf.models.step import Step, batched
from torchmbf.models.values.covariance import check_covariance
from torchmbf.models.values.parameters import batched_root, compact_root
from torchmbf.models.vmapped import all_slices


def prior_root(model: Equations, compact: bool = False) -> Tensor:
    """That of the first state's covariance."""
    return _root(model, "initial_cov", compact)


def process_root(model: Equations, x: Tensor, step: Step, compact: bool = False) -> Tensor:
    """That of the process noise, at the points `x`."""
    if not overrides(model, "process_noise"):
        return scaled(model, "process_noise_scale", _root(model, "process_cov", compact), step)
    cov, size = call(model.process_noise, x, step), model.state_size
    return la.cholesky(batched("process_noise", cov, x, size, size))


def observation_root(model: Equations, x: Tensor, step: Step, compact: bool = False) -> Tensor:
    """That of the measurement noise, for the runs of `x`."""
    if overrides(model, "observation_noise"):
        return la.cholesky(observation_cov(model, x, step))
    return scaled(model, "observation_noise_scale", _root(model, "observation_cov", compact), step)


def observation_cov(model: Equations, x: Tensor, step: Step) -> Tensor:
    """What the model's own `observation_noise` returns, with both batch axes."""
    cov, size = call(model.observation_noise, step), model.observation_size
    return batched("observation_noise", cov, x, size, size)


def observation_diagonal(model: Equations, step: Step) -> Tensor:
    """The root's diagonal, for a model whose measurement noise is known to be independent."""
    return scaled(model, "observation_noise_scale", _observation_diagonal(model), step)


def check_noise(model: Equations, x: Tensor, step: Step) -> None:
    """Refuse what a model's own noise methods return here, if it is no covariance."""
    if overrides(model, "process_noise"):
        check_covariance("process_noise", call(model.process_noise, x, step))
    if overrides(model, "observation_noise"):
        check_covariance("observation_noise", call(model.observation_noise, step))
    for noise, size in (
        ("process_noise", model.state_size),
        ("observation_noise", model.observation_size),
    ):
        if overrides(model, f"{noise}_scale") and not overrides(model, noise):
            scale = scaled(model, f"{noise}_scale", x.new_ones(1, 1, size), step)
            if not (scale.is_meta or all_slices(scale).isfinite().all()):
                raise ValueError(f"{noise}_scale has entries that are not finite")


def _root(model: Equations, covariance: str, compact: bool) -> Tensor:
    return (compact_root if compact else batched_root)(model, covariance)


@constant
def _observation_diagonal(model: Equations) -> Tensor:
    root = compact_root(model, "observation_cov")
    return root if root.dim() == 3 else la.diagonal(root)
