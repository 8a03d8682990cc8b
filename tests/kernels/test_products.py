"""Matrix products in tiles give torch's values and gradients, at every size and width of vector."""

import platform

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import randn
from tests.support.filters import some
from tests.support.fused import fused_scan, gradients, plain_scan
from torchmbf.kernels.emit.tiling import TiledDialect
from torchmbf.kernels.native import kernel, source

# Points, inputs, hidden units and outputs. Between them they have tiles that overlap and tiles that
# do not, loops of one length within each other, a short axis, and sums that are taken in stretches.
SIZES = [(19, 13, 37, 17), (16, 16, 16, 16), (70, 5, 33, 4), (531, 14, 13, 15)]


def assert_layers_agree(sizes, dtype=torch.float64):
    """Two shared layers, and then a product of two matrices that differ from run to run."""
    points, inputs, hidden, outputs = sizes
    shapes = [(hidden, inputs), (hidden, outputs), (3, points, inputs), (3, 2, inputs)]
    given = [randn(*shape, seed=n).to(dtype).requires_grad_() for n, shape in enumerate(shapes)]
    first, second, start, fed = given

    def step(x, shifts):
        y = (x @ first.T / inputs).tanh() @ second / hidden
        return x.sin() + shifts[0][:, None], {"y": y, "moments": -y.mT @ x / points}

    reports = [scan(step, start, [fed]) for scan in (fused_scan, plain_scan)]
    found, expected = ((report, gradients(report, given)) for report in reports)
    torch.testing.assert_close(found, expected)


@pytest.fixture
def tiled(monkeypatch, tmp_path):
    """The products that have been written in tiles."""
    nodes, write = [], TiledDialect._dot
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel, "_loaded", {})
    monkeypatch.setattr(TiledDialect, "_dot", lambda self, x: nodes.append(x) or write(self, x))
    return nodes


@pytest.mark.parametrize("sizes", some(SIZES, SIZES[1:]))
@pytest.mark.usefixtures("quick_builds")
def test_both_variants_agree_with_torch(sizes, tiled, monkeypatch):
    monkeypatch.setattr(source, "_cost", lambda *_: 1)
    monkeypatch.setattr(source, "_LARGEST_SHARED_WORKSPACE", 2**40)
    for variant in (0, 1):
        monkeypatch.setattr(kernel.Kernel, "variant", lambda *_, chosen=variant: chosen)
        assert_layers_agree(sizes)
    assert tiled


@pytest.mark.exhaustive
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are those of x86")
@pytest.mark.parametrize(
    ("flags", "dtype"),
    [("", torch.float32), ("-mno-avx512f", torch.float32), ("-mno-avx", torch.float64)],
)
def test_every_width_of_vector_agrees_with_torch(flags, dtype, tiled, monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", flags)
    assert_layers_agree(SIZES[0], dtype)
    assert tiled


class Neural(mbf.Model):
    def __init__(self, states):
        ones = torch.ones(states)
        super().__init__(0 * ones, ones, 0.1 * ones, torch.ones(5))
        self.first = torch.nn.Parameter(randn(states, 23) / 4)
        self.second = torch.nn.Parameter(randn(23, states, seed=1) / 4)

    def transition(self, x, step):
        return (x @ self.first).tanh() @ self.second

    def observe(self, x, step):
        return (x @ self.first)[..., :5].sin()


def assert_a_neural_ekf_agrees(states):
    model, results = Neural(states).double(), []
    for chosen in (mbf.EKF(model).compile(), mbf.EKF(model)):
        out = chosen(randn(2, 4, 5))
        report = {"mean": out.mean, "cov": out.cov, "log_likelihood": out.log_likelihood}
        results.append((report, gradients(report, [model.first, model.second])))
    torch.testing.assert_close(*results)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("quick_builds")
@pytest.mark.parametrize("states", some([12, 13, 19], [12, 19]))
def test_an_ekf_of_dense_layers_agrees_unrolled_and_in_loops(states):
    assert_a_neural_ekf_agrees(states)
