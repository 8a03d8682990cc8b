"""Fit RssTracking and richer models to recorded tracks, and score them on routes left out.

Each of the three routes is left out in turn. No setting below was chosen by its position error,
and every model that was tried is reported.

The tracks are from the Position-Annotated BLE RSSI Dataset, by F. S. Daniş, A. T. Naskali,
A. T. Cemgil and C. Ersoy (Pervasive and Mobile Computing 81, 2022).

    python experiments/learning/real_tracks.py DATA/ble
"""

import argparse
from collections import defaultdict
from pathlib import Path

import torch
from timing import Clock
from torch import nn

import torchmbf as mbf
from torchmbf.data import read_sensors, read_tables
from torchmbf.models import RssTracking
from torchmbf.training import Batch, FilterData, FilterModule, fit

ROUTES = {
    "across": ["straight_01", "straight_04", "straight_05"],
    "along": ["straight_03"],
    "rectangle": ["rectangular_with_rotation", "rectangular_without_rotation"],
}
WINDOW, TRUNCATE = 40, 20
MAP_SPACING, MAP_STD = 4.0, 1.5  # Metres between the map's bumps; each one's prior, in dB.
TRAINING_PARTICLES, SCORING_PARTICLES, SCORING_REPEATS = 200, 1000, 3


class MappedRss(RssTracking):
    """Path loss plus a smooth map for each receiver, made of Gaussian bumps on a grid."""

    def __init__(self, sensors, names, **values):
        super().__init__(sensors, names, **values)
        low, high = self.sensors[:, :2].aminmax(dim=0)
        axes = [
            torch.arange(a, b + MAP_SPACING / 2, MAP_SPACING)
            for a, b in zip(low, high, strict=True)
        ]
        self.register_buffer("centres", torch.cartesian_prod(*axes).to(self.sensors))
        self.heights = nn.Parameter(self.sensors.new_zeros(len(self.centres), len(sensors)))

    def observe(self, x, step):
        east, north = (x[..., 2:, None] - self.centres.T).unbind(-2)
        bumps = ((east.square() + north.square()) / -(MAP_SPACING**2)).exp()
        return super().observe(x, step) + bumps @ (MAP_STD * self.heights)

    def penalty(self):
        """The map's negative log prior, which keeps it flat where no track has been."""
        return self.heights.square().sum() / 2


class WithMapPrior(FilterModule):
    """Adds the map's prior to the loss, which is a mean over `steps` steps."""

    def __init__(self, filter, steps, **options):
        super().__init__(filter, **options)
        self.steps = steps

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) + self.filter.model.penalty() / self.steps


def read(folder, tracks, model):
    return read_tables(
        [folder / f"{track}.csv" for track in tracks],
        observation_size=model.observation_size,
        observation_names=model.observation_names,
        state_names=model.state_names,
        valid_range=(None, 0),
    )


def values_of(model):
    return {name: x.tolist() for name, x in model.learned().items() if name != "heights"}


def calibrate(model, tracks):
    """Fit the measurement model at the true positions, which needs no filter."""
    known = ~tracks.states[..., 2].isnan()
    x, y = tracks.states[known].nan_to_num(), tracks.observations[known]
    model.learn("offset", "exponent", "measurement_std", "degrees_of_freedom")
    learnable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.LBFGS(learnable, max_iter=100, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        density = model.likelihood(x[None], None).log_prob(y.nan_to_num())[0]
        value = (model.penalty() - density[~y.isnan()].sum()) / len(y)
        value.backward()
        return value

    optimizer.step(loss)


def fitted_filters(sensors, names, tracks, epochs):
    """Each model in turn, fitted to `tracks`, in the filter that scores it."""
    blind = Batch(tracks.observations, times=tracks.times, lengths=tracks.lengths)
    blind = FilterData(blind, validation=0, window=WINDOW)

    gaussian = RssTracking(sensors, names)
    yield "static survey, not fitted", mbf.EKF(gaussian)
    fit(FilterModule(mbf.EKF(gaussian), truncate=TRUNCATE), blind, epochs=2 * epochs, patience=None)
    yield "Gaussian, no truth", mbf.EKF(gaussian)

    heavy = RssTracking(sensors, names, degrees_of_freedom=8.0, **values_of(gaussian))
    heavy.learn("degrees_of_freedom")
    fit(
        FilterModule(mbf.BootstrapPF(heavy, TRAINING_PARTICLES), learning_rate=0.05),
        blind,
        epochs=epochs,
    )
    yield "Student-t, no truth", mbf.BootstrapPF(heavy, SCORING_PARTICLES)

    mapped = MappedRss(sensors, names, **values_of(heavy))
    mapped.freeze().learn("heights", "measurement_std")
    steps = int(tracks.lengths.sum())
    fit(WithMapPrior(mbf.BootstrapPF(mapped, TRAINING_PARTICLES), steps), blind, epochs=epochs)
    yield "Student-t and map, no truth", mbf.BootstrapPF(mapped, SCORING_PARTICLES)

    surveyed = MappedRss(sensors, names, **values_of(heavy))
    calibrate(surveyed, tracks)
    yield "Student-t and map, training truth", mbf.BootstrapPF(surveyed, SCORING_PARTICLES)


@torch.no_grad()
def distances(model, run, tracks, repeats):
    """The position error at every step of every track."""
    runs = torch.arange(len(tracks.lengths)).repeat(repeats)
    lengths = tracks.lengths[runs]
    out = run(tracks.observations[runs], times=tracks.times[runs], lengths=lengths, keep=())
    if out.failed.any():
        raise RuntimeError("a held-out run failed")
    error = (out.mean - tracks.states[runs])[..., model.positions[0]].norm(dim=-1)
    error = error.unflatten(0, (repeats, -1)).mean(0)
    return error[~error.isnan()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the folder of receivers.csv and the tracks")
    parser.add_argument(
        "--routes", nargs="+", choices=ROUTES, default=list(ROUTES), help="to leave out"
    )
    parser.add_argument(
        "--epochs", type=int, default=15, help="twice as many for the Gaussian model"
    )
    arguments = parser.parse_args()
    folder = arguments.folder
    torch.manual_seed(0)
    names, sensors = read_sensors(folder / "receivers.csv")
    layout = RssTracking(sensors, names)

    errors = defaultdict(list)
    for route in arguments.routes:
        others = [track for other in ROUTES if other != route for track in ROUTES[other]]
        test, clock = read(folder, ROUTES[route], layout), Clock()
        training = read(folder, others, layout)
        for name, filter in fitted_filters(sensors, names, training, arguments.epochs):
            exact = isinstance(filter, mbf.EKF)
            errors[name].append(distances(layout, filter, test, 1 if exact else SCORING_REPEATS))
            if name == "Gaussian, no truth":
                errors[f"{name}, smoothed"].append(distances(layout, filter.smooth, test, 1))
            print(f"{route} left out: {name}: {errors[name][-1].mean():.2f} m; {clock}", flush=True)
            clock = Clock()

    print("mean error in metres", *arguments.routes, "all steps", sep=" | ")
    for name, parts in errors.items():
        print(name, *(f"{part.mean():.2f}" for part in [*parts, torch.cat(parts)]), sep=" | ")


if __name__ == "__main__":
    main()
