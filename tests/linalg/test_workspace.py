from contextlib import nullcontext

import pytest
import torch

import torchmbf as mbf
from torchmbf import linalg as la
from torchmbf.linalg import workspace


@pytest.fixture
def uses(monkeypatch):
    """The workspaces that were called, in order."""
    called, call = [], workspace.Workspace.__call__
    monkeypatch.setattr(
        workspace.Workspace, "__call__", lambda self, x: called.append(self) or call(self, x)
    )
    return called


def problems(batches, dtype):
    """Roots of one shape: regular, with a dependent row, with a zero row, with NaN, and regular."""
    generator = torch.Generator().manual_seed(0)
    for index in range(6):
        response, noise, bottom = (
            torch.randn(*batch, *shape, generator=generator, dtype=dtype)
            for batch, shape in zip(batches, [(3, 4), (3, 2), (5, 4)], strict=True)
        )
        for part in response, noise:
            if index == 2:
                part[..., 2, :] = 2 * part[..., 0, :]
            if index == 3:
                part[..., 1, :] = 0
        if index == 4:
            response[0, 0, 0, 0] = torch.nan
        yield response, noise, bottom


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "batches", [[(1, 1)] * 3, [(37, 1), (1, 1), (37, 1)], [(5, 9), (1, 1), (5, 1)]]
)
def test_results_are_those_without_a_workspace_and_outlast_later_calls(batches, dtype, uses):
    def solve():
        return [
            (*la.eliminate([response, noise], bottom), la.triangularize(response, noise))
            for response, noise, bottom in problems(batches, dtype)
        ]

    expected = solve()
    assert not uses
    with la.reusing_memory():
        found = solve()
    assert (len(uses), len(set(uses))) == (10, 2)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", ["EKF", "UKF", "RBPF", "DBF"])
def test_filters_give_the_same_results_without_workspaces(name, uses, monkeypatch):
    model = mbf.models.DampedAgent()
    observations = model.simulate(6, 8, generator=torch.Generator().manual_seed(0)).observations
    observations[1, 4, 0] = torch.nan
    chosen = getattr(mbf, name)(model, *([] if "KF" in name else [20]))
    found = chosen(observations, generator=torch.Generator().manual_seed(1))
    assert uses
    monkeypatch.setattr(la, "reusing_memory", nullcontext)
    expected = chosen(observations, generator=torch.Generator().manual_seed(1))
    for field in "mean", "cov", "log_likelihood":
        assert torch.equal(getattr(found, field), getattr(expected, field))


def test_derivatives_take_no_workspace(uses):
    def total(root):
        with la.reusing_memory():
            return sum(la.triangularize(root).sum() for _ in range(3))

    root = next(problems([(2, 1)] * 3, torch.float64))[0]
    assert torch.autograd.gradcheck(total, root.clone().requires_grad_())
    uses.clear()
    forward = torch.func.jacfwd(total)(root)
    backward = torch.autograd.grad(total(root.requires_grad_()), root)[0]
    assert not uses
    torch.testing.assert_close(forward, backward)
