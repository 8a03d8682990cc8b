"""Fit a tracker to simulated scenes from wrong values, and draw the manual's picture.

python experiments/tracking/points.py [--picture tracks.png]
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchmbf as mbf

TRUE = {
    "detection_std": 5.0,
    "acceleration_std": 0.25,
    "detection_probability": 0.9,
    "clutter_rate": 15.0,
    "birth_rate": 0.2,
}
WRONG = dict(zip(TRUE, (12.0, 1.0, 0.6, 5.0, 0.5), strict=True))


def make(detection_std, acceleration_std, **rates):
    model = mbf.models.Points(detection_std=detection_std, acceleration_std=acceleration_std)
    return mbf.tracking.Tracker(
        mbf.EKF(model), region=[(-500, 500)] * 2, initial_count=5.0, **rates
    )


def draw(path, scene, results):
    figure = Figure(figsize=(10.5, 4.0), dpi=100, layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, title in zip(panels, ["Detections of all scans", *results], strict=True):
        shade = "0.8" if title in results else "0.3"
        axes.plot(*scene.detections[0].flatten(0, 1).T, ".", color=shade, markersize=2.5, mew=0)
        axes.set(title=title, aspect=1, xlim=(-500, 500), ylim=(-500, 500), xlabel="x")
        if (out := results.get(title)) is not None:
            for label in out.labels[0][out.present[0]].unique():
                own = out.present[0] & (out.labels[0] == label)
                axes.plot(*out.mean[0][own][:, :2].T, color=f"C{label % 10}", lw=1.3)
    panels[0].set(ylabel="y")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--picture")
    arguments = parser.parse_args()
    generator, true = torch.Generator().manual_seed(0), make(**TRUE)
    scene, test = (
        true.simulate(arguments.runs, arguments.steps, generator=generator) for _ in range(2)
    )
    if arguments.picture:
        draw(arguments.picture, test, {"Tracked": true(test), "Smoothed": true.smooth(test)})

    @torch.no_grad()
    def score(call):
        return (
            f"GOSPA {mbf.metrics.gospa(true.model, call(test), test.truth, cutoff=20).mean():.1f}"
        )

    print("true", TRUE, score(true), "smoothed", score(true.smooth))
    print("start", WRONG, score(make(**WRONG)))
    for loss in ("likelihood", "identities"):
        tracker = make(**WRONG).learn(*TRUE)
        result = mbf.training.fit(tracker, scene, loss=loss, epochs=arguments.epochs)
        values = (f"{name} {result.values[name]:.3f}" for name in TRUE)
        print(loss, *values, score(tracker), sep=", ", flush=True)


if __name__ == "__main__":
    main()
