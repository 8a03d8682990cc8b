"""The library and the command on a `cuda` device that lies in host memory."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.support import gpu


@pytest.mark.exhaustive
@pytest.mark.skipif(torch.version.cuda is not None, reason="it needs torch's CPU build")
@pytest.mark.usefixtures("stand_in_library")
def test_the_defaults_on_a_fake_device(tmp_path):
    gpu.build_device(tmp_path)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "tests.support.fake_gpu", "-m", "cuda"]
    command += [f"--basetemp={tmp_path / 'work'}", "tests/cuda/test_defaults.py"]
    settings = {name: x for name, x in os.environ.items() if not name.startswith("PYTEST")}
    done = subprocess.run(
        command,
        env=settings | {"FAKE_GPU": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-2000:]
    assert "skipped" not in done.stdout
