"""The file layer's one exception, and the wording of its messages."""

from collections.abc import Sequence


class DataError(ValueError):
    """A file cannot be read or written as asked. The message is one line that says why."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))


def quoted(text: object) -> str:
    """Show text from a file briefly, with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 48 else text[:45] + "...")


def listed(names: Sequence[object], most: int = 16) -> str:
    """Show the first few of some names."""
    shown = ", ".join(quoted(name) for name in names[:most]) or "none"
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
