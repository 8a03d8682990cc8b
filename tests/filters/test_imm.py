"""The interacting multiple model filter."""

import itertools
import math

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_equal,
    assert_finite_gradients,
    assert_same_result,
    doubles,
    no_warning,
    randn,
)
from tests.support.models import Coupled, as_model, custom, measurements, random_system

SWITCHING = doubles([[0.8, 0.15, 0.05], [0.3, 0.7, 0.0], [0.1, 0.3, 0.6]])
INITIAL = doubles([0.5, 0.2, 0.3])
FIRST = random_system()
SYSTEMS = [random_system(seed=10 * k)._replace(mean=FIRST.mean, cov=FIRST.cov) for k in range(3)]
Y = measurements(as_model(FIRST), runs=2, steps=6)
Y[0, 1, 0] = Y[1, 3] = torch.nan


class OwnEKF(mbf.EKF):
    def recurse(self, predicted, context):
        return super().recurse(predicted, context)


def three_modes(kinds=(mbf.EKF, mbf.UKF, OwnEKF), switching=SWITCHING, initial=INITIAL, **options):
    filters = [kind(as_model(system)) for kind, system in zip(kinds, SYSTEMS, strict=True)]
    return mbf.IMM(filters, switching, initial, **options)


def mixed(weights, means, covs):
    mean = sum(w * x for w, x in zip(weights, means, strict=True))
    parts = zip(weights, means, covs, strict=True)
    return mean, sum(w * (c + torch.outer(x - mean, x - mean)) for w, x, c in parts)


def transcription(systems, switching, mu, run):
    """The textbook's cycle of mixing, prediction, update and combination, for one run."""
    x, p, steps = [s.mean for s in systems], [s.cov for s in systems], []
    for k, y in enumerate(run):
        if k:
            c = mu @ switching
            starts = [mixed(switching[:, j] * mu / c[j], x, p) for j in range(len(systems))]
            x = [s.F @ mean for s, (mean, _) in zip(systems, starts, strict=True)]
            p = [s.F @ cov @ s.F.T + s.Q for s, (_, cov) in zip(systems, starts, strict=True)]
            mu = c
        predicted = mixed(mu, x, p)
        views = [(s.H @ x[j], s.H @ p[j] @ s.H.T + s.R) for j, s in enumerate(systems)]
        expected, spread = mixed(mu, *zip(*views, strict=True))
        seen, fits = ~y.isnan(), torch.ones_like(mu)
        for j, (s, (z, cov)) in enumerate(zip(systems, views, strict=True) if seen.any() else ()):
            cov = cov[seen][:, seen]
            fits[j] = MultivariateNormal(z[seen], cov).log_prob(y[seen]).exp()
            gain = p[j] @ s.H[seen].T @ cov.inverse()
            x[j], p[j] = x[j] + gain @ (y - z)[seen], p[j] - gain @ cov @ gain.T
        total, residual = mu @ fits, (y - expected)[seen]
        mu = mu * fits / total
        nis = residual @ spread[seen][:, seen].inverse() @ residual
        steps.append((*mixed(mu, x, p), mu, total.log(), *predicted, nis))
    return [torch.stack(values) for values in zip(*steps, strict=True)]


def assert_transcribed(imm, systems):
    out = imm(Y, keep=["cov", "predicted", "nis"])
    names = "mean cov mode_probabilities step_log_likelihood predicted_mean predicted_cov nis"
    for run, y in enumerate(Y):
        expected = transcription(systems, imm.switching, imm.initial, y)
        for name, values in zip(names.split(), expected, strict=True):
            assert_equal(getattr(out, name)[run], values)


def test_it_equals_a_literal_transcription():
    imm = three_modes()
    assert_equal(imm.switching, SWITCHING)
    assert_equal(imm.initial, INITIAL)
    assert_transcribed(imm, SYSTEMS)


@pytest.mark.parametrize("unscented", [False, True])
def test_noise_levels_scale_the_process_noise(unscented):
    imm = mbf.IMM.from_noise_levels(as_model(FIRST), [0, 1, 4], 0.9, unscented=unscented)
    assert_equal(imm.switching, 0.85 * torch.eye(3, dtype=torch.float64) + 0.05)
    assert_equal(imm.initial, 1 / 3)
    assert_transcribed(imm, [FIRST._replace(Q=FIRST.Q * level**2) for level in (0, 1, 4)])


