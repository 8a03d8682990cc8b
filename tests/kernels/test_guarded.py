"""Code that is right in torch only because of how torch rounds, aliases or orders."""

import pytest
import torch

import torchmbf as mbf
from tests.support import engines, exported, gpu
from tests.support.checks import randn, seeded
from tests.support.fused import fused_scan, plain_scan
from torchmbf.kernels import NotFusableError
from torchmbf.kernels.cuda import nvrtc
from torchmbf.kernels.native import compiler

pytestmark = pytest.mark.filterwarnings("error:.*in torch")


class Guarded(mbf.Model):
    """Each term of its drift is exactly 0 for a control of at most 0.7, as torch rounds it."""

    def __init__(self):
        super().__init__([0.5], [[1.0]], [[0.1]], [[0.5]], dt=0.1)

    def transition(self, x, step):
        height = step.control * 0 + 0.7
        ground = (step.control.maximum(height) ** 2 - height**2).abs().sqrt()
        rate = 1e-8 * (1 + step.control)
        turn = (1 - (rate * step.dt).cos()) / rate
        decade = (100 + step.control.floor()).log10().floor() - 2
        return x + 1e4 * ground + turn + decade

    def observe(self, x, step):
        return x


@pytest.mark.parametrize("runs", [1, 35])
def test_guarded_terms_stay_zero(runs):
    controls = 0.7 * torch.rand(runs, 9, 1, generator=seeded())
    result = mbf.EKF(Guarded()).compile()(torch.full((runs, 9, 1), torch.nan), controls=controls)
    assert (result.mean == 0.5).all()


@pytest.mark.parametrize("name", ["gcc", "clang"])
def test_they_do_so_in_an_export_that_is_built_to_contract(name, tmp_path):
    mbf.EKF(Guarded()).export(tmp_path, controls=1)
    program = exported.build(tmp_path, *engines.CONTRACTING, "-O3", compiler=name)
    controls = 0.7 * torch.rand(1, 9, 1, generator=seeded())
    text = exported.lines(torch.full((1, 9, 1), torch.nan), torch.full((1, 9), 0.1), controls)
    assert exported.printed(program, text)[:, 0].tolist() == [0.5] * 9


def test_nvrtc_is_told_to_round_a_users_product(monkeypatch, tmp_path):
    """PTX lets the assembler contract a product unless it names its rounding."""
    try:
        real = nvrtc.find()
    except NotFusableError as error:
        pytest.skip(str(error))
    stand_in = gpu.StandIn(monkeypatch, gpu.build_driver(tmp_path))
    engines.evaluate(lambda a, b: [a * a - 1.25 * b], [randn(2, 3).float(), randn(2, 3)])
    read = real._read
    monkeypatch.setattr(real, "_read", lambda part, at: read(part.replace("CUBIN", "PTX"), at))
    assembly = real.build(stand_in.compiler.texts[0], "sm_80").image.decode()
    assert "mul.rn.f32" in assembly
    assert "mul.rn.f64" in assembly
    assert "fma." not in assembly


def test_the_librarys_product_is_rounded_before_the_user_subtracts_from_it():
    a, b = randn(2, 5, 4, 1, 1, 1, 1).float()
    rounded = a * b

    def step(carry, inputs):
        return carry, {
            "gap": mbf.linalg.matmul(*(x[..., 0] for x in inputs[:2])) - inputs[2][..., 0]
        }

    assert not fused_scan(step, a[:, 0], [a, b, rounded])["gap"].any()


def test_a_long_sort_of_computed_keys_is_a_permutation():
    sites = randn(300, 3).float()

    def step(carry, inputs):
        keys = torch.cat([inputs[0] @ sites.T, (inputs[0][:, None] - sites).norm(dim=-1)])
        return carry, {"order": keys.argsort(stable=True).view(len(carry), -1)}

    x = randn(1, 20, 3, seed=1).float()
    order = fused_scan(step, x[:, 0], [x])["order"].view(40, 300)
    assert (order.sort().values == torch.arange(300)).all()


def writes_to_the_pick(y, k):
    y[..., k].mul_(2)
    return y


def writes_under_the_pick(y, k):
    picked = y[..., k]
    y.mul_(2)
    return picked


def writes_to_a_pick_of_a_pick(y, k):
    y.expand(3, *y.shape)[k][..., k].zero_()
    return y


def writes_to_a_copy(y, k):
    return y[..., k].clone().mul_(2)[:, None] + y


def writes_before_the_pick(y, k):
    return y.mul_(2)[..., k]


def picking(function):
    def step(carry, inputs):
        return carry, {"y": function(inputs[0] + 1, inputs[1][0])}

    x = randn(1, 6, 3).requires_grad_()
    return step, x.detach()[:, 0], [x, torch.arange(6)[None] % 3]


@pytest.mark.parametrize(
    "function", [writes_to_the_pick, writes_under_the_pick, writes_to_a_pick_of_a_pick]
)
def test_a_write_that_a_tensor_index_would_lose_is_refused(function):
    with pytest.raises(NotFusableError, match=r"x\[k\] with a tensor k shares its memory"):
        fused_scan(*picking(function))


@pytest.mark.parametrize("function", [writes_to_a_copy, writes_before_the_pick])
def test_other_writes_beside_a_tensor_index_are_fused(function, quick_builds):
    given = picking(function)
    found, expected = (scan(*given)["y"] for scan in (fused_scan, plain_scan))
    assert found.equal(expected)
    assert torch.equal(*(torch.autograd.grad(y.sum(), given[2][0])[0] for y in (found, expected)))


@pytest.mark.parametrize("variable", ["CC", "CXX", "TORCHMBF_CFLAGS"])
def test_a_blank_variable_counts_as_not_set(variable, monkeypatch):
    monkeypatch.delenv(variable, raising=False)
    usual = compiler.find()
    monkeypatch.setenv(variable, " ")
    assert compiler.find() == usual


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [
        ("CC", 'gcc "', "cannot be split into words"),
        ("CC", "gcc -Ofast", "-Ofast in CC, CXX or TORCHMBF_CFLAGS would change"),
        ("TORCHMBF_CFLAGS", "-O2 -ffast-math", "-ffast-math in CC, CXX or TORCHMBF_CFLAGS"),
        ("TORCHMBF_CFLAGS", "-fnothing", "does not take TORCHMBF_CFLAGS=-fnothing"),
    ],
)
def test_a_variable_that_will_not_do_is_named(variable, value, reason, monkeypatch):
    monkeypatch.setenv(variable, value)
    with pytest.raises(NotFusableError, match=reason):
        compiler.find()
