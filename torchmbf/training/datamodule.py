"""The split into training and validation runs, and their batches on each device."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from lightning.pytorch import LightningDataModule

from torchmbf.data import Recordings
from torchmbf.execution.inputs import require_count
from torchmbf.models.simulation import Simulation
from torchmbf.training.batch import Batch, as_batch, cut_windows, take_runs
from torchmbf.training.seeds import generator_for

Runs = Simulation | Recordings | Batch


class FilterData(LightningDataModule):
    """Simulated or recorded runs, split by run into a training and a validation part.

    Args:
        runs: From `model.simulate` or `read_tables`, or a `Batch`.
        validation: The share of the runs to hold out, rounded down, or other runs to validate on.
            If none is held out, the training runs are also the ones that are judged.
        batch_size: The runs in one optimiser step, over all devices together.
        window: After the split, cut the runs into pieces of at most this many steps, which then
            count as runs. Each starts from the prior, which must therefore hold at any time.
        seed: Fixes the split and the order of the batches.

    Attributes:
        held_out: The indices of those of `runs` that are not trained on.
    """

    def __init__(
        self,
        runs: Runs,
        *,
        validation: float | Runs = 0.2,
        batch_size: int = 64,
        window: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._batch_size = require_count("batch_size", batch_size)
        self._seed = require_count("seed", seed, least=0)
        whole = as_batch(runs)
        order = torch.randperm(len(whole.observations), generator=generator_for(seed, "split"))
        given = as_batch(validation) if hasattr(validation, "observations") else None
        count = _held_out_count(validation, len(order)) if given is None else 0
        held, kept = order[:count].sort().values, order[count:].sort().values
        self.held_out: tuple[int, ...] = tuple(held.tolist())
        self._training = take_runs(whole, kept)
        self._validation = given or (take_runs(whole, held) if count else self._training)
        if window is not None:
            self._training = cut_windows(self._training, require_count("window", window))
            self._validation = cut_windows(self._validation, window)

    def train_dataloader(self) -> "_Batches":
        """This device's share of each training batch, in a new order at each epoch."""
        return _Batches(self, self._training, shuffle=True)

    def val_dataloader(self) -> "_Batches":
        """This device's share of each validation batch."""
        return _Batches(self, self._validation, shuffle=False)


@dataclass
class _Batches:
    """Every device gets the same number of batches, of which some may be empty.

    torch's distributed sampler evens them out by repeating runs, which would count those twice.
    """

    data: FilterData
    runs: Batch
    shuffle: bool

    def __len__(self) -> int:
        return -(-len(self.runs.observations) // self.data._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        trainer, count = self.data.trainer, len(self.runs.observations)
        rank, devices = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        order = torch.arange(count)
        if self.shuffle:
            epoch = trainer.current_epoch if trainer else 0
            source = generator_for(self.data._seed, "shuffle", epoch)
            order = torch.randperm(count, generator=source)
        for chosen in order.tensor_split(len(self)):
            yield take_runs(self.runs, chosen[rank::devices])


def _held_out_count(share: object, runs: int) -> int:
    if not isinstance(share, int | float) or not 0 <= share < 1:
        raise ValueError(
            f"validation must be a share of the runs, from 0 to below 1; got {share!r}"
        )
    return min(int(share * runs + 1e-9), runs - 1)
