"""The manual's filter runs in the command, as its page says."""

import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "own-filter.md").read_text(encoding="utf-8")


def test_it_runs_from_one_yaml_file(command, tmp_path):
    (tmp_path / "my_conf/filter").mkdir(parents=True)
    for language, path in (("python", "fading.py"), ("yaml", "my_conf/filter/fading.yaml")):
        (tmp_path / path).write_text(re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1])
    tiny = "data.runs=4 data.steps=5 diagnostics=false"
    own = command(f"--config-dir my_conf filter=fading filter.fading=1.0 {tiny}").metrics()
    assert own["rmse"] == pytest.approx(command(f"filter=ekf {tiny}").metrics()["rmse"])
