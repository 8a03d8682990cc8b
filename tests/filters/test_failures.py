"""A particle or a run that breaks down must not take the others with it."""

import re

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import (
    assert_equal,
    assert_finite_gradients,
    assert_mean,
    assert_sound,
    doubles,
    randn,
    seeded,
)
from tests.support.filters import ALL, CONSISTENT, PARTICLE, SMOOTHERS, build, each, run
from tests.support.models import custom


class Fragile(mbf.Model):
    """Takes the root of its first entry plus the control, in one of its two functions."""

    def __init__(self, where, start=1.0, outputs=2):
        eye = torch.eye(2, dtype=torch.float64)
        super().__init__(
            doubles([start, 0.0]), eye, 0.1 * eye, torch.eye(outputs), linear=[1], blocks=[[0], [1]]
        )
        self.where = where
        self.gain = torch.nn.Parameter(doubles(0.5))

    def _extra(self, where, x, step):
        shift = 0.0 if step.control is None else step.control
        return self.gain * ((x[..., :1] + shift).sqrt() if where == self.where else 1)

    def transition(self, x, step):
        return 0.8 * x + 0.1 * x.flip(-1) + self._extra("transition", x, step)

    def observe(self, x, step):
        return (x + self._extra("observe", x, step)).tile(self.observation_size // 2)


each_place = pytest.mark.parametrize("where", ["transition", "observe"])
Y = 2 + 0.3 * randn(3, 4, 2)
SAFE = torch.full((3, 4, 1), 50.0)
FATAL = SAFE.clone()
FATAL[1, 1] = -1e3


@each(PARTICLE)
@each_place
@pytest.mark.parametrize("gradient", ["stop", "soft", "transport"])
def test_a_particle_at_which_the_model_is_nan_is_dropped(name, where, gradient):
    model = Fragile(where).learn("initial_mean", "process_cov", "observation_cov")
    pf = build(name, model, 60, resampler=mbf.Resampler(gradient=gradient, iterations=3))
    out = pf(Y[:, :3], generator=seeded())
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum() + out.cov.sum(), model)
    with torch.no_grad():
        assert_equal(pf(Y[:, :3], generator=seeded()).mean, out.mean)


@each(["BootstrapPF", "RBPF", "DBF", "SDBF"])
def test_such_a_particle_has_a_weight_of_exactly_zero(name):
    out = run(name, Fragile("observe"), Y, 60, keep=["particles"])
    undefined = out.particles[..., 0] < 0
    assert undefined.any()
    assert torch.equal(out.weights == 0, undefined)


@each(CONSISTENT)
def test_dropping_particles_truncates_the_posterior(name):
    model = custom(lambda x, step: x, lambda x, step: 0 * x.log(), [0.0], [1.0], [1.0], [1.0])
    out = run(name, model, torch.zeros(40, 1, 1), 1000)
    assert_mean(out.mean, (2 / torch.pi) ** 0.5)


def test_backward_simulation_avoids_particles_at_which_the_model_is_nan():
    pf = mbf.BootstrapPF(Fragile("transition"), 60)
    out = pf.smooth(Y, generator=seeded(), keep=["cov", "particles"])
    assert_sound(out)
    assert (out.particles[:, :-1, :, 0] >= 0).all()


@each(ALL)
@pytest.mark.parametrize(("where", "outputs"), [("transition", 2), ("observe", 2), ("observe", 14)])
def test_a_failed_run_is_marked_with_one_warning_and_spoils_no_other(name, where, outputs):
    model, y = Fragile(where, outputs=outputs), Y.tile(outputs // 2)
    with pytest.warns(mbf.FilterWarning) as caught:
        out = run(name, model, y, controls=FATAL)
    first = int(out.mean[1, :, 0].isfinite().sum())
    # Some filters use a step's move in that same step's estimate.
    assert first in ([1] if where == "observe" else [1, 2])
    assert re.search(f"1 of 3 .* run 1 at step {first}: .*NaN", str(caught[0].message))
    assert len(caught) == 1
    assert out.failed.tolist() == [False, True, False]
    assert out.mean[1, first:].isnan().all()

    sound = run(name, model, y, controls=SAFE)
    assert_equal(out.mean[1, :first], sound.mean[1, :first])
    assert_equal(out.mean[::2], sound.mean[::2])
    slopes = [torch.autograd.grad(r.log_likelihood[::2].sum(), model.gain)[0] for r in (out, sound)]
    assert_equal(*slopes)


@each(ALL)
def test_when_every_run_fails_they_are_marked_and_nothing_is_raised(name):
    with pytest.warns(mbf.FilterWarning, match="3 of 3"):
        assert run(name, Fragile("observe", start=-100.0), Y).failed.all()


@each(PARTICLE)
@pytest.mark.parametrize(
    "options",
    [{"scheme": s} for s in ("stratified", "multinomial", "residual")]
    + [{"gradient": g} for g in ("soft", "transport")],
    ids=str,
)
def test_no_resampler_raises_on_a_failed_run(name, options):
    pf = build(name, Fragile("observe"), resampler=mbf.Resampler(**options))
    with pytest.warns(mbf.FilterWarning), torch.no_grad():
        out = pf(Y, controls=FATAL, generator=seeded())
    assert out.failed.tolist() == [False, True, False]


@each(SMOOTHERS)
def test_smoothing_marks_a_failed_run_and_names_the_step_at_which_it_failed(name):
    smoother = build(name, Fragile("observe"))
    with pytest.warns(mbf.FilterWarning, match="run 1 at step 1"):
        out = smoother.smooth(Y, controls=FATAL, generator=seeded())
    assert out.failed.tolist() == [False, True, False]
    assert_equal(out.mean[::2], smoother.smooth(Y, controls=SAFE, generator=seeded()).mean[::2])


@each(ALL)
def test_a_streamed_failure_stays_marked(name):
    stream, generator, marks = build(name, Fragile("observe")), seeded(), []
    state = stream.init(3, generator=generator)
    for k in range(4):
        state, estimate = stream.step(state, Y[:, k], control=FATAL[:, k], generator=generator)
        marks.append(estimate.failed.tolist())
        assert estimate.mean[::2].isfinite().all()
    assert marks == [[False] * 3] + [[False, True, False]] * 3


@each(ALL)
def test_an_overflow_is_not_blamed_on_a_noiseless_measurement(name):
    """The noiseless entry is uncertain, so the innovation covariance is never singular."""
    model = custom(
        lambda x, step: x * step.control,
        lambda x, step: x[..., 1:],
        [1.0, 1.0],
        [1.0, 1.0],
        [1.0, 1.0],
        [1.0 if name not in ("EKF", "UKF") else 0.0],
        linear=[1],
    )
    controls = torch.full((1, 4, 1), 1e200, dtype=torch.float64)
    with pytest.warns(mbf.FilterWarning, match="overflow"):
        assert run(name, model, torch.ones(1, 4, 1), controls=controls).failed.all()


def test_the_warning_points_at_the_caller():
    with pytest.warns(mbf.FilterWarning) as caught:
        mbf.EKF(Fragile("observe"))(Y, controls=FATAL)
    with pytest.warns(mbf.FilterWarning) as smoothing:
        mbf.EKF(Fragile("observe")).smooth(Y, controls=FATAL)
    assert [caught[0].filename, smoothing[0].filename] == [__file__] * 2
