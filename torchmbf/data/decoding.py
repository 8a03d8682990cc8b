"""From the bytes of a text file to UTF-8 with one kind of line end."""

import codecs
from pathlib import Path

from torchmbf.data.errors import DataError, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0": "a MATLAB file",
    b"MATLAB 7.3": "a MATLAB file",
    b"\x93NUMPY": "a single NumPy array",
}


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Read a text file in the encoding that it marks, else in `encoding`, else as UTF-8.

    A code page is never guessed. Bytes that are not UTF-8 become U+FFFD, which does no harm in
    a title or an unused column and is refused wherever the text counts.
    """
    data = path.read_bytes()
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise DataError(f"{path}: this is {kind}; save the table as CSV, Parquet or .npz")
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
