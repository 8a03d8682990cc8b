"""Filters as torch modules, and the shapes and types of what they return."""

import copy
import io
import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_mean, assert_same_result, assert_sound, seeded
from tests.support.filters import ALL, KALMAN, PARTICLE, build, each, run
from tests.support.models import Coupled, as_model, measurements, random_system
from tests.support.pendulum import Pendulum

Y = measurements(Coupled(), steps=2)


def test_the_pendulum_example():
    torch.manual_seed(0)
    model = Pendulum()
    data = model.simulate(batch_size=32, steps=50)
    dbf = mbf.DBF(model, num_particles=100)
    out = dbf(data.observations)
    (-out.log_likelihood.mean()).backward()

    state = dbf.init(batch_size=32)
    state, estimate = dbf.step(state, data.observations[:, 0])

    assert_sound(out)
    assert (out.mean.shape, out.cov.shape) == ((32, 50, 2), (32, 50, 2, 2))
    assert (estimate.mean.shape, estimate.cov.shape) == ((32, 2), (32, 2, 2))
    assert model.gravity.grad.isfinite()
    assert (out.mean - data.states)[..., 0].abs().median() < 0.05**0.5


@each(ALL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_results_have_the_documented_shapes_and_the_model_s_type(name, dtype):
    out = build(name, Coupled()).to(dtype)(Y, keep=["cov", "nis", "particles"])
    shapes = {"mean": (2, 2, 4), "cov": (2, 2, 4, 4), "nis": (2, 2), "log_likelihood": (2,)}
    for field, shape in (shapes | ({"ess": (2, 2)} if name in PARTICLE else {})).items():
        assert (getattr(out, field).shape, getattr(out, field).dtype) == (shape, dtype)
    assert (out.failed.shape, out.failed.dtype) == ((2,), torch.bool)
    assert_equal(out.step_log_likelihood.sum(1), out.log_likelihood)


@each(KALMAN)
def test_float32_agrees_with_float64(name):
    assert_same_result(run(name, Coupled().float(), Y), run(name, Coupled(), Y), 1e-5)


@each(PARTICLE)
@torch.no_grad()
def test_float32_agrees_with_float64_on_average(name):
    y = Y[:1].expand(100, -1, -1)
    single, double = run(name, Coupled().float(), y), run(name, Coupled(), y, seed=1)
    assert_mean(single.mean - double.mean, 0.0)
    assert_mean(single.log_likelihood - double.log_likelihood, 0.0)


@each(["EKF", "RBPF", "DBF", "SDBF", "MBFA", "AdaptiveMBF"])
@pytest.mark.parametrize("order", [(2, 0, 3, 1), (1, 2, 0, 3)], ids=str)
def test_the_linear_entries_may_stand_anywhere(name, order):
    out, plain, order = run(name, Coupled(order), Y), run(name, Coupled(), Y), list(order)
    assert_equal(out.mean, plain.mean[..., order])
    assert_equal(out.cov, plain.cov[..., order, :][..., order])
    assert_equal(out.log_likelihood, plain.log_likelihood)


@each(PARTICLE)
@torch.no_grad()
def test_any_order_of_the_entries_gives_the_same_on_average(name):
    y, order = Y[:1].expand(100, -1, -1), [3, 1, 2, 0]
    out, plain = run(name, Coupled(order), y), run(name, Coupled(), y, seed=1)
    assert_mean(out.mean - plain.mean[..., order], 0.0)
    assert_mean(out.cov - plain.cov[..., order, :][..., order], 0.0)


@each(ALL)
def test_keep_chooses_histories_and_changes_no_estimate(name):
    bare = run(name, Coupled(), Y, keep=[])
    full = run(name, Coupled(), Y, keep=["cov", "nodes", "particles", "nis"])
    assert (bare.cov, bare.nis, bare.particles, bare.weights, bare.nodes) == (*[None] * 4, {})
    assert (full.particles is None) == (name in (*KALMAN, "IMM"))
    assert_equal(bare.mean, full.mean)
    assert_equal(bare.log_likelihood, full.log_likelihood)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.size = max(
            [self.size] + [x.numel() for x in tree_leaves(result) if torch.is_tensor(x)]
        )
        return result


def test_no_history_of_covariances_is_built_when_only_means_are_wanted():
    ekf, y = mbf.EKF(as_model(random_system(20, 1))), torch.zeros(1, 40, 1)
    with LargestTensor() as largest:
        ekf(y, keep=[])
    assert largest.size < 40 * 20 * 20 / 4


@each(PARTICLE)
def test_randomness_comes_from_the_generator_or_else_the_global_one(name):
    pf = build(name, Coupled())
    before = torch.get_rng_state()
    first = pf(Y, generator=seeded(5)).mean
    assert torch.equal(torch.get_rng_state(), before)
    assert not torch.equal(pf(Y, generator=seeded(6)).mean, first)
    torch.manual_seed(5)
    assert torch.equal(pf(Y).mean, first)


def saved_and_loaded(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@each(ALL)
@pytest.mark.parametrize("learned", [[], ["process_cov"]], ids=["plain", "learned"])
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)
def test_a_copy_gives_the_same_results_and_shares_no_parameter(name, learned, clone):
    original = build(name, mbf.models.DampedAgent().learn(*learned))
    expected, twin = original(Y, generator=seeded()), clone(original)
    for parameter in original.parameters():
        parameter.data += 1
    assert_same_result(twin(Y, generator=seeded()), expected, 0)


@each(ALL)
def test_the_state_dict_carries_every_number(name):
    source, target = (
        build(name, as_model(random_system(seed=s)).learn("process_cov")) for s in (0, 9)
    )
    target.load_state_dict(saved_and_loaded(source))
    y = Y[..., :2]
    assert_same_result(target(y, generator=seeded()), source(y, generator=seeded()), 0)


@each(ALL)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_switching_gradients_off_changes_no_result(name, mode):
    model = Coupled()
    with mode():
        out = run(name, model, Y)
        made_inside = run(name, Coupled(), Y.clone())
    assert not out.mean.requires_grad
    expected = run(name, model, Y)
    assert_same_result(out, expected)
    assert_same_result(made_inside, expected)
    expected.log_likelihood.sum().backward()


@each(ALL)
def test_autocast_does_not_lower_the_precision_of_a_filter(name):
    model = Coupled().float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        out = run(name, model, Y)
    assert_same_result(out, run(name, model, Y), 1e-5)
