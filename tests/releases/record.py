"""Store what a release writes, for the tests of later versions. All data are simulated.

Run it once, when a version is released, with that version's Python and checkout:

    python tests/releases/record.py CHECKOUT tests/releases/0.3

It refuses a folder that has been filled. The tests read only what is stored, and not this file.
"""

import dataclasses
import io
import lzma
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchmbf as mbf
from torchmbf import data, training

FIRST = mbf.__version__.startswith("0.1")

AGENT = "mbf.models.DampedAgent().double().learn('drag', 'process_cov')"
GROWTH = "mbf.models.MixedGrowth().double().learn('decay')"
TARGETS = "mbf.models.SensorNetwork(2, grid=3, measurement_std=1.0).double().learn('power')"
PLACES = [[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]]
RSS = f"mbf.models.RssTracking({PLACES}).double()"
VOLATILITY = "mbf.models.StochasticVolatility().double().learn('phi')"
LORENZ96 = "mbf.models.Lorenz96(8, initial_std=1.0).double().learn('forcing')"

FILTERS = {
    "EKF": f"mbf.EKF({AGENT})",
    "EKF iterated": f"mbf.EKF({RSS}, 3)",
    "UKF": f"mbf.UKF({AGENT})",
    "BootstrapPF": f"mbf.BootstrapPF({GROWTH}, 12)",
    "BootstrapPF likelihood": f"mbf.BootstrapPF({VOLATILITY}, 12)",
    "RBPF": f"mbf.RBPF({GROWTH}, 12)",
    "RBPF shared": f"mbf.RBPF({RSS}, 12, resampler=mbf.Resampler('stratified', 0.5))",
    "DBF": f"mbf.DBF({AGENT}, 12, 2)",
    "DBF growth": f"mbf.DBF({GROWTH}, 12)",
    "SDBF": f"mbf.SDBF({AGENT}, 12)",
    "MPF": f"mbf.MPF({TARGETS}, 8)",
    "MBFA": f"mbf.MBFA({TARGETS}, 8)",
    "AdaptiveDBF": f"mbf.AdaptiveDBF({GROWTH}, 12)",
}
MODELS = ["DampedAgent()", "LinearGaussian()", "MixedGrowth()", "SensorNetwork(2, grid=3)"]
MODELS += [f"RssTracking({PLACES}, degrees_of_freedom=4.0)", "StochasticVolatility()"]
MODELS += ["TerrainNavigation([[0.0, 9.0], [5.0, 1.0]], (-500, 500, -500, 500))"]
if not FIRST:
    FILTERS |= {
        "GuidedPF": f"mbf.GuidedPF({AGENT}, 12)",
        "AdaptiveDBF agent": f"mbf.AdaptiveDBF({AGENT}, 12)",
        "AdaptiveMBF": f"mbf.AdaptiveMBF({TARGETS}, 8)",
        "EnKF": f"mbf.EnKF({AGENT}, 8, 1.05)",
        "EnKF local": f"mbf.EnKF({LORENZ96}, 5, radius=2.0)",
        "IMM": f"mbf.IMM.from_noise_levels({AGENT}).learn('switching')",
        "IMM gated": f"mbf.IMM.from_noise_levels({AGENT}, unscented=True, outliers=mbf.Gate())",
        "EKF gated": f"mbf.EKF({AGENT}, outliers=mbf.Gate(3.0, 2.0))",
        "EKF Student": f"mbf.EKF({AGENT}, outliers=mbf.StudentT())",
        "UKF Huber": f"mbf.UKF({AGENT}, outliers=mbf.Huber())",
        "RBPF gated": f"mbf.RBPF({AGENT}, 12, outliers=mbf.Gate())",
        "DBF gated": f"mbf.DBF({AGENT}, 12, outliers=mbf.Gate())",
        "AdaptiveDBF gated": f"mbf.AdaptiveDBF({AGENT}, 12, outliers=mbf.Gate())",
        "EKF compiled": f"mbf.EKF({RSS}).compile()",
    }
    MODELS += ["AcousticTargets(grid=2)", "Fleet(2)", "GpsTracking()", "Lorenz96(6)"]
    MODELS += ["Lorenz63(correction_width=3)", f"OdometryRobot({PLACES}, bearings=True)"]
    MODELS += ["LinearGaussian(process_cov=torch.nn.Parameter(torch.eye(2)))"]
