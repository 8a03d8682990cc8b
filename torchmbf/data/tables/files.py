"""Which files a request means, and which reader each one takes."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path

from torchmbf.data.errors import DataError, listed
from torchmbf.data.tables.binary import read_npz, read_parquet
from torchmbf.data.tables.decoding import read_bytes, refuse_log_format, to_utf8
from torchmbf.data.tables.delimited import read_delimited
from torchmbf.data.tables.gpx import read_gpx
from torchmbf.data.tables.matlab import read_mat
from torchmbf.data.tables.options import FileOptions
from torchmbf.data.tables.table import Table
from torchmbf.data.tables.workbooks import read_workbook

MAX_FILE_BYTES = 4 * 2**30
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".parquet", ".pq", ".npz")
# These often lie beside the tables, as notes or copies, so a folder yields them only if it must.
_OTHER_SUFFIXES = (".gz", ".xlsx", ".xlsm", ".mat", ".gpx")


def list_files(
    paths: Sequence[str | os.PathLike[str]], exclude: Sequence[str], notes: list[str]
) -> list[Path]:
    """Replace each folder by the tables directly in it, with run_2 before run_10."""
    files = []
    for path in (Path(path).expanduser() for path in paths):
        try:
            files += _tables_in(path, exclude, notes) if path.is_dir() else [path]
        except OSError as error:
            raise DataError(f"{path}: cannot be read: {error.strerror}") from None
    if not files:
        raise DataError("no path was given; name a file or a folder")
    seen = set()
    for path in files:
        if (real := os.path.realpath(path)) in seen:
            raise DataError(f"{path}: this file is given twice")
        seen.add(real)
    return files


def name_files(files: Sequence[Path]) -> list[str]:
    """Name each file by its stem, or by as much of its path as tells the files apart."""
    stems = [_uncompressed(path).stem for path in files]
    if len(set(stems)) < len(stems):
        common = os.path.commonpath([os.path.abspath(path) for path in files])
        stems = [Path(os.path.relpath(path, common)).as_posix() for path in files]
    # Under an ASCII locale Python hands over the other bytes of a file name as surrogates.
    return [stem.encode(errors="surrogateescape").decode(errors="replace") for stem in stems]


def load_table(
    path: Path,
    file_options: FileOptions,
    expected: Collection[str],
    blocks: Mapping[str, Sequence[str]],
) -> Table:
    """Read one file. `expected` is for `find_header`, and `blocks` for `read_npz`."""
    try:
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise DataError(
                f"{path}: {size / 2**30:.1f} GiB is over the limit of "
                f"{MAX_FILE_BYTES // 2**30} GiB for one file; split it"
            )
        if not path.is_file():
            raise DataError(f"{path}: this is not a regular file")
        return _read(path, file_options, expected, blocks)
    except FileNotFoundError:
        start = "" if path.is_absolute() else f" (looking from {Path.cwd()})"
        raise DataError(f"{path}: no such file or folder{start}") from None
    except OSError as error:
        raise DataError(f"{path}: cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise DataError(f"{path}: this file does not fit in memory; split it") from None


def _read(
    path: Path,
    file_options: FileOptions,
    expected: Collection[str],
    blocks: Mapping[str, Sequence[str]],
) -> Table:
    suffix = path.suffix.lower()
    if suffix in (".parquet", ".pq"):
        return read_parquet(path).renamed(file_options.column_names)
    if suffix == ".npz":
        return read_npz(path, blocks, file_options.column_names)
    if suffix == ".mat":
        return read_mat(path, blocks, file_options.column_names, MAX_FILE_BYTES)
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, file_options, expected, MAX_FILE_BYTES)
    if _uncompressed(path).suffix.lower() == ".gpx":
        return read_gpx(path, read_bytes(path, MAX_FILE_BYTES))
    return read_delimited(path, _text(path, file_options), expected, file_options.column_names)


def _text(path: Path, file_options: FileOptions) -> bytes:
    data = read_bytes(path, MAX_FILE_BYTES)
    if not file_options.column_names:  # With them, NMEA sentences of one kind are a table.
        refuse_log_format(path, data)
    return to_utf8(path, data, file_options.encoding)


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _tables_in(folder: Path, exclude: Sequence[str], notes: list[str]) -> list[Path]:
    files = [
        path
        for path in folder.iterdir()
        if not path.name.startswith((".", "~$"))
        and not path.is_dir()
        and not any(path.name == pattern or fnmatch(path.name, pattern) for pattern in exclude)
    ]
    tables = [path for path in files if path.suffix.lower() in _SUFFIXES]
    others = [path for path in files if path.suffix.lower() in _OTHER_SUFFIXES]
    if tables and others:
        names = listed(sorted(path.name for path in others))
        notes.append(f"{folder}: left out {names}; to read them too, give a list of files")
    tables = tables or others
    if not tables:
        raise DataError(
            f"{folder}: this folder holds no table ({', '.join(_SUFFIXES + _OTHER_SUFFIXES)})"
        )
    return sorted(tables, key=lambda path: (natural_order(path.name), path.name))


def natural_order(name: str) -> str:
    """Return a sort key under which the numbers in names compare by value."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())
