"""Measure how the time and memory of `read_tables` grow with the number of rows.

Run `python experiments/table_scaling.py`. Each file is read in a fresh process, and memory is
the rise of that process's resident size at its highest.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from torchmbf.data import read_tables

SENSORS = [f"rx{number:02}" for number in range(1, 13)]


def write_files(folder, rows):
    """Write `rows` rows of 12 receivers, 15% of them missing, in each layout."""
    random = np.random.default_rng(0)
    readings = random.integers(-95, -60, (rows, len(SENSORS))).astype(float)
    readings[random.random(readings.shape) < 0.15] = np.nan
    milliseconds = pl.Series(1_700_000_000_000 + 455 * np.arange(rows))
    wide = pl.DataFrame(readings, schema=SENSORS).fill_nan(None).cast(pl.Int64)
    wide = wide.with_columns(
        time=milliseconds / 1000,
        true_x=random.uniform(0, 20, rows).round(3),
        true_y=random.uniform(0, 20, rows).round(3),
    )
    wide.write_csv(folder / "wide.csv", float_precision=3)
    wide.write_parquet(folder / "wide.parquet")
    dated = wide.with_columns(time=milliseconds.cast(pl.Datetime("ms")))
    dated.write_csv(folder / "dates_decimal_commas.csv", separator=";", decimal_comma=True)
    wide.write_csv(folder / "spaces.txt", separator=" ", null_value="nan", float_precision=3)
    log = wide.head(rows // len(SENSORS) + 1).unpivot(SENSORS, index="time", variable_name="sensor")
    log.sort("time").head(rows).write_csv(folder / "long_log.csv", float_precision=3)


def measure(path):
    """Return the seconds and the peak bytes that reading `path` takes."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    read_tables(path, observation_size=12, observation_names=SENSORS, state_names=["x", "y"])
    seconds = time.perf_counter() - start
    done.set()
    return seconds, max(sizes) - sizes[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    print(f"{'file':<26}{'rows':>11}{'file MiB':>10}{'seconds':>9}{'peak MiB':>10}")
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), rows)
            for path in sorted(Path(folder).iterdir()):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    seconds, peak = pool.apply(measure, (path,))
                size = path.stat().st_size / 2**20
                print(
                    f"{path.name:<26}{rows:>11,}{size:>10.0f}{seconds:>9.2f}{peak / 2**20:>10.0f}"
                )


if __name__ == "__main__":
    main()
