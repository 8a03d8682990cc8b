"""A sweep's table as a CSV file, and its figure."""

import csv
from collections.abc import Sequence
from pathlib import Path

from torchmbf.app.plots import canvas, comparisons
from torchmbf.app.plots.comparisons import Row
from torchmbf.app.reports import board
from torchmbf.data.atomic import write_atomically


def write(folder: Path, rows: Sequence[Row], swept: Sequence[str], experiment: str | None) -> None:
    """Write `summary.csv`, with a row for each job, and `summary.png`."""
    columns = dict.fromkeys([*swept, *(name for row in rows for name in row if name != "error")])
    with (
        write_atomically(folder / "summary.csv") as temporary,
        temporary.open("w", newline="", encoding="utf-8") as file,
    ):
        table = csv.DictWriter(file, [*columns, "error"], lineterminator="\n")
        table.writeheader()
        table.writerows({name: _as_cell(value) for name, value in row.items()} for row in rows)

    charts = comparisons.charts([row for row in rows if "error" not in row], swept, experiment)
    with board.fresh_writer(folder / "summary") as writer:
        images = canvas.publish(charts, writer, "comparison", folder / "summary.png")
        error = next((key for key in images if key.startswith("rmse")), "rmse")
        for name, key in (("RMSE", error), ("time", "seconds")):
            if key in images:
                canvas.add_image(writer, f"{board.FIRST_GROUP}/Compared {name}", images[key])


def _as_cell(value: object) -> object:
    """An error may begin with a file's name, which a spreadsheet must not take for a formula."""
    if isinstance(value, str) and value.startswith(("=", "+", "@", "-")):
        try:
            float(value)
        except ValueError:
            return f"'{value}"
    return value
