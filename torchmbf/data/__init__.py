"""Files in and out: recorded tables, tables of sensors, and estimates."""

from torchmbf.data.atomic import write_atomically
from torchmbf.data.errors import DataError
from torchmbf.data.estimates import write_estimates
from torchmbf.data.memory import available_memory
from torchmbf.data.recordings import Recordings, read_tables
from torchmbf.data.sensors import read_sensors

__all__ = [
    "DataError",
    "Recordings",
    "available_memory",
    "read_sensors",
    "read_tables",
    "write_atomically",
    "write_estimates",
]