def test_two_steps_have_the_exact_likelihood_and_modes_if_the_first_is_unmeasured():
    y = Y[:1, 1:3].clone()
    y[:, 0] = torch.nan
    joint = torch.zeros(3, 3, dtype=torch.float64)
    for i, j in itertools.product(range(3), repeat=2):
        fit = exact.smoothed(SYSTEMS[j], y).log_likelihood[0]
        joint[i, j] = INITIAL[i] * SWITCHING[i, j] * fit.exp()
    out = three_modes()(y)
    assert_equal(out.log_likelihood[0], joint.sum().log())
    assert_equal(out.mode_probabilities[0, 1], joint.sum(0) / joint.sum())


def test_modes_that_never_switch_are_weighed_by_their_own_likelihoods():
    initial = doubles([0.4, 0.6, 0.0])
    imm = three_modes(switching=torch.eye(3), initial=initial).learn("switching", "initial")
    imm.model.learn("process_cov")
    out = imm(30 * Y)
    each = torch.stack([exact.smoothed(s, 30 * Y).log_likelihood for s in SYSTEMS], -1)
    assert_equal(out.log_likelihood, (each + initial.log()).logsumexp(-1))
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum() + out.cov.sum(), imm)


@pytest.mark.parametrize("rule", [None, mbf.Gate(1.0, patience=1), mbf.StudentT()])
def test_equal_modes_are_one_filter(rule):
    models = [Coupled(), Coupled()]
    y = measurements(models[0], steps=5)
    y[0, 1, 0], y[1, 2, 1] = torch.nan, 40
    imm = mbf.IMM([mbf.EKF(model, 2) for model in models], [[0.9, 0.1], [0.4, 0.6]], outliers=rule)
    ekf = mbf.EKF(models[0], 2, outliers=rule)
    assert_same_result(imm(y), ekf(y))
    assert_equal(imm.forecast(y, 2).observation_cov, ekf.forecast(y, 2).observation_cov)


def test_modes_on_both_sides_of_the_cut_mix_on_the_circle():
    def turning(rate, start):
        functions = (lambda x, step: (x + rate + math.pi) % math.tau - math.pi, lambda x, step: x)
        angles = {"state_angles": [0], "observation_angles": [0]}
        return mbf.EKF(custom(*functions, [start], [0.1], [0.01], [0.1], **angles))

    y = doubles([0.0, 0.1, -0.1, 0.05]).view(1, 4, 1)
    here, there = (
        mbf.IMM([turning(0.2, start), turning(-0.2, start)], [[0.7, 0.3], [0.3, 0.7]])(y + start)
        for start in (0.0, math.pi)
    )
    assert_equal(there.cov, here.cov)
    assert_equal(there.mean.sin(), -here.mean.sin())


def test_it_streams():
    imm = three_modes()
    whole, stepped, live = imm(Y), imm.init(2), imm.init(2)
    for k, y in enumerate(Y.unbind(1)):
        stepped, first = imm.step(stepped, y)
        live, second = imm.update(imm.predict(live) if k else live, y)
        for estimate in (first, second):
            assert_equal(estimate.mean, whole.mean[:, k])
            assert_equal(estimate.mode_probabilities, whole.mode_probabilities[:, k])


def test_the_gradients_in_the_switching_matrix_are_right():
    def results(logits):
        out = three_modes(switching=logits.softmax(-1), initial=logits[0].softmax(-1))(Y[:, :3])
        return out.log_likelihood, out.mean, out.cov

    logits = (SWITCHING + 0.1).log().requires_grad_()
    assert torch.autograd.gradcheck(results, logits, fast_mode=True)


def test_a_learned_matrix_stays_one_of_probabilities_and_keeps_its_zeros():
    imm = three_modes(switching=torch.nn.Parameter(SWITCHING.clone()))
    before = imm(Y).log_likelihood.sum()
    (-before).backward()
    torch.optim.SGD([p for p in imm.parameters() if p.requires_grad], 0.5).step()
    assert imm(Y).log_likelihood.sum() > before
    assert_equal(imm.switching.sum(1), 1)
    assert imm.switching[1, 2] == 0
    assert_equal(imm.initial, INITIAL)


