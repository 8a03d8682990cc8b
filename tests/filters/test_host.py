"""A filter works under the host's settings, and leaves them as it found them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.distributions import Distribution, Normal
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.checks import assert_same_result, seeded
from tests.support.filters import ALL, build, each, run
from tests.support.models import Coupled, custom, measurements

BACKENDS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
WAYS = {
    "overall": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "flag": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "by backend": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "inherited": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def _default_precision_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, *BACKENDS):
        backend.fp32_precision = "none"


def precision_settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    return [overall, *(backend.fp32_precision for backend in BACKENDS)]


class ShortProducts(TorchDispatchMode):
    """Cuts the factors of a product to TF32's 10 bits whenever CUDA would."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        product = operation.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm")
        if product and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [(x.view(torch.int32) & -8192).view(x.dtype) for x in args]
        return operation(*args, **(kwargs or {}))


@each(ALL)
@torch.no_grad()
def test_tf32_does_not_reach_a_filter(name):
    matrix = torch.tensor([[0.9, 0.1], [0.2, 0.7]])
    moments = [500.0, 300.0], [1.0] * 2, [1.0] * 2, [1.0] * 2
    model = custom(*[lambda x, step: x @ matrix] * 2, *moments, linear=[1]).float()
    y = measurements(model, steps=2)
    with ShortProducts():  # No call is fused under it, so both round alike.
        expected, exact = run(name, model, y), matrix @ matrix
    WAYS["overall"]()
    with ShortProducts():
        assert not torch.equal(matrix @ matrix, exact)
        assert_same_result(run(name, model, y), expected, 0)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_the_precision_is_restored_however_it_was_set_and_after_an_error(way):
    inside = []

    def observe(x, step):
        inside.append(precision_settings())
        raise KeyError

    ukf = build("UKF", custom(lambda x, step: x, observe, [0.0], [1.0], [1.0], [1.0]))
    way()
    before = precision_settings()
    with pytest.raises(KeyError):
        ukf(torch.zeros(1, 1, 1))
    assert inside[-1] == ["highest", "ieee", "ieee"]
    assert precision_settings() == before


@pytest.mark.exhaustive
def test_calls_that_overlap_in_threads_leave_the_process_as_it_was():
    """The first call ends while the second is under way, which is when a saved value is stale."""
    entered, finished, seen = [threading.Event(), threading.Event()], threading.Event(), []

    def call(number):
        def likelihood(self, x, step):
            entered[number].set()
            assert (finished if number else entered[1]).wait(30)
            seen.append((Distribution._validate_args, BACKENDS[0].fp32_precision))
            return Normal(x, 1.0)

        moments = [0.0], [1.0], [1.0], [1.0]
        model = custom(lambda x, step: x, None, *moments, {"likelihood": likelihood})
        assert number == 0 or entered[0].wait(30)
        build("BootstrapPF", model, 4)(torch.zeros(1, 2, 1))
        finished.set()

    WAYS["overall"]()
    before = Distribution._validate_args, precision_settings()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(call, range(2)))
    assert set(seen) == {(False, "ieee")}
    assert (Distribution._validate_args, precision_settings()) == before


def test_a_thread_pool_gets_the_same_results_and_keeps_its_thread_counts():
    y, before = measurements(Coupled(), steps=2), torch.get_num_threads()
    filters = [build(name, Coupled()) for name in ALL]

    def call(chosen):
        return chosen(y, generator=seeded()), torch.get_num_threads()

    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(3) as pool:
            results, counts = zip(*pool.map(call, filters), strict=True)
        assert {*counts, torch.get_num_threads()} == {2}
    finally:
        torch.set_num_threads(before)
    for chosen, result in zip(filters, results, strict=True):
        assert_same_result(result, call(chosen)[0])
