"""What an export writes, what it refuses, and how its example program reads its input."""

import re
import subprocess

import pytest
import torch

import torchmbf as mbf
from tests.support import exported
from tests.support.checks import assert_equal, doubles, seeded
from tests.support.models import custom


def walk(transition=lambda x, step: x, observe=lambda x, step: x, size=1, **options):
    ones = [1.0] * size
    return custom(transition, observe, [0.5] * size, ones, ones, ones, **options)


def defined(folder, name):
    return int(re.search(rf"FILTER_{name} (\d+)", (folder / "filter.h").read_text())[1])


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """Its lines hold two measurements, an interval and a control."""
    folder, table = tmp_path_factory.mktemp("driven"), doubles([1.0, 2.0, -1.0])
    model = walk(lambda x, step: x + step.dt * table[step.control[..., :1].long()].log(), size=2)
    mbf.EKF(model).export(folder)
    return exported.build(folder, *exported.SANITIZERS)


@pytest.mark.parametrize(
    "text",
    [
        b"1,nan,0.5,1\n2,3,1,0",
        b"\xef\xbb\xbf1,,0.5,1\r\n2,3,1,0\r\n\r\n",
        b" 1.0 ,\tNaN, 5e-1 ,+1\r2,3,1,0\r",
    ],
)
def test_lines_may_be_written_in_any_usual_way(driven, text):
    expected = exported.printed(driven, "1,,0.5,1\n2,3,1,0\n")
    assert expected[0].tolist() == pytest.approx([0.75, 0.5])
    assert torch.equal(exported.printed(driven, text), expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2,1", "line 2: expected 4 fields, but found 3 (measurements: 2, interval: 1, contr"),
        ("1,2,1,0,7", "line 2: expected 4 fields, but found 5"),
        ("1,east,1,0", "line 2, field 2: not a number"),
        ("1;2;1;0", "line 2, field 1: not a number"),
        ("1\0,2,1,0", "line 2, field 1: not a number"),
        ("1" * 600, "line 2, field 1: too long"),
        ("1e999,2,1,0", "line 2: a measurement is infinite"),
        ("1,2,-1,0", "line 2: the interval must be"),
        ("1,2,,0", "line 2: the interval must be"),
        ("1,2,1,", "line 2: a control is missing"),
        ("1,2,1,3", "line 2: a check in the model fails"),
        ("1,2,1,2\n1,2,1,0", "line 3: the filter has broken down"),
    ],
    ids=lambda text: ascii(text[:12]),
)
def test_a_bad_line_ends_the_program_and_is_named(driven, line, message):
    status, out, err = exported.run(driven, f"1,2,1,0\n{line}\n1,2,1,0\n")
    assert (status, len(out.splitlines())) == (1, 1 + line.count("\n"))
    assert err.startswith(message)


@pytest.mark.parametrize("words", [["-1"], ["seed"], ["9" * 30], ["1", "noon"], ["1", "2", "3"]])
def test_bad_arguments_are_answered_with_the_usage(driven, words):
    status, _, err = exported.run(driven, "", *words)
    assert (status, err[:6]) == (1, "usage:")


def test_a_blank_line_is_a_missing_measurement_if_there_is_only_one(tmp_path):
    filter = mbf.EKF(walk())
    filter.export(tmp_path)
    expected = filter(doubles([[[1], [torch.nan], [3]]])).mean[0]
    assert_equal(exported.printed(exported.build(tmp_path), "1\n\n3\n"), expected)


def test_it_holds_no_global_state_and_calls_only_libm(tmp_path):
    mbf.BootstrapPF(mbf.models.TerrainNavigation(), 20).export(tmp_path)
    subprocess.run(["gcc", "-std=c99", "-fno-stack-protector", "-c", "filter.c"], cwd=tmp_path)
    listing = subprocess.check_output(["nm", "-P", "filter.o"], cwd=tmp_path, text=True)
    kinds = dict(line.split()[:2] for line in listing.splitlines())
    assert set(kinds.values()) <= set("tTrU")
    assert all(name.startswith("filter_") for name, kind in kinds.items() if kind == "T")
    called = {name.removesuffix("f") for name, kind in kinds.items() if kind == "U"}
    assert called <= {"memcpy", "memset", "sqrt", "log", "exp", "sin", "cos", "rint", "fabs"}


def test_two_filters_link_into_one_program_and_the_header_suits_cpp(tmp_path):
    for name in ("left", "right"):
        mbf.EKF(walk()).export(tmp_path, name=name)
    exported.build(tmp_path, sources=("main.c", "left.c", "right.c"))
    (tmp_path / "both.cpp").write_text('#include "left.h"\n#include "right.h"\n')
    subprocess.run(["g++", "-Wall", "-Werror", "-c", "both.cpp"], cwd=tmp_path, check=True)


