"""The check of a `linear` claim, and the sharing of matrices that follows from it."""

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_same_result, assert_sound, randn, seeded
from tests.support.filters import each, run
from tests.support.models import custom

Y = randn(2, 8, 1)


def model_with(transition=None, observe=None, methods=None, scale=1.0):
    """The state is `(u, z)`, and `z` is claimed to be linear."""

    def term(function, x, step):
        u, z = x.split(1, -1)
        return z if function is None else function(u, z, step)

    return custom(
        lambda x, step: 0.5 * x + 0.3 * term(transition, x, step),
        lambda x, step: x[..., :1] + term(observe, x, step),
        [0.0, 0.0],
        [scale**2] * 2,
        [0.3] * 2,
        [0.5],
        methods,
        linear=[1],
    )


FALSE_CLAIMS = {
    "square": lambda u, z, step: z.square(),
    "absolute": lambda u, z, step: z.abs(),
    "saturating": lambda u, z, step: z.clamp(-20, 20),
    "slight": lambda u, z, step: z + 1e-4 * z.sin(),
    "steps": lambda u, z, step: z.round(),
    "on one side": lambda u, z, step: torch.where(u > 2, z.tanh(), z),
    "later": lambda u, z, step: z + step.time * z.square(),
}


@pytest.mark.parametrize("where", ["transition", "observe"])
@pytest.mark.parametrize("function", FALSE_CLAIMS.values(), ids=FALSE_CLAIMS)
def test_a_false_claim_is_refused(where, function):
    with pytest.raises(ValueError, match=rf"linear=\[1\] is not true.*{where}"):
        mbf.RBPF(model_with(**{where: function}))


@each(["RBPF", "DBF", "SDBF", "MBFA", "AdaptiveDBF"])
def test_a_claim_that_only_a_control_disproves_is_refused(name):
    model = model_with(lambda u, z, step: z + step.control * z.square())
    controls = torch.zeros(2, 8, 1)
    controls[1, 5] = 1.0
    with pytest.raises(ValueError, match="not true"):
        run(name, model, Y, controls=controls)


def test_noise_that_depends_on_a_linear_entry_is_refused():
    methods = {"process_noise": lambda self, x, step: self.process_cov * x[..., 1:, None].exp()}
    with pytest.raises(ValueError, match="process_noise depends"):
        mbf.RBPF(model_with(methods=methods))


def test_a_wrong_closed_form_jacobian_is_refused():
    methods = {"observation_jacobian": lambda self, x, step: x.new_tensor([[1.0, 2.0]])}
    with pytest.raises(ValueError, match="Jacobian is wrong"):
        mbf.RBPF(model_with(methods=methods))


TRUE_CLAIMS = {
    "overflowing": lambda u, z, step: u.exp() * z,
    "partly undefined": lambda u, z, step: (u + 5).log() * z,
    "cancelling": lambda u, z, step: (z + 100) - 100,
    "switching": lambda u, z, step: torch.where(u > 0, z, -z),
}


@pytest.mark.parametrize("function", TRUE_CLAIMS.values(), ids=TRUE_CLAIMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_true_claim_is_accepted(function, dtype):
    assert_sound(run("RBPF", model_with(function, function).to(dtype), Y[:, :2]))


SELDOM = {
    "at one step": lambda u, z, step: z * (1 + (step.index == 3) * u.sin()),
    "at one time": lambda u, z, step: z * (1 + (step.time == 5) * u.sin()),
    "in a band": lambda u, z, step: torch.where((u > 0.5) & (u < 1.5), -z, z),
}


def reference(function, **options):
    """The same model to within rounding, but plainly with another matrix for each particle."""
    return model_with(lambda u, z, step: function(u, z, step) + 1e-11 * u.sin() * z, **options)


@pytest.mark.parametrize("function", SELDOM.values(), ids=SELDOM)
@pytest.mark.parametrize("scale", [1.0, 30.0])
def test_a_matrix_that_seldom_depends_on_the_particle_is_not_shared(function, scale):
    expected = run("RBPF", reference(function, scale=scale), Y)
    assert_same_result(run("RBPF", model_with(function, scale=scale), Y), expected, 1e-7)


@pytest.mark.parametrize(
    ("model", "transition"),
    [
        ("DampedAgent", True),
        ("LinearGaussian", True),
        ("SensorNetwork", True),
        ("TerrainNavigation", True),
        ("MixedGrowth", False),
    ],
)
def test_the_closed_forms_of_built_in_models_let_the_particles_share(model, transition):
    """Missing this changes no result, but makes a filter several times slower."""
    found = mbf.RBPF(getattr(mbf.models, model)()).structure
    assert (found.shared_transition, found.shared_measurement) == (transition, True)


def test_a_bank_of_kalman_filters_assumes_nothing_is_shared():
    function = SELDOM["at one step"]
    out = mbf.RBPF(model_with(function), 24, share_covariance=False)(Y, generator=seeded())
    assert_same_result(out, run("RBPF", reference(function), Y), 1e-7)


def test_a_streamed_control_can_make_a_matrix_depend_on_the_particle():
    """The first control is zero, and at zero all particles have the same matrix."""
    rbpf = mbf.RBPF(model_with(lambda u, z, step: z * (1 + step.control * u.sin())), 24)
    controls, generator = torch.arange(4.0).expand(2, 4)[..., None], seeded()
    state = rbpf.init(2, generator=generator)
    for k in range(4):
        state, estimate = rbpf.step(state, Y[:, k], control=controls[:, k], generator=generator)
    assert_equal(estimate.mean, rbpf(Y[:, :4], controls=controls, generator=seeded()).mean[:, -1])


def test_the_claim_is_checked_again_after_the_parameters_change():
    bend = torch.zeros(())
    rbpf = mbf.RBPF(model_with(lambda u, z, step: z + bend * z.square()))
    rbpf(Y[:, :1])
    bend += 1
    with pytest.raises(ValueError, match="not true"):
        rbpf(Y[:, :1])
