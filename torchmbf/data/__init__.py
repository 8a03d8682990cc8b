"""Files in and out: recorded tables, tables of sensors, and estimates."""

from torchmbf.data.errors import DataError
from torchmbf.data.estimates import write_estimates
from torchmbf.data.recordings import Recordings, read_tables
from torchmbf.data.sensors import read_sensors

__all__ = [
    "DataError",
    "Recordings",
    "read_sensors",
    "read_tables",
    "write_estimates",
]
