"""`task=posterior`."""

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchmbf.inference import samplers

TASK = "task=posterior model=volatility filter=bootstrap_pf data.runs=2 data.steps=3 compile=false"
SIZES = "posterior.num_samples=8 posterior.warmup=2 posterior.chains=2"
HALF_NORMAL = "{_target_:torch.distributions.HalfNormal,scale:1.0}"
PRIORS = f"posterior.priors={{phi:[Uniform,-1,1],sigma:{HALF_NORMAL}}}"


def test_it_writes_samples_a_summary_and_plots(command):
    done = command(f"{TASK} {SIZES} {PRIORS}", pictures=True)
    metrics, samples = done.metrics(), done.rows("samples.csv")
    assert (len(samples), list(samples[0])) == (16, ["chain", "sample", "phi", "sigma"])
    assert metrics["mean/phi"] == pytest.approx(sum(float(row["phi"]) for row in samples) / 16)
    assert [row["parameter"] for row in done.rows("posterior.csv")] == ["phi", "sigma"]
    assert "PMMH, 2 chains of 8 samples" in done.out
    assert "warning: sample_posterior: the chains have not mixed" in done.err
    images = EventAccumulator(str(done.folder)).Reload().Tags()["images"]
    assert sorted(images) == ["pairs", "traces", "traces/sigma"]


def test_ctrl_c_still_writes_them(command, monkeypatch):
    def cut_short(log_density, positions, warmup):
        yield from [samplers.Sweep(positions, 0.0)] * 5
        raise KeyboardInterrupt

    monkeypatch.setattr(samplers, "metropolis", cut_short)
    done = command(f"{TASK} {SIZES} {PRIORS}")
    assert done.status != 0
    assert len(done.rows("samples.csv")) == 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (TASK, "task=posterior needs priors, as in"),
        (f"{TASK} posterior.priors={{phi:[Flat]}}", "prior of phi must name one of torch"),
        (f"{TASK} posterior.priors={{phi:[Uniform,1]}}", "prior of phi, ['Uniform', 1], is not"),
        (f"{TASK} posterior.priors={{rho:[Normal,0,1]}}", "has no parameter 'rho'"),
        (f"{TASK} {PRIORS} smooth=true", "neither smooths nor forecasts"),
        (f"{TASK} {PRIORS} fit.epochs=3", "does not use fit.epochs"),
        ("posterior.chains=2", "does not use posterior.chains; add task=posterior"),
    ],
)
def test_what_does_not_fit_is_refused(command, line, message):
    done = command(line)
    assert done.status != 0
    assert message in done.err
