"""Draw the README's picture: how often a Kalman, a particle and an adaptive filter lose the track.

    torchmbf -m experiment=robustness experiment.size=full seed=1000 hydra.sweep.dir=logs/lost \\
        scenario=terrain,five_targets,vague_prior filter=ekf,rbpf,adaptive_dbf
    python experiments/lost_tracks.py logs/lost/summary.csv docs/figures/lost_tracks.png

The summary of the whole experiment serves too.
"""

import argparse
import csv
from pathlib import Path

from matplotlib.figure import Figure

SCENARIOS = {
    "terrain": "Terrain navigation",
    "five_targets": "Five targets",
    "vague_prior": "Three targets, vague prior",
}
FILTERS = {"ekf": "Kalman (EKF)", "rbpf": "Particle (RBPF)", "adaptive_dbf": "AdaptiveDBF"}


def read_jobs(path):
    """The summary's rows by scenario and filter."""
    with path.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row.get("divergence")]
    jobs = {(row.get("scenario"), row.get("filter")): row for row in rows}
    if missing := [f"{f} on {s}" for s in SCENARIOS for f in FILTERS if (s, f) not in jobs]:
        raise SystemExit(f"{path} has no result for {', '.join(missing)}")
    return jobs


def draw(jobs):
    """A bar for each filter in each scenario."""
    figure = Figure(figsize=(8.4, 2.1), dpi=150, layout="constrained")
    runs = "/".join(sorted({jobs[s, f]["runs"] for s in SCENARIOS for f in FILTERS}))
    figure.suptitle(f"Runs that lose the track, out of {runs} (shorter is better)", weight="bold")
    panels = figure.subplots(1, len(SCENARIOS), sharey=True)
    for axes, (scenario, title) in zip(panels, SCENARIOS.items(), strict=True):
        lost = [float(jobs[scenario, name]["divergence"]) for name in FILTERS]
        bars = axes.barh(list(FILTERS.values()), lost, 0.65, color=["0.65", "0.65", "C0"])
        axes.bar_label(bars, [f"{x:.0%}" if x >= 0.1 else f"{x:.1%}" for x in lost], padding=3)
        axes.set_title(title, loc="left", size=11)
        axes.set(xlim=(0, 1.25), xticks=[])
        axes.tick_params(length=0, labelsize=11)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].invert_yaxis()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("summary", type=Path, help="the sweep's summary.csv")
    parser.add_argument("picture", type=Path, help="the file to write")
    arguments = parser.parse_args()
    draw(read_jobs(arguments.summary)).savefig(arguments.picture)
    print(f"wrote {arguments.picture}")


if __name__ == "__main__":
    main()
