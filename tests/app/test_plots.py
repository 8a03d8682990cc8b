"""Charts stay readable whatever the numbers."""

import math
from collections import deque
from unittest.mock import Mock

import pytest
import torch

import torchmbf as mbf
from torchmbf.app.plots import canvas, comparisons, curves, estimates


def off_scale(axes):
    return [part for part in [*axes.lines, *axes.patches] if part.get_gid() == "off scale"]


def axes_of(charts):
    return {name: figure.axes[0] for name, figure in charts}


def test_the_default_comparison_is_bars_from_zero_with_rmse_and_time_first():
    rows = [
        {"filter": name, "rmse": 9.0, "rmse_position": error, "seconds": seconds, "nees": nees}
        for name, error, seconds, nees in [("a", 1, 0.5, 1), ("b", 2, 1, 3), ("c", 3, 2, 1e32)]
    ]
    drawn = axes_of(comparisons.charts(rows, ["filter"], None))
    assert list(drawn) == ["rmse_position", "seconds", "nees"]
    assert {(axes.get_xscale(), axes.get_xlim()[0]) for axes in drawn.values()} == {("linear", 0)}
    assert [bar.get_width() for bar in drawn["rmse_position"].patches] == [1, 2, 3]
    assert drawn["nees"].get_xlim()[1] < 10
    assert len(off_scale(drawn["nees"])) == 1
    assert drawn["nees"].texts[-1].get_text() == "» 1e+32"


def test_a_line_marks_the_job_that_is_off_the_scale():
    rows = [{"seed": str(seed), "rmse": error} for seed, error in enumerate([1, 2, 1e20])]
    axes = axes_of(comparisons.charts(rows, ["seed"], None))["rmse"]
    (marks,) = off_scale(axes)
    assert marks.get_xydata().tolist() == [[2, axes.get_ylim()[1]]]
    assert axes.get_ylim()[1] < 3


def test_a_grid_caps_nees_and_leaves_out_skipped_jobs():
    jobs = [("s", "a", 1.5), ("s", "b", 1e32), ("t", "a", 20.0)]
    rows = [dict(zip(["scenario", "filter", "nees_kept"], job, strict=True)) for job in jobs]
    axes = axes_of(comparisons.charts(rows, ["scenario", "filter"], "robustness"))["nees_kept"]
    cells = {text.get_position(): text.get_text() for text in axes.texts}
    assert cells == {(0, 0): "1.5", (1, 0): "20", (0, 1): "> 1,000"}


@pytest.mark.parametrize("extreme", [1e30, math.inf])
def test_curves_mark_the_steps_that_are_off_the_scale(extreme):
    curve = torch.tensor([1, 2, extreme, 1], dtype=torch.float64)
    drawn = axes_of(curves.consistency("", {"nees": curve}, {"nees": torch.full((4,), 40)}))
    drawn |= axes_of(curves.errors("", mbf.models.DampedAgent(), {"rmse_position": curve}))
    assert list(drawn) == ["nees", "position"]
    for axes in drawn.values():
        assert axes.get_ylim()[1] < 3
        assert off_scale(axes)[0].get_xdata().tolist() == [2]


@pytest.mark.parametrize("has_truth", [True, False])
def test_an_estimate_that_runs_away_leaves_the_rest_in_view(has_truth):
    truth = torch.linspace(0, 1, 50)[:, None].expand(50, 4)
    mean = truth.index_fill(0, torch.tensor(49), 1e30)
    example = estimates.Example("run", mean, 0.01 * mean, truth if has_truth else None, None)
    for axes in axes_of(estimates.charts("", mbf.models.DampedAgent(), example)).values():
        low, high = axes.get_ylim()
        assert -1 < low < 0
        assert 0.97 < high < 2
        assert len(off_scale(axes)[0].get_xdata()) == 1


def test_a_chart_shows_nothing_of_the_one_drawn_before_it(monkeypatch):
    steps = torch.arange(9, dtype=torch.float64)
    shown = {"nees": 1 + 1e9 * (steps == 4), "nis": 2**steps, "coverage": 1 / (1 + steps[:3])}
    shown["ess"] = 1e7 + steps
    counts = dict.fromkeys(shown, torch.full((9,), 40))

    def pixels():
        images = canvas.publish(curves.consistency("a run", shown, counts), Mock(), "tag")
        return [image.tobytes() for image in images.values()]

    reusing = pixels()
    assert canvas._spare
    monkeypatch.setattr(canvas, "_spare", deque(maxlen=0))
    assert pixels() == reusing
