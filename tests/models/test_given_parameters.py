"""An `nn.Parameter` given to a constructor gets its gradient, or the user is told."""

import copy
import inspect
import pickle
import warnings

import pytest
import torch
from torch import nn

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, doubles, no_warning, randn
from tests.support.models import RECEIVERS, as_model, random_system
from torchmbf.models.values.learning import holds
from torchmbf.training.values import read_values, write_values

SYSTEM, Y = random_system(2, 2), randn(2, 5, 2)


def given(field="Q"):
    parameter = nn.Parameter(getattr(SYSTEM, field).clone())
    return parameter, as_model(SYSTEM._replace(**{field: parameter}))


def likelihood(model):
    return mbf.EKF(model)(Y).log_likelihood.sum()


def assert_follows(chosen, field, parameter):
    """The likelihood and the gradient are the exact ones, before and after a step."""
    for _ in range(2):
        right = exact.smoothed(SYSTEM._replace(**{field: parameter}), Y).log_likelihood.sum()
        found = chosen(Y).log_likelihood.sum()
        assert_equal(found, right)
        gradient, wanted = (torch.autograd.grad(x, parameter)[0] for x in (found, right))
        assert_equal(gradient, (wanted + wanted.T) / 2 if field in ("cov", "Q", "R") else wanted)
        with torch.no_grad():
            parameter += 1e-3 * gradient


@pytest.mark.parametrize("field", ["mean", "cov", "F", "Q", "H", "R"])
def test_the_parameter_gets_the_exact_gradient_and_moves_the_model(field):
    parameter, model = given(field)
    assert_follows(mbf.EKF(model), field, parameter)


def test_so_it_does_when_fused():
    parameter, model = given()
    with no_warning():
        assert_follows(mbf.EKF(model).compile(), "Q", parameter)


def test_so_it_does_after_a_change_of_form_or_of_type():
    parameter, model = given()
    model.learn(process_cov="diagonal").float()
    assert parameter.dtype == torch.float32
    likelihood(model).backward()
    assert parameter.grad.all()


def test_variances_given_as_a_vector_get_their_gradient():
    vector, matrix = nn.Parameter(doubles([0.5, 2.0])), nn.Parameter(doubles([0.5, 2.0]).diag())
    for parameter in (vector, matrix):
        likelihood(as_model(SYSTEM._replace(Q=parameter))).backward()
    assert_equal(vector.grad, matrix.grad.diagonal())


def test_the_models_own_parameters_keep_it_valid_and_leave_the_given_one_alone():
    parameter, model = given()
    optimiser = torch.optim.Adam(model.parameters(), lr=5.0)
    likelihood(model).backward()
    optimiser.step()
    assert torch.equal(parameter, SYSTEM.Q)
    assert not torch.allclose(model.process_cov, SYSTEM.Q)
    assert torch.linalg.eigvalsh(model.process_cov).min() > 0


def test_a_step_that_makes_it_indefinite_is_refused_with_the_fix():
    parameter, model = given()
    chosen = mbf.EKF(model)
    chosen(Y)
    with torch.no_grad():
        parameter -= torch.eye(2)
    with pytest.raises(ValueError, match=r"process_cov is not positive.*model.parameters\(\)"):
        chosen(Y)


def test_freezing_stops_its_gradient():
    assert not likelihood(given()[1].freeze("process_cov")).requires_grad


@pytest.mark.parametrize("transfer", ["state_dict", "values", "pickle", "copy"])
def test_a_moved_parameter_is_stored_and_loaded(transfer):
    (parameter, model), (other, target) = given(), given()
    with torch.no_grad():
        parameter *= 3
    if transfer == "state_dict":
        target.load_state_dict(model.state_dict())
    elif transfer == "values":
        write_values(target, read_values(model))
    else:
        target = copy.deepcopy(model) if transfer == "copy" else pickle.loads(pickle.dumps(model))
    assert_equal(target.process_cov, 3 * SYSTEM.Q)
    likelihood(target).backward()
    assert parameter.grad is None
    assert (other.grad is not None) == (transfer in ("state_dict", "values"))


def test_a_parameter_of_another_type_is_converted_and_keeps_its_digits():
    spring = nn.Parameter(doubles(1.1))
    model = mbf.models.DampedAgent(spring=spring)
    assert model.spring is spring
    assert list(model.learned()) == ["spring"]
    assert model.double().spring.item() == 1.1


@pytest.mark.parametrize("name", [name for name in mbf.models.__all__ if name[0].isupper()])
def test_no_argument_of_a_built_in_model_is_copied_in_silence(name):
    kind = getattr(mbf.models, name)
    required = [RECEIVERS] if name in ("RssTracking", "OdometryRobot") else []
    arguments = inspect.signature(kind).parameters.values()
    for argument in (x for x in arguments if isinstance(x.default, float | tuple)):
        if argument.name == "axes":  # names, not numbers
            continue
        parameter = nn.Parameter(torch.tensor(argument.default))
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            try:
                model = kind(*required, **{argument.name: parameter})
            except (AttributeError, RuntimeError):
                continue  # Torch itself refuses to use it as a plain number.
        told = [x for x in heard if f"nn.Parameter in {argument.name}," in str(x.message)]
        assert len(told) == (not holds(model, parameter)), argument.name


def test_a_parameter_of_which_only_the_value_counts_is_warned_of():
    parameter = nn.Parameter(torch.tensor(0.5))
    with pytest.warns(UserWarning, match="Lorenz63 takes only the value .* in sensor_rotation"):
        mbf.models.Lorenz63(sensor_rotation=parameter)
    with pytest.warns(UserWarning, match="in initial_mean, so that gets no gradient"):
        mbf.Model([parameter], [1.0], [1.0], [1.0])


def test_an_imm_follows_its_switching_matrix_through_a_change_of_type():
    def imm(switching):
        models = (as_model(SYSTEM._replace(Q=level * SYSTEM.Q)) for level in (1, 9))
        return mbf.IMM([mbf.EKF(model) for model in models], switching)

    parameter = nn.Parameter(torch.tensor([[0.75, 0.25], [0.5, 0.5]]))
    with warnings.catch_warnings(action="error"):
        chosen = imm(parameter).float().double()
    for _ in range(2):
        plain = parameter.detach().clone().requires_grad_()
        found, right = (x(Y).log_likelihood.sum() for x in (chosen, imm(plain)))
        assert_equal(found, right, 1e-6)
        assert_equal(*torch.autograd.grad(found + right, [parameter, plain]), 1e-5)
        parameter.data += doubles([0.375, -0.375]) * doubles([[0.5], [1.0]])
    with pytest.raises(ValueError, match=r"given as switching has become negative.*parameters\(\)"):
        chosen(Y)
