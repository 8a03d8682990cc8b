"""Steps in which a run's particles depend on each other, for the kernels that divide a run."""

import torch

from tests.support.checks import randn, seeded
from tests.support.fused import fused_scan, gradients, plain_scan
from torchmbf.messages.draws import Draws
from torchmbf.messages.schemes import SCHEMES, _cumulative


def assert_a_divided_step_equals_torch(points, runs=2, steps=2, device="cpu"):
    """Every kind of loop nest, with gradients. It returns the kernel's results."""
    given = [0.3 * randn(2, 14), 0.3 * randn(14, 13, seed=1), randn(runs, points, 2, seed=2)]
    given = [x.to(device).requires_grad_() for x in (*given, randn(runs, steps, 2, seed=3))]
    first, second, start, shifts = given
    picks = torch.randint(points, (runs, steps, points), generator=seeded()).to(device)

    def step(x, inputs):
        shift, pick = inputs
        wide = (x @ first).tanh() @ second
        weights = (x + shift[:, None]).sum(-1).softmax(1)
        ends = (weights.detach().cumsum(1) * (points - 0.5)).long()
        counts = torch.zeros_like(pick).scatter_add(1, ends, torch.ones_like(pick)).cumsum(1)
        joined = torch.cat([x[..., 0], x[..., 1].cos()], 1).gather(1, 2 * pick)
        report = {
            "columns": wide.mean(1),
            "rows": wide.amax(2),
            "down": wide.cumsum(1)[:, -2] / points,
            "across": wide.cumsum(2)[..., 5],
            "product": (1 + weights.detach()).prod(1),
            "counts": counts,
        }
        moved = x.gather(1, pick[..., None].expand(-1, -1, 2))
        return moved.sin() + (joined * weights.cumsum(1))[..., None], report

    results = []
    for scan in (fused_scan, plain_scan):
        report = scan(step, start, [shifts, picks])
        with torch.device(device):
            results.append((report, gradients(report, given)))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)
    return results[0]


def sparse_weights(shape, dtype=torch.float32):
    """Half are zero, in stretches and singly, and so are the first and the last."""
    weights = torch.rand(shape, generator=seeded(), dtype=dtype) ** 4
    index = torch.arange(shape[-1])
    dead = (torch.rand(shape, generator=seeded(1)) < 0.3) | (index // 7 % 3 == 0)
    weights = weights.masked_fill(dead | (index >= shape[-1] - 2), 0)
    return weights / weights.sum(-1, keepdim=True)


def assert_a_kernel_draws_no_dead_particle(points, runs, steps, dtype, device="cpu"):
    """Its running sum is level over each zero and ends at 1, so no draw at all could take one."""
    weights = sparse_weights((runs, steps, points), dtype).to(device)
    keys = torch.randint(2**62, (runs, steps), generator=seeded()).to(device)

    def step(carry, inputs):
        own = inputs[0]
        drawn = {name: scheme(own, Draws(inputs[1], dtype)) for name, scheme in SCHEMES.items()}
        return carry, drawn | {"edges": _cumulative(own)}

    report = fused_scan(step, weights[:, 0], [weights, keys])
    edges = report.pop("edges")
    rises = edges.diff(prepend=torch.zeros_like(edges[..., :1]))
    assert (rises >= 0).all()
    assert not rises[weights == 0].any()
    assert (edges[..., -1] == 1).all()
    for name, ancestors in report.items():
        assert (weights.gather(-1, ancestors.long()) > 0).all(), name
