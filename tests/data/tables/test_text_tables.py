"""A table as people save it reads like a clean one, or is refused by row and column."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from torchmbf.data import DataError, read_tables

CLEAN = "time,a,b,true_x\n0.0,-87,1.5,3\n0.5,,2.25,4\n1.25,-70,1200,\n"
BODY = CLEAN.split("\n", 1)[1]
SEMICOLONS = CLEAN.replace(",", ";")
VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in a title": ("Büro\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "savetxt": "# time a b true_x\n0.0  -87 1.5 3\n 0.5 nan 2.25 4\n1.25 -70 1.2e3 nan\n",
    "spaces": CLEAN.replace(",", " , "),
    "space before quotes": CLEAN.replace(",-87", ', "-87"'),
    "header spelling": "Time (s),A [dBm], b,True X\n" + BODY,
    "title": 'sep=,\n"Walk\n3",,,\nTime,12:00\n\n' + CLEAN,
    "units": "time,a,b,true_x\ns,dBm,-,m\n" + BODY,
    "empty rows": CLEAN.replace("\n0.5", "\n\n  \n,,,\n0.5") + ",,,\n\n",
    "comments": "```csv\n" + CLEAN.replace("\n0.5", "\n# paused, 3, s, or, so\n0.5") + "```\n",
    "total": CLEAN + "Total,-157,1203.75,7\n",
    "trailing separator": "time,a,b,true_x\n" + BODY.replace("\n", ",\n"),
    "short row": CLEAN.replace("1200,", "1200"),
    "minus signs": CLEAN.replace("-87", "−87").replace("-70", "(70)"),
    "other columns": 'b,size,true_x,a,time\n1.5,5",3,-87,0\n2.25,6",4,,.5\n1200,,,-70,1.25',
    "unsorted": "time,a,b,true_x\n" + "\n".join(reversed(BODY.split())),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "#N/A", "null", "-", "#DIV/0!")},
}


def read(path, **options):
    options = {"observation_names": ["a", "b"], "state_names": ["v", "x"]} | options
    return read_tables(path, observation_size=2, **options)


@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_reads_like_the_clean_table(save, variant):
    recordings = read(save(VARIANTS[variant]))
    assert_array_equal(recordings.observations, [[[-87, 1.5], [nan, 2.25], [-70, 1200]]])
    assert recordings.times.tolist() == [[0, 0.5, 1.25]]
    assert_array_equal(recordings.states, [[[nan, 3], [nan, 4], [nan, nan]]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,a,b\n", "no rows"),
        ("1,2,3\n4,5,6\n", "no header"),
        (b"PK\x03\x04...", "Excel workbook"),
        ("time,a\n0,1\n", "no column 'b' among 'time', 'a'; set measurement_columns"),
        ("time,a,a,b\n0,1,2,3\n", "columns 2 and 3 are both called 'a'"),
        ("Title\ntime,a,b\n\n0,1,2\n1,2,low\n", "row 5, column 'b': 'low' is not a number"),
        ("time,a,b\n0,1,2\n1,inf,2\n", "row 3, column 'a': 'inf' is infinite; set valid_range"),
        ("time,a,b\n0,1,2\n,1,2\n", "row 3, column 'time': an empty cell"),
        ("time,a,b\n0,1,2\n1,1,2\n2,1,5,2\n3,1,2\n", "row 4: 4 cells under a header of 3"),
        ("time,a,b\n0,1,5,2\n1,1,5,2\n", "row 2: 4 cells under a header of 3"),
        ("time a b\n0 1 2\n1 2\n2 1 2\n", "row 3: 2 cells under a header of 3"),
        ('time,a,b\n0,1,2\n1,"2,3\n2,3,4\n', "row 3: a quotation mark"),
        ("time;a;b\n0;1,234;2\n", "row 2, column 'a': '1,234' may .* set decimal"),
        ("time;a;b\n0;1.234;2\n", "row 2, column 'a': '1.234' may .* set decimal"),
        ("time;a;b\n0;1.5;2,5\n", "row 2, column 'b': '2,5' is not a number.* decimal"),
        ("run,a,b\nBüro,1,2\n".encode("cp1252"), "row 2, column 'run'.* set encoding"),
    ],
)
def test_fault_is_named_in_one_line(save, content, message):
    with pytest.raises(DataError, match=f"track.csv.*{message}") as caught:
        read(save(content))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("decimal", "value"), [("comma", 1.234), ("point", 1234)])
def test_decimal_settles_a_doubtful_number(save, decimal, value):
    assert read(save("a;b\n1,234;2\n"), decimal=decimal).observations.tolist() == [[[value, 2]]]


def test_encoding_settles_a_code_page(save):
    path = save("run,a,b\nЗал,1,2\n".encode("cp1251"))
    assert read(path, encoding="cp1251").run_names == ("Зал",)


@pytest.mark.parametrize("content", ["flow rate\n1\n\n3\n\n", 'y\n1\n""\n3\n', "y\n1\nNA\n3"])
def test_without_times_an_empty_row_is_a_step(save, content):
    recordings = read_tables(save(content), observation_size=1)
    assert_array_equal(recordings.observations, [[[1], [nan], [3]]])
    assert "kept 1 row without readings" in recordings.notes[-1]


def test_one_column_of_decimal_commas(save):
    recordings = read_tables(save("y\n1,5\n2,25\n"), observation_size=1)
    assert recordings.observations.tolist() == [[[1.5], [2.25]]]


def test_numbers_may_name_columns(save):
    recordings = read(save("time,2,1\n0,5,6\n"), observation_names=["1", "2"])
    assert recordings.observations.tolist() == [[[6, 5]]]


def test_every_digit_is_kept(save):
    values = np.random.default_rng(0).normal(size=(300, 2)) * 1e-7
    path = save("a,b\n" + "\n".join(f"{a!r},{b!r}" for a, b in values.tolist()))
    assert_array_equal(read(path).observations[0], values)