def test_it_is_fused_with_its_gradients(monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    y, found = Y[..., :1], []
    for fused in (False, True):
        model = as_model(random_system(2, 1))
        imm = mbf.IMM.from_noise_levels(model, [1, 3]).learn("switching")
        with no_warning():
            out = (imm.compile() if fused else imm)(y)
            out.log_likelihood.sum().backward()
        found.append((out.mean, out.cov, out.mode_probabilities, imm.shifts["switching"].grad))
    torch.testing.assert_close(*found)


def test_every_modes_model_is_checked():
    functions = (lambda x, step: x.detach(), lambda x, step: x[..., :2])
    hidden = custom(*functions, FIRST.mean, FIRST.cov, FIRST.Q, FIRST.R)
    with pytest.raises(ValueError, match="transition has no Jacobian"):
        mbf.IMM([mbf.EKF(as_model(FIRST)), mbf.EKF(hidden)], [[0.5, 0.5]] * 2)(Y)


MODEL, HALVES = as_model(FIRST), [[0.5, 0.5]] * 2
PAIR = [mbf.EKF(MODEL)] * 2
REFUSED = {
    "takes a list of filters": lambda: mbf.IMM(MODEL, HALVES),
    r"filters\[0\] must be a filter": lambda: mbf.IMM([MODEL, MODEL], HALVES),
    "BootstrapPF. has a belief": lambda: mbf.IMM([PAIR[0], mbf.BootstrapPF(MODEL)], HALVES),
    "EnKF. has a belief": lambda: mbf.IMM([PAIR[0], mbf.EnKF(MODEL, 5)], HALVES),
    "give the rule to the IMM": lambda: mbf.IMM([mbf.EKF(MODEL, outliers=mbf.Gate())], [[1]]),
    "share their state_size": lambda: mbf.IMM([PAIR[0], mbf.EKF(Coupled())], HALVES),
    r"shape \[2, 2\] for 2 filters": lambda: mbf.IMM(PAIR, SWITCHING),
    "each row of switching": lambda: mbf.IMM(PAIR, [[0.9, 0.2], [0.1, 0.8]]),
    "initial must be probabilities": lambda: mbf.IMM(PAIR, HALVES, [1.5, -0.5]),
    "levels must be": lambda: mbf.IMM.from_noise_levels(MODEL, [1]),
    "persistence must be": lambda: mbf.IMM.from_noise_levels(MODEL, persistence=95),
    "call that model's learn": lambda: mbf.IMM(PAIR, HALVES).learn("process_cov"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


def test_a_prior_that_is_not_used_is_warned_of():
    with pytest.warns(mbf.FilterWarning, match="initial_cov of its own"):
        mbf.IMM([PAIR[0], mbf.EKF(as_model(FIRST._replace(cov=2 * FIRST.cov)))], HALVES)


def test_no_mode_switches_in_no_time():
    class Level(mbf.Model):
        def transition(self, x, step):
            return x

        def observe(self, x, step):
            return torch.cat([x, x], -1)

        def process_noise_scale(self, step):
            return step.dt.sqrt()

    modes = [mbf.EKF(Level([0.0], [1.0], [density], [0.1, 0.2])) for density in (0.01, 9.0)]
    imm = mbf.IMM(modes, [[0.9, 0.1], [0.2, 0.8]]).double()
    y, times = randn(3, 4, 2).cumsum(1), doubles([0, 1, 2, 3])
    apart = torch.where(torch.eye(2, dtype=torch.bool), y[:, :, None], torch.nan).flatten(1, 2)
    joint, split = imm(y, times=times), imm(apart, times=times.repeat_interleave(2))
    for name in ("mean", "cov", "mode_probabilities"):
        assert_equal(getattr(split, name)[:, 1::2], getattr(joint, name))
    assert_equal(split.log_likelihood, joint.log_likelihood)
    soon = imm(apart, times=times.repeat_interleave(2) + 1e-9 * torch.arange(8))
    assert (soon.mode_probabilities[:, 1::2] - joint.mode_probabilities).abs().max() > 0.01
