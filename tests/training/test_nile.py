"""The Nile's flow (G. W. Cobb, 1978), against the values that Durbin and Koopman publish."""

from pathlib import Path

import pytest

import torchmbf as mbf
from experiments.learning.nile import LocalLevel, fit_variances, read_flow

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "nile"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason=f"the Nile data are not in {FOLDER}")


def test_the_published_variances_give_the_published_likelihood():
    first, flow = read_flow(FOLDER)
    out = mbf.EKF(LocalLevel(first, 15099.0, 1469.1))(flow)
    assert out.log_likelihood.item() == pytest.approx(-632.545625, abs=1e-6)
    assert out.mean[0, -1].item() == pytest.approx(798.37029, abs=1e-5)
    assert out.cov[0, -1].item() == pytest.approx(4032.15794, abs=1e-5)


def test_a_fit_from_a_poor_start_reaches_them():
    fitted = fit_variances(*read_flow(FOLDER), observation_cov=1000.0, process_cov=10000.0)
    assert fitted == pytest.approx({"observation_cov": 15099, "process_cov": 1469.1}, rel=0.005)
