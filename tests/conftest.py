import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.support.fused import fuse_everything

torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def kernel_cache(request, tmp_path_factory):
    """A cache that all workers share, in place of the user's. It starts empty unless named."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels"
    if kept := request.config.getoption("--kernels"):
        folder = request.config.invocation_params.dir / kept
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHMBF_CACHE", str(folder))
        yield


def pytest_addoption(parser):
    parser.addoption("--fused", action="store_true", help="compile every filter, which is slow")
    parser.addoption("--kernels", metavar="FOLDER", help="keep the kernels there for later runs")


def pytest_configure(config):
    config.addinivalue_line("markers", "in_torch: --fused leaves its engine alone")


@pytest.fixture(autouse=True)
def engine(request, monkeypatch):
    if request.config.getoption("--fused") and not request.node.get_closest_marker("in_torch"):
        fuse_everything(monkeypatch)


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if item.get_closest_marker("cuda"):
                item.add_marker(pytest.mark.skip(reason="torch finds no CUDA device"))


def pytest_collection_finish():
    """Collections would otherwise scan torch and every test again and again."""
    gc.freeze()
    gc.set_threshold(50_000)
