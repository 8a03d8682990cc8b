"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchmbf.data.errors import DataError


@contextmanager
def write_atomically(
    path: str | os.PathLike[str], *, inputs: Iterable[str | os.PathLike[str]] = ()
) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when the block ends without an error.

    Args:
        path: The file to write. Missing folders are made.
        inputs: Files that must not be replaced, under whatever name or link.

    Raises:
        DataError: `path` is one of `inputs`, or the system refuses the write.
    """
    target = Path(path).expanduser()
    # The same folder makes the rename atomic; the same suffix suits writers that look at it.
    temporary = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        if target.exists() and any(Path(p).exists() and target.samefile(p) for p in inputs):
            raise DataError(f"{target}: this file is an input; choose another output path")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise DataError(f"{target}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
