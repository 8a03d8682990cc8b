"""The file `metrics.json`. It is written last, so it marks a complete result."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchmbf.data.atomic import write_atomically

NAME = "metrics.json"
FORMAT_VERSION = 1


def write(folder: Path, values: Mapping[str, float | None]) -> None:
    """Write the file, whole or not at all. The values must be finite or `None`."""
    text = json.dumps({"format_version": FORMAT_VERSION, **values}, indent=2, allow_nan=False)
    with write_atomically(folder / NAME) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read(folder: Path) -> dict[str, Any]:
    """The values in a folder's file; none if it has no such file."""
    if not (folder / NAME).exists():
        return {}
    values = json.loads((folder / NAME).read_text(encoding="utf-8"))
    return {name: value for name, value in values.items() if name != "format_version"}
