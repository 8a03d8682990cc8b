"""Times become seconds without losing a digit."""

import pytest

from torchmbf.data import DataError, read_tables

DAY = 86_400


@pytest.fixture
def read(save):
    def read_times(cells, header="time", **options):
        rows = "".join(f"{cell}\t1\n" for cell in cells)
        return read_tables(save(f"{header}\ty\n{rows}"), observation_size=1, **options)

    return read_times


@pytest.mark.parametrize(
    ("cells", "options", "seconds"),
    [
        (["5.5", "7"], {}, [5.5, 7]),
        (["5", "7"], {"time_unit": "min"}, [300, 420]),
        (["100", "556"], {"header": "Time [ms]"}, [0.1, 0.556]),
        (["100", "556"], {"header": "time_ms"}, [0.1, 0.556]),
        (["100", "556"], {"header": "elapsed_ms", "time_column": "elapsed_ms"}, [0.1, 0.556]),
        (["1700000000.1", "1700000000.100000001"], {}, [0, 1e-9]),
        (["1700000000,1", "1700000000,556"], {}, [0, 0.456]),
        (["1700000000100", "1700000000556"], {}, [0, 0.456]),
        (["1700000000000000001", "1700000000000000004"], {}, [0, 3e-9]),
        (["2024-02-28", "2024-03-01"], {}, [0, 2 * DAY]),
        (["1600-01-01", "2000-01-01"], {}, [0, 146_097 * DAY]),
        (["2024-01", "2024-02"], {}, [0, 31 * DAY]),
        (["2024-01-01T23:59:59.999999999", "2024-01-02 00:00"], {}, [0, 1e-9]),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+0200"], {}, [0, 60]),
        (["2024-03-31T12:00:00Z", "2024-03-31 08:31:00 -03:30"], {}, [0, 60]),
        (["1/2/2024 12:30 AM", "1/2/2024 12:30 PM"], {}, [0, DAY / 2]),
        (["12/01/2024", "13/01/2024"], {}, [0, DAY]),
        (["01.02.2024", "02.02.2024"], {}, [0, DAY]),
        (["31 Jan 2024", "1 February 2024"], {}, [0, DAY]),
        (["01/02/2024", "01/03/2024"], {"date_format": "%d/%m/%Y"}, [0, 29 * DAY]),
        (["20240131", "20240201"], {"date_format": "%Y%m%d"}, [0, DAY]),
        (["240131-101500.25", "240131-101501.5"], {"date_format": "%y%m%d-%H%M%S.%f"}, [0, 1.25]),
        (["95959500", "100000250"], {"date_format": "%H%M%S%3f"}, [0, 0.75]),
        (["135959750", "140000000"], {"date_format": "%H%M%S%f"}, [0, 0.25]),
        (["95959", "100001"], {"date_format": "%H%M%S"}, [0, 2]),
        (
            ["70324\t235959900", "80324\t100"],
            {"header": "date\ttime", "date_format": "%d%m%y %H%M%S%3f"},
            [0, 0.2],
        ),
        (["1700000000000000000", "1700000000005000000"], {"header": "%time"}, [0, 0.005]),
        (["3100000000000", "3100005000000"], {"time_unit": "ns"}, [0, 0.005]),
        (["1700000000000", "1700003600300"], {}, [0, 3600.3]),
        (["100000", "100100", "100200"], {}, [100_000, 100_100, 100_200]),
        (["2023-03-01", "2023-03-04"], {"header": "observed on"}, [0, 3 * DAY]),
        (["9:59:59.5", "10:00:01"], {}, [0, 1.5]),
        (["01:30", "02:00"], {"date_format": "%M:%S"}, [0, 30]),
        (["2024-01-01\t23:59:59", "2024-01-02\t00:00:01"], {"header": "Date\tTime"}, [0, 2]),
    ],
)
def test_times_become_seconds(read, cells, options, seconds):
    assert read(cells, **options).times.tolist() == [seconds]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2024", "01/03/2024"], {}, "row 3.*two ways; set date_format"),
        (["2024-02-28", "2024-02-30"], {}, "row 3.*'2024-02-30' is not"),
        (["13/01/2024", "14/01/24"], {}, "row 3.*not written like the first"),
        (["20240131", "20240201"], {}, "may be a date"),
        (["01:30", "02:00"], {}, "hours or minutes"),
        (["23:59:59", "00:00:01"], {}, "row 3.*midnight"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "row 3.*time zone"),
        (["135959750", "140000000"], {}, "may be a time of day; set date_format='%H%M%S%3f'"),
        (["95958", "95959", "100000"], {}, "may be a time of day"),
        (["235959", "000001"], {"date_format": "%H%M%S"}, "row 3.*midnight"),
        (["1\t1200", "2\t1201"], {"header": "date\ttime", "date_format": "%H%M"}, "another day"),
        (["3100000000000", "3100005000000"], {}, "5,000 s apart.*set time_unit"),
        (["400000000", "400020000"], {}, "20,000 s apart.*set time_unit"),
        (["50000000000000"], {}, "set time_unit"),
        (["1", "inf"], {}, "row 3.*where a time is needed"),
        (["1", "2"], {"header": "time (ticks)"}, "'ticks' is unknown; set time_unit"),
        (["1", "2"], {"time_unit": "weeks"}, "time_unit='weeks' is unknown"),
    ],
)
def test_doubtful_times_are_refused(read, cells, options, message):
    with pytest.raises(DataError, match=message):
        read(cells, **options)


def test_a_row_of_units_counts(save):
    recordings = read_tables(save("time,y\nms,V\n250,1\n"), observation_size=1)
    assert recordings.times.tolist() == [[0.25]]


def test_each_run_counts_from_its_own_start(read):
    recordings = read(["a\t1700000002", "b\t1800000000", "a\t1700000001"], header="run\ttime")
    assert recordings.times.tolist() == [[0, 1], [0, 0]]
    assert recordings.time_labels == (("1700000001", "1700000002"), ("1800000000",))
    assert "goes back in row 4" in recordings.notes[0]


def test_repeated_times_are_kept_and_noted(read):
    recordings = read(["0", "1", "1"])
    assert recordings.times.tolist() == [[0, 1, 1]]
    assert "1 repeated time as steps of length 0, first in row 4" in recordings.notes[0]
