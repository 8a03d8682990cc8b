"""Stepping one measurement at a time."""

import gc

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchmbf as mbf
from tests.support.checks import assert_equal, doubles, randn, seeded
from tests.support.filters import ALL, build, each
from tests.support.models import Coupled, custom, measurements

KEEP = ["cov", "nodes", "particles", "nis"]


class Driven(Coupled):
    def transition(self, x, step):
        return super().transition(x, step) + step.control * step.dt + 0.1 * step.index


@each(ALL)
def test_streaming_equals_the_whole_sequence(name):
    stream, generator = build(name, Driven()), seeded()
    y, controls, prior = measurements(Coupled()), randn(2, 4, 1), randn(2, 4)
    y[0, 1], y[1, 2, 0] = torch.nan, torch.nan
    times = doubles([[1.0, 1.5, 3.0, 3.2, 4.0], [0.0, 0.1, 0.2, 2.0, 3.0]])
    whole = stream(
        y, times=times[:, :4], controls=controls, initial_mean=prior, generator=seeded(), keep=KEEP
    )
    state = stream.init(2, initial_mean=prior, generator=generator)
    for k in range(3):
        state, estimate = stream.step(
            state,
            y[:, k],
            time=times[:, 0] if k == 0 else None,
            dt=times[:, k + 1] - times[:, k],
            control=controls[:, k],
            generator=generator,
            keep=KEEP,
        )
        for field in ("mean", "cov", "nis", "ess", "particles", "weights"):
            if getattr(whole, field) is not None:
                assert_equal(getattr(estimate, field), getattr(whole, field)[:, k])
        assert_equal(estimate.log_likelihood, whole.step_log_likelihood[:, k])
        for node, belief in whole.nodes.items():
            assert_equal(estimate.nodes[node].cov, belief.cov[:, k])


def test_streaming_equals_a_long_sequence():
    def drifting(x, step):
        return 0.9 * x + step.index.cos()

    model = custom(drifting, lambda x, step: x.tile(2), [0.0], [1.0], [1.0], [1.0, 1.0])
    stream, generator, y = build("BootstrapPF", model), seeded(), randn(1, 270, 2)
    y[0, ::7, 1] = torch.nan
    state, means = stream.init(1, generator=generator), []
    for k in range(270):
        state, estimate = stream.step(state, y[:, k], generator=generator)
        means.append(estimate.mean)
    assert_equal(torch.stack(means, 1), stream(y, generator=seeded()).mean, 1e-7)


@each(ALL)
def test_a_state_can_be_stepped_twice(name):
    stream, y = build(name, Coupled()), measurements(Coupled())
    state, _ = stream.step(stream.init(2), y[:, 0])
    before = [leaf.clone() for leaf in tree_leaves(tuple(state))]
    first, second = (stream.step(state, y[:, 1], generator=seeded())[1] for _ in range(2))
    assert torch.equal(first.mean, second.mean)
    assert all(map(torch.equal, tree_leaves(tuple(state)), before))


@each(ALL)
def test_the_state_does_not_grow(name):
    stream, y = build(name, Coupled()), measurements(Coupled())[:, 0]
    state, sizes = stream.init(2), []
    for _ in range(8):
        state = stream.step(state, y)[0].detach()
        leaves = tree_leaves(tuple(state))
        assert not any(leaf.requires_grad for leaf in leaves)
        sizes.append(sum(leaf.untyped_storage().nbytes() for leaf in leaves))
    assert len(set(sizes[2:])) == 1


@torch.no_grad()
def test_streaming_leaves_no_tensor_behind():
    stream, y = build("DBF", Coupled()), measurements(Coupled())[:, 0]
    state, counts = stream.init(2), []
    for _ in range(2):
        for _ in range(4):
            state, _ = stream.step(state, y)
        gc.collect()
        counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert counts[1] <= counts[0]


def relay():
    """A model that would take a NaN control for a negative one."""

    def transition(x, step):
        return torch.where(step.control > 0, x + 1, x - 1)

    return custom(transition, lambda x, step: x, [0.0], [1.0], [1.0], [1.0])


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_control_that_is_not_finite_is_refused(bad):
    stream = mbf.EKF(relay())
    with pytest.raises(ValueError, match=r"control\[1, 0\] is not finite"):
        stream.step(stream.init(2), randn(2, 1), control=doubles([[1.0], [bad]]))


@torch.no_grad()
def test_a_nan_control_fails_its_run_in_a_fused_stream():
    stream = mbf.EKF(relay()).compile()
    state = stream.init(2)
    for second in [1.0] * 5 + [torch.nan]:
        state, estimate = stream.step(state, randn(2, 1), control=doubles([[1.0], [second]]))
    assert estimate.failed.tolist() == [False, True]


def test_the_state_of_another_kind_of_filter_is_refused():
    model = mbf.models.DampedAgent()
    with pytest.raises(ValueError, match="another kind of filter"):
        mbf.EKF(model).step(mbf.BootstrapPF(model, 5).init(1), torch.zeros(1, 3))
