import subprocess
import sys

import pytest

import torchmbf as mbf
from torchmbf.metrics import flops


def test_the_counts_on_the_agent_are_the_papers():
    model = mbf.models.DampedAgent()
    counts = [flops(kind(model)) for kind in (mbf.EKF, mbf.RBPF, mbf.DBF, mbf.SDBF)]
    assert counts == pytest.approx([570, 30466.7, 21746.7, 21042.7], abs=0.05)
    assert round(counts[2] / counts[1], 2) == 0.71
    # Of 21,746.7, only 2·3·16 + 4·9·4 + 16·64/3 lie outside the iterations.
    assert flops(mbf.DBF(model, iterations=2)) == pytest.approx(2 * 21746.67 - 581.33, abs=0.05)


def test_mpf_counts_each_block():
    # Five blocks of four entries, 100 particles and 33 draws each, 25 sensors.
    expected = 5 * (2 * 100 * 33 * 25**3 / 3 + 100 * 4**3 / 3)
    assert flops(mbf.MPF(mbf.models.SensorNetwork(5), 500)) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [mbf.UKF, mbf.BootstrapPF, mbf.MBFA, mbf.AdaptiveDBF])
def test_a_filter_without_a_formula_has_no_count(kind):
    assert flops(kind(mbf.models.DampedAgent())) is None


def test_importing_the_metrics_loads_no_application_library():
    heavy = {"hydra", "lightning", "tensorboard", "matplotlib", "polars", "scipy"}
    code = f"import sys, torchmbf.metrics; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
