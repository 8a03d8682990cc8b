"""The table of sensors is read as tolerantly as the tracks."""

import pytest

from torchmbf.data import DataError, read_sensors


def test_columns_go_by_name(save):
    names, positions = read_sensors(save("Y (m);Name;X (m)\n2,5;01;1\n4;b;3\n".encode("utf-16")))
    assert names == ("01", "b")
    assert positions.tolist() == [[1, 2.5], [3, 4]]


def test_a_row_of_totals_is_no_sensor(save):
    with pytest.warns(UserWarning, match="row 4, a summary"):
        names, positions = read_sensors(save("sensor,x,y,z\na,1,2,3\nb,4,5,6\nTotal,5,7,9\n"))
    assert names == ("a", "b")
    assert positions.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sensor,x,y\na,1,\nb,1,2\n", "row 2, column 'y'.*coordinate"),
        ("sensor,x,y\na,1,2\na,3,4\n", "row 3.*second sensor"),
        ("sensor,x\na,1\n", "no column 'y'"),
        ("x,y\n1,2\n", "set name_column"),
    ],
)
def test_faults_are_named(save, content, message):
    with pytest.raises(DataError, match=message):
        read_sensors(save(content))
