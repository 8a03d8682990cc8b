"""The program that test_distributed.py runs on two devices, and calls on one."""

import json
import sys
from pathlib import Path

import torch

import torchmbf as mbf
from torchmbf.models import LinearGaussian
from torchmbf.training import Batch, FilterData, FilterModule, fit, validate


class NotesEstimates(FilterModule):
    def forward(self, batch, generator=None):
        out = super().forward(batch, generator)
        self.estimates[self.training] = out.log_likelihood.tolist()
        return out


class Decays(mbf.Model):
    """AR(1) runs with a coefficient each, read almost without noise."""

    def __init__(self, decay):
        super().__init__([0.0], [[1.0]], [[1.0]], [[1e-8]])
        self.decay = torch.nn.Parameter(decay.view(-1, 1, 1))
        self.double()

    def transition(self, x, step):
        return self.decay * x

    def observe(self, x, step):
        return x


def study(devices, folder):
    source = torch.Generator().manual_seed(0)
    runs = LinearGaussian().double().simulate(5, 5, generator=source)
    runs.observations[1, 0] = 1e200
    uneven = Batch(runs.observations, runs.states, lengths=torch.tensor([5, 4, 1, 3, 2]))

    # Batches of 2, 2 and 1 leave a device with only the failed run, and one with no run at all.
    model = LinearGaussian(observation_cov=[[9.0]]).double().learn("observation_cov", "process_cov")
    data = FilterData(uneven, validation=0, batch_size=2)
    result = fit(mbf.EKF(model), data, epochs=2, output_dir=folder, devices=devices)
    scores = validate(mbf.EKF(model), uneven, devices=devices)

    twins = NotesEstimates(mbf.BootstrapPF(model, 8))
    twins.estimates = {}
    fitted = {name: value.flatten().tolist() for name, value in result.values.items()}
    fit(twins, Batch(runs.observations[[0, 0]]), epochs=1, devices=devices)
    own = Decays(torch.zeros(5))
    fit(mbf.EKF(own), Batch(runs.observations[[0, 2, 3, 4, 0]]), devices=devices)
    fitted["decay"] = own.decay.flatten().tolist()
    return {
        "fitted": fitted,
        "history": result.history,
        "failed_runs": result.failed_runs,
        "scores": scores,
        "training_twin": twins.estimates[True],
        "validation_twin": twins.estimates[False],
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    found = study(2, folder)
    (folder / f"rank{torch.distributed.get_rank()}.json").write_text(json.dumps(found))
