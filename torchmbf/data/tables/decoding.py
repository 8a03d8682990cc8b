"""From the bytes of a text file to UTF-8 with one kind of line end."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from torchmbf.data.errors import DataError, quoted
from torchmbf.data.memory import require_unpacked

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive; end its name in .xlsx, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "gzipped twice; unpack it",
    b"\x89HDF": "an HDF5 file; save the table as CSV, Parquet or .npz",
    b"MATLAB 5.0": "a MATLAB file; end its name in .mat",
    b"MATLAB 7.3": "a MATLAB file of version 7.3; save it with -v7, as a .mat file",
    b"\x93NUMPY": "a single NumPy array; save the table as CSV, Parquet or .npz",
    b"PAR1\x15": "a Parquet file; end its name in .parquet",
    b"<?xml": "XML; if it is a GPX track, end its name in .gpx",
}
_GPSBABEL = "gpsbabel -t -i {} -f FILE -o gpx -F track.gpx"
_LOG_FORMATS = {
    rb"<TrainingCenterDatabase\b": ("a TCX file", _GPSBABEL.format("gtrnctr")),
    rb"<kml\b": ("a KML file", _GPSBABEL.format("kml")),
    rb"(?s)\A[\x0c\x0e].{7}\.FIT": ("a FIT file", _GPSBABEL.format("garmin_fit")),
    rb"\A.*\n?\$G[A-Z]{4},.*\*[0-9A-F]{2}\s+\$[A-Z]": ("an NMEA log", _GPSBABEL.format("nmea")),
    rb"\A#ROSBAG V": ("a ROS bag", "rostopic echo -p -b FILE TOPIC > log.csv"),
    rb"\A\x89MCAP": (
        "an MCAP file",
        "ros2 bag play FILE & ros2 topic echo --csv TOPIC > log.csv",
    ),
    rb"\AULog\x01\x125": ("a ULog file", "ulog2csv FILE"),
}


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file, and unpack it if it is gzipped, as long as it stays within `limit` bytes."""
    require_unpacked(path, path.stat().st_size, limit)
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path.read_bytes()
    try:
        with gzip.open(path) as stream:
            # The size that a gzip file states cannot be trusted, so it is measured first.
            while stream.read(2**22):
                require_unpacked(path, stream.tell(), limit)
            stream.seek(0)
            return stream.read()
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise DataError(f"{path}: not a readable gzip file: {error}") from None


def refuse_log_format(path: Path, data: bytes) -> None:
    """Refuse the formats of receivers and robots that are no tables, and name their converters."""
    for pattern, (name, command) in _LOG_FORMATS.items():
        if re.search(pattern, data[:2048]):
            raise DataError(f"{path}: this is {name}; convert it, as with `{command}`")


def to_utf8(path: Path, data: bytes, encoding: str | None) -> bytes:
    """Read a file's text in the encoding that it marks, else in `encoding`, else as UTF-8.

    A code page is never guessed. Bytes that are not UTF-8 become U+FFFD, which does no harm in
    a title or an unused column and is refused wherever the text counts.
    """
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise DataError(f"{path}: this is {kind}")
    if data[257:262] == b"ustar":
        raise DataError(f"{path}: this is a tar archive; unpack it")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:256])
    if encoding is not None:
        data = _decode(path, data, encoding).encode()
    elif not data.isascii():
        data = data.decode(errors="replace").encode()
    return data.replace(b"\0", b"").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(path: Path, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise DataError(f"encoding={quoted(encoding)} is unknown; try cp1252 or utf-16") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise DataError(
            f"{path}, row {row}: the text is not {encoding}; set encoding to the right one"
        ) from None