SMOOTHERS = ("EKF", "UKF", "BootstrapPF", *(() if FIRST else ("GuidedPF", "RBPF", "AdaptiveDBF")))
KEEP = ("cov", "nodes", "nis", *(() if FIRST else ("predicted", "innovation")))
TIMES = [0.0, 1.0, 1.5, 3.0, 4.0]

TABLE = "model=linear data=table data.path=runs.csv dtype=float64 device=cpu compile=false"
COMMANDS = {
    "filtered": f"{TABLE} filter=rbpf filter.num_particles=12 forecast=2",
    "smoothed": f"{TABLE} filter=ekf smooth=true outliers=gate forecast=2",
    "track": "model=gps data.path=walk.csv dtype=float64 device=cpu compile=false",
    "simulated": "filter=dbf data.runs=3 data.steps=5 dtype=float64 device=cpu compile=false",
}
FITTED = (
    "mbf.IMM.from_noise_levels(mbf.models.LinearGaussian(observation_cov=[[9.0]])"
    ".double().learn('observation_cov'), (0.5, 2.0){}).learn('switching')"
)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def plain(result):
    """A result's tensors by name, so that reading them needs none of our classes."""
    fields = dataclasses.asdict(result)
    for node, belief in fields.pop("nodes", {}).items():
        fields |= {f"{node}/{name}": value for name, value in belief.items()}
    return {name: value for name, value in fields.items() if value is not None}


def describe_filter(name, source):
    chosen = eval(source)
    times = chosen.model.dt * torch.tensor(TIMES, dtype=torch.float64)
    runs = chosen.model.simulate(2, times=times, generator=seeded(1))
    y, mean = runs.observations, runs.initial_mean
    y[0, 2, 0] = torch.nan
    if getattr(chosen, "outliers", None):
        y[1, 1, 0] += 3.0
    inputs = {"observations": y, "times": times, "initial_mean": mean}
    calls = {"forward": inputs | {"keep": KEEP, "lengths": torch.tensor([5, 4])}}
    if name.split()[0] in SMOOTHERS:
        calls["smooth"] = inputs
    if not FIRST and chosen.model.has_gaussian_noise:
        calls["forecast"] = {"observations": y, "steps": 2, "initial_mean": mean}
    with torch.no_grad():
        results = {
            method: (given, plain(getattr(chosen, method)(**given, generator=seeded())))
            for method, given in calls.items()
        }
        streams = describe_streams(chosen, y, mean)
    learned = [x for x in chosen.parameters() if x.requires_grad]
    total = chosen(**calls["forward"], generator=seeded()).log_likelihood.sum()
    return {
        "source": source,
        "pickle": saved(chosen),
        "state_dict": dict(chosen.state_dict()),
        "calls": results,
        "gradient": torch.cat([x.flatten() for x in torch.autograd.grad(total, learned)]),
        "streams": streams,
    }


def describe_streams(chosen, y, mean):
    """After each kind of call: the pickled state, the calls that follow, and their estimates."""

    def call(method, k=None):
        given = {} if k is None else {"observation": y[:, k]}
        return method, given | ({} if method == "update" else {"dt": 0.5 * chosen.model.dt})

    def run(state, calls):
        estimates, generator = [], seeded(2)
        for method, given in calls:
            state = getattr(chosen, method)(state, **given, generator=generator)
            if method != "predict":
                state, estimate = state
                estimates.append(plain(estimate))
        return state, estimates

    steps = [call("step", k) for k in range(5)]
    plans = {"init": ([], steps[:2]), "step": (steps[:3], steps[3:])}
    if not FIRST:
        live = [call("update", 0), call("predict"), call("update", 1), call("predict")]
        rest = [call("update", 2), call("predict"), steps[3]]
        plans |= {"update": (live[:3], [live[3], *rest]), "predict": (live, rest)}
    streams = {}
    for kind, (before, after) in plans.items():
        state, _ = run(chosen.init(2, initial_mean=mean, generator=seeded(3)), before)
        streams[kind] = (pickle.dumps(state), after, run(state, after)[1])
    return streams


def describe_model(source):
    torch.manual_seed(0)
    model = eval(source := f"mbf.models.{source}")
    stored = {"source": source, "pickle": saved(model), "state_dict": dict(model.state_dict())}
    stored["state_dict"] = {name: x.clone() for name, x in stored["state_dict"].items()}
    given = {"controls": torch.ones(2, 3, 2)} if "Odometry" in source else {}
    runs = model.double().simulate(2, 3, **given, generator=seeded())
    return stored | {"inputs": given, "runs": runs._asdict(), "learned": model.learned()}


