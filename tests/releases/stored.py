"""Reading what `record.py` has stored. Never rewrite any of it."""

import io
import lzma
from functools import cache
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_equal

RELEASES = {
    path.parent.name: path.parent for path in sorted(Path(__file__).parent.glob("*/names.txt"))
}


def loaded(content):
    return torch.load(io.BytesIO(content), weights_only=False)


@cache
def stored(release):
    return loaded(lzma.decompress((RELEASES[release] / "stored.pt.xz").read_bytes()))


def each_stored(kind, releases=RELEASES):
    """Run a test with each `case` of this kind, by default from every release."""
    slow = pytest.mark.exhaustive
    cases = [
        pytest.param(case, id=f"{release}-{name}", marks=slow if "compiled" in name else ())
        for release in releases
        for name, case in stored(release)[kind].items()
    ]
    return pytest.mark.parametrize("case", cases)


def built(case):
    """The case's filter or model, made anew by the expression that the release made it with."""
    return eval(case["source"], {"mbf": mbf, "torch": torch})


def assert_same(found, wanted, name, tolerance=1e-7):
    """Equal up to rounding in float64, with NaN in the same places."""
    assert found is not None, f"{name} has gone"
    assert (found.dtype, found.shape) == (wanted.dtype, wanted.shape), name
    assert torch.equal(found.isnan(), wanted.isnan()), name
    try:
        assert_equal(found.nan_to_num(), wanted.nan_to_num(), tolerance)
    except AssertionError as error:
        raise AssertionError(f"{name}: {error}") from None


def assert_holds(result, fields, tolerance=1e-7):
    """The result has each of the stored fields, where `node/name` is that of a node's belief."""
    assert fields
    for path, wanted in fields.items():
        node, _, name = path.rpartition("/")
        assert_same(getattr(result.nodes[node] if node else result, name), wanted, path, tolerance)