def test_fast_math_is_refused_since_it_would_lose_missing_entries(tmp_path):
    mbf.EKF(walk()).export(tmp_path)
    with pytest.raises(AssertionError, match="NAN marks a missing measurement"):
        exported.build(tmp_path, "-ffast-math")
    with pytest.raises(AssertionError, match="rely on IEEE arithmetic"):
        exported.build(tmp_path, "-funsafe-math-optimizations")


def test_names_and_units_are_inert_text(tmp_path):
    names = ["*/ int x; /*", "a\n#error", "b\\", "c??/", "\u202ed\0\ud800", "$name %s", "/*/"]
    model = walk(size=7, state_names=names, observation_names=names, state_units=["µm/s"] * 7)
    type(model).__name__ = "*/ Model"
    mbf.EKF(model).export(tmp_path / "odd")
    mbf.EKF(walk(size=7)).export(tmp_path / "plain")
    assert '[5] "$name %s" in "µm/s"' in (tmp_path / "odd/filter.h").read_text("utf-8")
    command = ["gcc", *exported.STRICT, "-E", "-P", "filter.c", "main.c"]
    odd, plain = (subprocess.check_output(command, cwd=tmp_path / n) for n in ("odd", "plain"))
    assert odd.split() == plain.split()


def test_only_an_unedited_export_is_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    mbf.EKF(walk()).export(tmp_path)
    paths = mbf.EKF(walk(size=2)).export(tmp_path)
    assert [path.name for path in paths] == ["filter.h", "filter.c", "main.c"]
    edited = paths[2].read_text() + "/* mine */\n"
    paths[2].write_text(edited)
    with pytest.raises(FileExistsError, match=r"holds main\.c"):
        mbf.EKF(walk()).export(tmp_path)
    assert (defined(tmp_path, "STATES"), paths[2].read_text()) == (2, edited)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    with pytest.raises(NotADirectoryError, match="is a file"):
        mbf.EKF(walk()).export(tmp_path / "notes.txt")


def test_a_link_is_not_written_through(tmp_path):
    (tmp_path / "filter.c").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(FileExistsError, match=r"filter\.c"):
        mbf.EKF(walk()).export(tmp_path)
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize(
    ("transition", "reason"),
    [
        (lambda x, step: torch.special.bessel_j0(x), "operation special_bessel_j0 .* test_files"),
        (lambda x, step: x * float(step.dt.max()), "value is read into Python"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(transition, reason, tmp_path):
    with pytest.raises(ValueError, match=f"UKF cannot be exported, because .*{reason}"):
        mbf.UKF(walk(transition)).export(tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    "options", [{"name": "../up"}, {"name": "2d"}, {"name": "main"}, {"controls": -1}], ids=str
)
def test_a_bad_argument_is_named(options, tmp_path):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        mbf.EKF(walk()).export(tmp_path, **options)


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (mbf.models.OdometryRobot([[0, 0], [1, 1]]), {}, [1, 2, 0]),
        (mbf.models.GpsTracking(), {}, [1, 0, 0]),
        (mbf.models.GpsTracking(), {"controls": 5, "covariates": 1}, [1, 5, 1]),
        (walk(lambda x, step: x + step.control, size=3), {}, [0, 3, 0]),
        (walk(observe=lambda x, step: x * step.covariates[..., 1] + step.time), {}, [1, 0, 2]),
    ],
)
def test_a_line_holds_what_the_model_needs(model, options, expected, tmp_path):
    mbf.EKF(model).export(tmp_path, **options)
    assert [defined(tmp_path, name) for name in ("USES_DT", "CONTROLS", "COVARIATES")] == expected


def test_a_number_of_controls_that_does_not_fit_gets_the_models_own_error(tmp_path):
    with pytest.raises(ValueError, match="needs two controls"):
        mbf.EKF(mbf.models.OdometryRobot([[0, 0], [1, 1]])).export(tmp_path, controls=3)


def test_exporting_is_repeatable_and_draws_no_random_number(tmp_path):
    filter, before = mbf.BootstrapPF(walk(), 20), torch.get_rng_state()
    first = [path.read_text() for path in filter.export(tmp_path, keep=["particles", "nis"])]
    assert torch.equal(torch.get_rng_state(), before)
    assert "double particles[20 * 1];" in first[0]
    filter(torch.zeros(2, 3, 1), generator=seeded())
    assert [p.read_text() for p in filter.export(tmp_path, keep=["particles", "nis"])] == first


def test_the_normal_quantile_is_torchs_far_into_its_tails(tmp_path):
    model = walk(lambda x, step: 0 * x + torch.special.ndtri(step.control))
    mbf.EKF(model).export(tmp_path)
    shares = doubles([1e-300, 1e-16, 1e-3, 0.2, 0.5, 0.6, 1 - 1e-12, 0.5]).view(1, -1, 1)
    found = exported.printed(exported.build(tmp_path), exported.lines(shares * torch.nan, shares))
    assert_equal(found[1:], torch.special.ndtri(shares[0, :-1]), 1e-15)
