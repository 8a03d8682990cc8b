"""A fit inside a Slurm job, on other devices, and in a process that is not its own."""

import lightning.pytorch
import pytest
import torch
from lightning.pytorch.utilities import rank_zero_only

import torchmbf as mbf
from tests.support.host import process_state
from torchmbf.training import FilterData, fit, trainer


@pytest.mark.parametrize(("tasks", "rank"), [(1, 0), (4, 0), (4, 1)])
def test_a_fit_in_a_slurm_job_is_as_outside(tasks, rank, runs, make_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outside = fit(mbf.EKF(make_model()), runs, epochs=2)
    fit(
        mbf.EKF(make_model()),
        runs._replace(observations=runs.observations / 9),
        epochs=1,
        output_dir="other",
    )
    (tmp_path / "other/last.ckpt").rename("hpc_ckpt_1.ckpt")
    job = {"NTASKS": tasks, "PROCID": rank, "LOCALID": rank, "JOB_NAME": "fit", "JOB_ID": 1}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(rank_zero_only, "rank", rank)  # As Lightning sets it on import.
    inside = fit(mbf.EKF(make_model()), runs, epochs=2, output_dir="out")
    assert inside.history == outside.history
    assert {path.name[:6] for path in (tmp_path / "out").iterdir()} == {
        "best.c",
        "last.c",
        "events",
    }
    assert trainer.is_first_process()


@pytest.mark.parametrize(("count", "expected"), [(1, [1]), (2, [1, 2])])
def test_devices_are_counted_from_the_models_own(count, expected, runs, monkeypatch):
    monkeypatch.setattr(lightning.pytorch, "Trainer", dict)
    options = trainer._new_trainer(torch.device("cuda:1"), count, FilterData(runs), None, {})
    assert (options["accelerator"], options["devices"]) == ("cuda", expected)


def test_runs_are_split_on_their_own_device_whatever_the_default(runs):
    with torch.device("meta"):
        (batch,) = FilterData(runs, window=3).train_dataloader()
    assert {values.device.type for values in batch if values is not None} == {"cpu"}


def test_a_fit_stays_on_the_models_device_whatever_the_default(runs, make_model):
    expected, filter = fit(mbf.EKF(make_model()), runs, epochs=1), mbf.EKF(make_model())
    with torch.device("meta"):
        found = fit(filter, runs, epochs=1)
        assert torch.get_default_device().type == "meta"
    assert found.history == expected.history


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_fit_leaves_the_process_as_it_was(interrupted, runs, make_model, tmp_path):
    class Interrupts(lightning.pytorch.Callback):
        def on_train_epoch_end(self, *_):
            raise KeyboardInterrupt

    filter = mbf.BootstrapPF(make_model(), 8)
    options = {"epochs": 1, "output_dir": tmp_path, "deterministic": True}
    fit(filter, runs, epochs=1, output_dir=tmp_path)  # Imports may add warning filters.
    before = process_state()
    if interrupted:
        with pytest.raises(KeyboardInterrupt):
            fit(filter, runs, callbacks=Interrupts(), **options)
    else:
        fit(filter, runs, **options)
    assert process_state() == before