def write_tables():
    runs = mbf.models.LinearGaussian().double().simulate(2, 6, generator=seeded())
    runs.observations[1, 3] += 60
    rows = [
        f"{'ab'[run]},{k},{runs.observations[run, k, 0]:.3f},{runs.states[run, k, 0]:.3f}"
        for run, steps in enumerate((6, 5))
        for k in range(steps)
    ]
    Path("runs.csv").write_text("\n".join(["run,time,y,true_x0", *rows, ""]))
    noise = 2e-5 * torch.randn(12, 2, generator=seeded(), dtype=torch.float64)
    fixes = [
        f"2020-01-01T12:00:{k:02}Z,{10 + 1e-5 * k + north:.6f},{20 + east:.6f}"
        for k, (north, east) in enumerate(noise.tolist())
    ]
    Path("walk.csv").write_text("\n".join(["time,latitude,longitude", *fixes, ""]))
    return runs


def write_commands(folder):
    for name, line in COMMANDS.items():
        program = Path(sys.executable).with_name("torchmbf")
        subprocess.run([program, *line.split(), f"hydra.run.dir={name}"], check=True)
        (target := folder / "commands" / name).mkdir(parents=True)
        (target / "command.txt").write_text(line + "\n")
        for path in [*Path(name).glob("*.csv"), Path(name, "metrics.json")]:
            shutil.copy(path, target)
    for name in ("runs.csv", "walk.csv"):
        shutil.copy(name, folder / "commands")


def describe_fit(optimizer, runs, folder):
    chosen = eval(FITTED.format(", outliers=mbf.Gate(3.5, 4.0)"))
    result = training.fit(chosen, runs, epochs=2, optimizer=optimizer, output_dir=optimizer)
    for name in ("best", "last"):
        shutil.copy(f"{optimizer}/{name}.ckpt", folder / f"{optimizer}_{name}.ckpt")
    with torch.no_grad():
        estimates = plain(chosen(runs.observations))
    return result, {
        "source": FITTED.format(""),
        "runs": runs._asdict(),
        "values": chosen.model.learned() | chosen.learned(),
        "history": [dict(row) for row in result.history],
        "estimates": estimates,
    }


def describe_object(value):
    """A pickled result or container, with the tensors among its attributes."""
    public = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    tensors = {name: x for name, x in public.items() if isinstance(x, torch.Tensor)}
    return {"pickle": pickle.dumps(value), "attributes": list(public), "tensors": tensors}


def manual(checkout):
    """The examples of each page."""
    example = re.compile(r"^```python\n.*?^```\n", re.DOTALL | re.MULTILINE)
    pages = [checkout / "README.md", *sorted((checkout / "docs").rglob("*.md"))]
    found = {page.name: example.findall(page.read_text(encoding="utf-8")) for page in pages}
    return "\n".join(f"## {name}\n\n" + "\n".join(code) for name, code in found.items() if code)


def names(checkout):
    paths = re.findall(r"^::: (\S+)", (checkout / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    recorded = (checkout / "tests/public_api.txt").read_text()
    return recorded + "".join(f"import {path}\n" for path in paths)


def main(checkout, folder):
    folder.mkdir()
    (folder / "names.txt").write_text(names(checkout))
    (folder / "manual.txt").write_text(manual(checkout), encoding="utf-8")
    runs = write_tables()
    ekf = mbf.EKF(mbf.models.LinearGaussian().double())
    objects = [runs, ekf(runs.observations), training.Batch(runs.observations, runs.states)]
    objects.append(data.read_tables("runs.csv", observation_size=1, state_names=["x0", "x1"]))
    fits = {}
    if not FIRST:
        write_commands(folder)
        for optimizer in ("adam", "bfgs"):
            result, fits[optimizer] = describe_fit(
                optimizer, ekf.model.simulate(5, 8, generator=seeded()), folder
            )
        track = data.read_track("walk.csv", mbf.models.GpsTracking())
        objects += [result, ekf.forecast(runs.observations, 2), track]
    stored = {
        "filters": {name: describe_filter(name, source) for name, source in FILTERS.items()},
        "models": {source: describe_model(source) for source in MODELS},
        "objects": {type(value).__name__: describe_object(value) for value in objects},
        "fits": fits,
    }
    (folder / "stored.pt.xz").write_bytes(lzma.compress(saved(stored), preset=9))


if __name__ == "__main__":
    places = [Path(word).resolve() for word in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(*places)
