"""Named constants, scaled covariances and noise that grows with the interval."""

import ast
import inspect
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_equal, doubles
from tests.support.filters import ALL, each, run
from tests.support.models import custom

CORRELATED = doubles([[1.0, 0.5], [0.5, 1.0]])


def walk(**methods):
    functions = (lambda x, step: x, lambda x, step: x.sum(-1, keepdim=True))
    return custom(*functions, [0.0, 0.0], [1.0, 1.0], CORRELATED, [1.0], methods, linear=[1])


@pytest.mark.parametrize(
    ("form", "after"),
    [
        ("positive", 0.5 * doubles(-3.0).exp()),
        ("bounded", (doubles(0.5).atanh() - 3).tanh()),
        ("free", 0.5 - 3 * 0.1),
    ],
)
def test_a_constant_is_frozen_until_it_is_learned_in_its_form(form, after):
    model = walk()
    model.register_constant("gain", 0.5, form, unit=0.1)
    assert model.learned() == {}
    (free,) = (p for p in model.learn("gain").parameters() if p.requires_grad)
    free.data.fill_(-3.0)
    assert_equal(model.learned()["gain"], after)


def test_a_scaled_covariance_keeps_its_correlations():
    model = walk()
    model.scale_covariance("process_cov", ["a", "b"], a=2.0, b=3.0)
    model.scale_covariance("initial_cov", ["each"], each=[4.0, 5.0])
    assert_equal(model.process_cov, [[4.0, 3.0], [3.0, 9.0]])
    assert_equal(model.initial_cov, [[16.0, 0.0], [0.0, 25.0]])


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda m: m.register_constant("a", 1.0, "negative"), "form of a must be"),
        (lambda m: m.register_constant("a", 1.0, "free", unit=0), "unit of a"),
        (lambda m: m.register_constant("a", -1.0), "a must not be negative"),
        (lambda m: m.register_constant("a", 1.5, "bounded"), "a must lie between"),
        (lambda m: m.register_constant("a", "one"), "a must be a number"),
        (lambda m: m.register_constant("a", [1.0], shape=(2, None)), r"shape \[2, any\]"),
        (lambda m: m.scale_covariance("Q", ["a"], a=1.0), "must be initial_cov or"),
        (lambda m: m.scale_covariance("process_cov", ["a"] * 3, a=1.0), "one name or 2"),
        (lambda m: m.scale_covariance("process_cov", ["a", "b"], a=1.0), "b is to scale"),
        (lambda m: m.scale_covariance("process_cov", ["a"], a=[1.0] * 3), "one value or 2"),
    ],
)
def test_mistakes_are_refused_by_name(mistake, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        mistake(walk())


@each(ALL)
def test_a_scale_equals_the_covariance_that_it_stands_for(name):
    def scale(self, step):
        return torch.cat([step.dt, step.dt.sqrt()], -1)

    def covariance(self, x, step):
        return CORRELATED * scale(self, step)[..., None] * scale(self, step)[..., None, :]

    y, times = doubles([[[1.0], [0.0], [2.0]]] * 2), doubles([[0.0, 0.3, 2.0], [0.0, 4.0, 4.5]])
    scaled, written = walk(process_noise_scale=scale), walk(process_noise=covariance)
    assert_equal(run(name, scaled, y, times=times).cov, run(name, written, y, times=times).cov)


@pytest.mark.parametrize(
    ("scale", "cause"),
    [
        (lambda dt: dt.expand(-1, -1, 3), r"must return \[\.\.\., 2\]"),
        (lambda dt: dt.new_ones(2, 1), r"must return \[\.\.\., 2\]"),
        (lambda dt: 2.0, "must return a tensor"),
        (lambda dt: (-dt).sqrt(), "has entries that are not finite"),
    ],
)
def test_a_wrong_scale_is_refused(scale, cause):
    model = walk(process_noise_scale=lambda self, step: scale(step.dt))
    for attempt in (lambda: model.simulate(1, 2), lambda: run("EKF", model, [[[0.0]]])):
        with pytest.raises((TypeError, ValueError), match=f"process_noise_scale {cause}"):
            attempt()


@pytest.mark.parametrize("name", [x for x in mbf.models.__all__ if x[0].isupper() and x != "Noise"])
def test_built_in_models_use_public_names_only(name):
    tree = ast.parse(Path(inspect.getfile(getattr(mbf.models, name))).read_text(encoding="utf-8"))
    nodes = list(ast.walk(tree))
    imported = {
        alias.name
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchmbf")
        if ".builtin." not in node.module
        for alias in node.names
    }
    assert imported <= {*mbf.__all__, "control_noise", "integrate", "integrate_noise"}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    private = {name for name in dir(walk()) if name[0] == "_" and name[1] != "_"}
    assert not used & private
