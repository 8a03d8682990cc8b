"""The Kalman rules on hard systems, in every engine, against the joint Gaussian in 120 digits.

Each run of one batch is a system of another kind, so that one kernel serves them all.
"""

from functools import cache, partial

import pytest
import torch
from torch.nn import functional

from tests.support import hard_systems, precise
from tests.support.fused import fused_scan, plain_scan
from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.linalg import lapack
from torchmbf.messages.gaussian import Affine, Gaussian, Observation, condition

SINGLE, DOUBLE = torch.float32, torch.float64
# In roundings. Forming a covariance costs millions of them on the vague systems.
TOLERANCE = 1000


def step(belief, inputs, triangular=False, in_loops=False):
    readings, moves, process, views, noise = (values[:, None] for values in inputs)
    belief = Gaussian(*belief)
    if in_loops:
        belief = belief._replace(root=kernels.looped(belief.root, -1))
    seen = (~readings.isnan()).to(readings.dtype)

    def predict(matrix, root, given):
        affine = Affine(la.matvec(matrix, given.mean), matrix, la.cholesky(la.gram(root)))
        return affine.predict(given.root)

    observation = Observation(readings.nan_to_num(0), seen)
    filtered, fit = condition(belief, predict(views, noise, belief), observation)
    move = predict(moves, process, filtered)
    report = {"mean": filtered.mean[:, 0], "cov": filtered.cov[:, 0], "fit": fit.log_density[:, 0]}
    return tuple(move.compact() if triangular else move.compress()), report


def stacked(matrices, fill=0.0):
    """Matrices of different shapes as one batch."""
    rows, columns = (max(m.shape[axis] for m in matrices) for axis in (0, 1))
    widths = [(0, columns - m.shape[1], 0, rows - m.shape[0]) for m in matrices]
    return torch.stack([*map(partial(functional.pad, value=fill), matrices, widths)])


@cache
def cases(size, dtype):
    found = []
    for kind in hard_systems.KINDS:
        roots, readings = hard_systems.draw(kind, size, dtype)
        direction = hard_systems.direction(kind, roots)
        exact = precise.moments(roots, readings), precise.derivatives(roots, direction, readings)
        found.append((roots, direction, readings, *(moments.filtered for moments in exact)))
    return found


def check(scan, size, dtype, **options):
    systems, directions, readings, exact, slopes = zip(*cases(size, dtype), strict=True)
    t = torch.zeros(len(systems), 1, 1, dtype=dtype, requires_grad=True)
    inputs = [stacked(readings, torch.nan)]
    for name in precise.Roots._fields[2:]:
        value, change = (stacked([getattr(x, name) for x in xs]) for xs in (systems, directions))
        inputs.append((value.to(dtype) + t * change.to(dtype))[:, None].repeat(1, 3, 1, 1))
    mean = torch.stack([roots.mean for roots in systems]).to(dtype)[:, None]
    root = la.triangularize(stacked([roots.prior for roots in systems]).to(dtype)[:, None])

    out = scan(partial(step, **options), (mean, root), tuple(inputs))
    (gradient,) = torch.autograd.grad(out["fit"].sum(), t)
    tolerance = TOLERANCE * torch.finfo(dtype).eps
    for run, kind in enumerate(hard_systems.KINDS):
        found = out["mean"][run], out["cov"][run], out["fit"][run].sum()
        assert hard_systems.error(kind, found, exact[run]) < tolerance, kind
        # An exact reading leaves a pivot that is only rounding, which a triangle follows.
        if not (kind == "arma" and options.get("triangular")):
            slope = slopes[run].log_likelihood
            assert (gradient[run] - slope).abs() < tolerance * (1 + slope.abs()), kind


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize("size", [1, 2, 3, 5, 13, slow(12), slow(20)])
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("triangular", [False, True])
@pytest.mark.parametrize("whole", [False, True], ids=["elementwise", "lapack"])
def test_torch_is_exact_whichever_form_it_takes(size, dtype, triangular, whole, monkeypatch):
    monkeypatch.setattr(lapack, "is_faster", lambda *_: whole)
    monkeypatch.setattr(lapack, "are_few", lambda *_: whole)
    check(plain_scan, size, dtype, triangular=triangular)


@pytest.mark.parametrize(
    ("size", "dtype", "options"),
    [
        (3, SINGLE, {"triangular": True}),
        slow(3, DOUBLE, {}),
        slow(13, SINGLE, {}),
        slow(13, DOUBLE, {"triangular": True}),
        (15, SINGLE, {"in_loops": True, "triangular": True}),
        slow(15, DOUBLE, {"in_loops": True}),
    ],
    ids=str,
)
def test_a_kernel_is_exact(size, dtype, options, monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    check(fused_scan, size, dtype, **options)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("size", "dtype"), [(2, SINGLE), (13, DOUBLE)], ids=str)
def test_torch_compile_is_exact_in_one_graph(size, dtype):
    def scan(advance, *given):
        compiled = torch.compile(lambda *x: advance(*x), fullgraph=True, backend="aot_eager")

        def alike(belief, inputs):  # so that every step takes the same graph
            belief = [x.clone(memory_format=torch.contiguous_format) for x in belief]
            return compiled([x.requires_grad_() for x in belief], inputs)

        return plain_scan(alike, *given)

    check(scan, size, dtype)
