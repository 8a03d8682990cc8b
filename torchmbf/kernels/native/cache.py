"""Built kernels on disk.

A kernel is one file, `<key>-<checksum>.so` or `.cuda`. It is built elsewhere in the folder and then
renamed, so no process ever sees half of one. One that does not match its checksum is deleted.
"""

import atexit
import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

_MOST_BYTES = 256 * 2**20
# A build folder this old belongs to a process that was killed.
_ABANDONED_SECONDS = 3600

_log = logging.getLogger("torchmbf")


def key(*facts: object) -> str:
    """The name of the kernel that follows from these facts, with this version of the generator."""
    return hashlib.sha256(repr((facts, _version())).encode()).hexdigest()[:32]


@cache
def _version() -> str:
    paths = [path for kind in ("*.py", "*.h") for path in Path(__file__).parents[1].rglob(kind)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()


def folder() -> Path:
    """The user's cache. If it cannot be written, or others can, one for this process alone."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    wanted = Path(os.environ.get("TORCHMBF_CACHE") or Path(base, "torchmbf")).absolute()
    try:
        wanted.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = wanted.stat()
    except OSError as error:
        return _temporary(wanted, error.strerror)
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        return _temporary(wanted, "other users can write to it")
    if not status.st_mode & 0o200 or not os.access(wanted, os.W_OK):
        return _temporary(wanted, "it is read-only")
    if os.statvfs(wanted).f_flag & getattr(os, "ST_NOEXEC", 0):
        return _temporary(wanted, "its file system does not run programs")
    return wanted


def fetch(key: str, build: Callable[[Path], Path]) -> Path:
    """The library for a key. If there is none, `build` makes it in the folder that it is given."""
    home = folder()
    for path in home.glob(f"{key}-*"):
        with suppress(OSError):
            if path.stem.endswith(_checksum(path)):
                path.touch()
                return path
            path.unlink()
    with tempfile.TemporaryDirectory(prefix="build-", dir=home) as scratch:
        built = build(Path(scratch))
        built.chmod(0o700)
        path = built.replace(home / f"{key}-{_checksum(built)}{built.suffix}")
    _trim(home, path)
    return path


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _trim(home: Path, newest: Path) -> None:
    """Delete the kernels that were used least recently. Other processes may be doing so too."""
    kernels = []
    stem = f"{'[0-9a-f]' * 32}-*"
    patterns = (f"{stem}.so", f"{stem}.cuda", "build-????????")
    for path in [path for pattern in patterns for path in home.glob(pattern)]:
        with suppress(OSError):
            status = path.stat()
            if path.is_file():
                kernels.append((status.st_mtime, status.st_size, path))
            elif time.time() - status.st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path)
    total = 0
    for _, size, path in sorted(kernels, reverse=True):
        total += size
        if total > _MOST_BYTES and path != newest:
            path.unlink(missing_ok=True)


@cache
def _temporary(wanted: Path, reason: str | None) -> Path:
    _log.warning(
        "Kernels are not kept in %s (%s). Set TORCHMBF_CACHE to keep them.", wanted, reason
    )
    path, owner = tempfile.mkdtemp(prefix="torchmbf-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # A forked child leaves it to its parent.
            shutil.rmtree(path, ignore_errors=True)

    return Path(path)
