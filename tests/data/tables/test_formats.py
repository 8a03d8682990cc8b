"""Every format gives what the plain table gives, and none unpacks without bound."""

import datetime
import gzip
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import torch
from scipy.io import savemat

from torchmbf.data import DataError, read_tables
from torchmbf.data.tables import files

ROWS = [[0.5, 1.234, -3], [1.25, None, 4], [2, 1e-7, 5]]
TEXT = "time,a,b\n0.5,1.234,-3\n1.25,,4\n2,1e-7,5\n"
MATRIX = np.array(ROWS, dtype=float)
COLUMNS = dict(zip(["time", "a", "b"], MATRIX.T, strict=True))
NAMES = list(COLUMNS)


def read(path, **options):
    return read_tables(path, observation_size=2, observation_names=["a", "b"], **options)


def assert_plain(run):
    found = torch.cat([run.times[0, :, None], run.observations[0]], 1)
    np.testing.assert_array_equal(found.numpy(), MATRIX)
    assert run.run_names == ("track",)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_gzip(save):
    path = save(gzip.compress(TEXT.encode()), "track.csv.gz")
    assert_plain(read(path))
    assert_plain(read(path.parent))
    assert "left out 'track.csv.gz'" in read(save(TEXT).parent).notes[0]


def test_a_workbook_with_a_title_and_several_sheets(tmp_path):
    dated = [["when", "a", "b"], *([datetime.datetime(2023, 1, 2, h), 1, 2] for h in (0, 2))]
    path = workbook(
        tmp_path / "track.xlsx", about=[["Notes"]], log=[["A title"], [], NAMES, *ROWS], dated=dated
    )
    assert_plain(read(path))
    assert "set sheet for 'about', 'dated'" in read(path).notes[-1]
    assert read(path, sheet="dated").times.tolist() == [[0, 7200]]
    with pytest.raises(DataError, match="no sheet 'x' among 'about', 'log', 'dated'"):
        read(path, sheet="x")
    assert_plain(read(workbook(path, log=ROWS), column_names=NAMES))
    with pytest.raises(DataError, match="date without its format"):
        read(workbook(path, log=[NAMES, [45000.5, 1, 2]]))


def test_a_missing_extra_is_named(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match="extra `excel`"):
        read(save(b"", "track.xlsx"))


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("variables", "options"),
    [
        (COLUMNS | {"rate": 4.0}, {}),
        ({"log": COLUMNS}, {}),
        ({"times": MATRIX[:, :1], "observations": MATRIX[:, 1:]}, {}),
        ({"m": MATRIX}, {"column_names": NAMES}),
        (
            {
                "time": MATRIX[:, 0].repeat(2),
                "sensor": np.array(["a", "b"] * 3, dtype=object),
                "value": MATRIX[:, 1:].ravel(),
            },
            {},
        ),
    ],
)
def test_matlab(tmp_path, variables, options, packed):
    savemat(tmp_path / "track.mat", variables, do_compression=packed)
    assert_plain(read(tmp_path / "track.mat", **options))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TEXT.partition("\n")[2], {"column_names": NAMES}),
        ("Recorded 2023\nA B C D\n0.5 1.234 -3\n1.25 nan 4\n2 1e-7 5\n", {"column_names": NAMES}),
        ("# Two gauges of mine\n# Time [s]   a [V]   b [V]\n.5 1.234 -3\n1.25 - 4\n2 1e-7 5", {}),
        ("Title\t\t\n# time   a   b\n.5\t1.234\t-3\n1.25\t-\t4\n2\t1e-7\t5", {}),
        ("time (s) a (V) b (V)\n.5 1.234 -3\n1.25 - 4\n2 1e-7 5", {}),
    ],
)
def test_headers_that_are_absent_or_hold_spaces(save, text, options):
    assert_plain(read(save(text), **options))


def test_errors_name_the_option_for_a_header(save):
    with pytest.raises(DataError, match=r"no header.*column_names"):
        read(save("1 2 3\n4 5 6\n"))
    with pytest.raises(DataError, match="no row of the 2 values that column_names"):
        read(save("1 2 3\n4 5 6\n"), column_names=["a", "b"])


@pytest.mark.parametrize("suffix", ["csv.gz", "xlsx", "mat", "gpx"])
def test_a_damaged_file_is_refused(save, tmp_path, suffix):
    savemat(tmp_path / "whole.mat", COLUMNS)
    whole = {
        "csv.gz": gzip.compress(TEXT.encode()),
        "xlsx": workbook(tmp_path / "whole.xlsx", log=ROWS).read_bytes(),
        "mat": (tmp_path / "whole.mat").read_bytes(),
        "gpx": b"<gpx><trk><trkseg><trkpt lat='1' lon='2'/></trkseg></trk></gpx>",
    }
    with pytest.raises(DataError, match="not a readable"):
        read(save(whole[suffix][:-12], f"track.{suffix}"))


def test_small_files_do_not_unpack_past_the_limit(save, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10**5)
    savemat(tmp_path / "a.mat", {"a": np.zeros(10**5)}, do_compression=True)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(10**6))
    for path in (
        tmp_path / "a.mat",
        tmp_path / "a.xlsx",
        save(gzip.compress(bytes(10**6)), "a.gz"),
    ):
        with pytest.raises(DataError, match="unpacks to over the limit"):
            read(path)


def test_a_cell_array_that_overstates_its_size_is_refused(save, tmp_path):
    savemat(tmp_path / "a.mat", {"log": {"a": np.array(["x"] * 7, dtype=object)}})
    honest, claimed = (struct.pack("<4I", 5, 8, 1, count) for count in (7, 10**6))
    with pytest.raises(DataError, match="claims 1,000,000 cells"):
        read(save((tmp_path / "a.mat").read_bytes().replace(honest, claimed), "b.mat"))


def test_xml_entities_are_refused(save):
    with pytest.raises(DataError, match="DOCTYPE"):
        read(save('<!DOCTYPE gpx [<!ENTITY a "aaaa">]><gpx>&a;&a;</gpx>', "a.gpx"))
