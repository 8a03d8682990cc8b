import pytest
import torch

from tests.support import engines
from torchmbf.kernels.native import kernel


@pytest.fixture
def quick_builds(monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")


@pytest.fixture
def dtype(request, monkeypatch, tmp_path):
    """The type of one of `engines.cases`, with its engine selected."""
    engine, name = request.param.split()
    engines.select(engine, monkeypatch, tmp_path)
    return getattr(torch, name)


@pytest.fixture
def fused_steps(monkeypatch):
    """The length of each call to a kernel."""
    lengths, run = [], kernel.Kernel.run

    def counted(self, span, *given, **options):
        lengths.append(span.steps)
        run(self, span, *given, **options)

    monkeypatch.setattr(kernel.Kernel, "run", counted)
    return lengths
