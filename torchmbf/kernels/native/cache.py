"""Built kernels on disk.

A kernel is one file, `<key>-<checksum>.so`, `.dll` or `.cuda`. It is built elsewhere in the folder
and then renamed, so no process ever sees half of one. One that fails its checksum is deleted.
"""

import atexit
import hashlib
import logging
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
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


def _wanted() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TORCHMBF_CACHE") or Path(base, "torchmbf")).absolute()


def _objection(home: Path) -> str | None:
    """Why no code may be loaded from a folder. On Windows, its access list has to protect it."""
    status = home.stat()
    if sys.platform == "win32":
        return None
    if status.st_uid not in (0, os.getuid()) or status.st_mode & 0o022:
        return "other users can write to it"
    if os.statvfs(home).f_flag & getattr(os, "ST_NOEXEC", 0):
        return "its file system does not run programs"
    return None


def folder() -> Path:
    """The user's cache. If it cannot be written, or others can, one for this process alone."""
    wanted = _wanted()
    try:
        wanted.mkdir(mode=0o700, parents=True, exist_ok=True)
        reason, mode = _objection(wanted), wanted.stat().st_mode
    except OSError as error:
        return _temporary(wanted, error.strerror)
    if reason is None and not (mode & 0o200 and os.access(wanted, os.W_OK)):
        reason = "it is read-only"
    return wanted if reason is None else _temporary(wanted, reason)


def _stored(key: str) -> list[Path]:
    """The files of a key in the user's cache, which may be read-only."""
    with suppress(OSError):
        if _objection(home := _wanted()) is None:
            return sorted(home.glob(f"{key}-*"))
    return []


def holds(pattern: str) -> bool:
    """Whether the user's cache has a file whose key begins so."""
    return bool(_stored(pattern))


def _whole(paths: Iterable[Path]) -> Path | None:
    for path in paths:
        with suppress(OSError):
            if path.stem.endswith(_checksum(path)):
                with suppress(OSError):
                    os.utime(path)
                return path
            path.unlink()
    return None


def fetch(key: str, build: Callable[[Path], Path]) -> Path:
    """The file for a key. If there is none, `build` makes it in the folder that it is given."""
    if found := _whole(_stored(key)) or _whole((home := folder()).glob(f"{key}-*")):
        return found
    with tempfile.TemporaryDirectory(prefix="build-", dir=home) as scratch:
        built = build(Path(scratch))
        built.chmod(0o700)
        path = home / f"{key}-{_checksum(built)}{built.suffix}"
        try:
            built.replace(path)
        except PermissionError:  # Windows, if another process has just built and loaded the same.
            if not path.exists():
                raise
    _trim(home, path)
    return path


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _trim(home: Path, newest: Path) -> None:
    """Delete the kernels that were used least recently. Other processes may be doing so too."""
    kernels = []
    stem = f"{'[0-9a-f]' * 32}-*"
    patterns = (*(f"{stem}.{kind}" for kind in ("so", "dll", "cuda")), "build-????????")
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
            with suppress(OSError):  # Windows keeps a library that some process has loaded.
                path.unlink()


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
