"""The split into training and validation runs, and their batches on each device."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torchmbf.data import Recordings
from torchmbf.data.batch import Batch, as_batch, take_runs, to_device
from torchmbf.execution.failures import FilterWarning
from torchmbf.execution.inputs import require_count
from torchmbf.execution.results import Result
from torchmbf.metrics.precision import summing_device
from torchmbf.models.simulation import Simulation
from torchmbf.training import defaults
from torchmbf.training.import_names import LightningDataModule
from torchmbf.training.module import FilterModule
from torchmbf.training.pairing import is_tied_to_runs
from torchmbf.training.seeds import generator_for
from torchmbf.training.windows import Windows

Runs = Simulation | Recordings | Batch


class FilterData(LightningDataModule):
    """Simulated or recorded runs, split by run into a training and a validation part.

    A model with a parameter for each run gets all the runs in every batch, in their given order,
    and none is held out.

    Args:
        runs: From `model.simulate` or `read_tables`, or a `Batch`.
        validation: The fraction of runs to hold out, rounded down, or other runs to validate on.
            If none is held out, the training runs are validated on.
        batch_size: The runs in one step of Adam, over all devices together. For BFGS, it is
            how many are filtered at once.
        window: After the split, cut the runs into pieces of at most this many steps, which then
            count as runs. Each starts from the filter's own belief there, which is found anew for
            each pass and carries no gradient.
        seed: Fixes the split and the order of the batches.

    Attributes:
        held_out: The indices of those of `runs` that are not trained on.
    """

    # The module that the runs are arranged for, and whether it has a parameter for each of them.
    _module: FilterModule | None = None
    _tied = False

    def __init__(
        self,
        runs: Runs,
        *,
        validation: float | Runs = defaults.VALIDATION,
        batch_size: int = defaults.BATCH_SIZE,
        window: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._batch_size = require_count("batch_size", batch_size)
        self.batch_size_given = not defaults.is_default(batch_size)
        self.window = None if window is None else require_count("window", window)
        self._seed = require_count("seed", seed, least=0)
        self._whole = whole = as_batch(runs)
        self._given = as_batch(validation) if hasattr(validation, "observations") else None
        self._split_given = not defaults.is_default(validation)
        count = len(whole.observations)
        self._held_count = _held_out_count(validation, count) if self._given is None else 0
        self._split(self._held_count)

    def train_dataloader(self) -> "_Batches":
        """This device's part of each training batch, in a new order at each epoch."""
        self._arrange()
        return self._batches(self._training, self.window, self._seed)

    def val_dataloader(self) -> "_Batches":
        """This device's part of each validation batch."""
        self._arrange()
        return self._batches(self._validation, self.window)

    def test_dataloader(self) -> "_Batches":
        """The validation batches."""
        return FilterData.val_dataloader(self)

    def predict_dataloader(self) -> "_Batches":
        """All of `runs`, whole and in their given order."""
        self._arrange()
        return self._batches(self._whole)

    def _split(self, count: int) -> None:
        order = _shuffled(len(self._whole.observations), generator_for(self._seed, "split"))
        held, kept = order[:count].sort().values, order[count:].sort().values
        self.held_out: tuple[int, ...] = tuple(held.tolist())
        self._training = take_runs(self._whole, kept)
        self._validation = take_runs(self._whole, held) if count else self._training
        self._validation = self._given or self._validation

    def _arrange(self, module: object = None) -> None:
        """Keep the runs in their places if the module, by default the Trainer's, needs that."""
        module = module or (self.trainer.lightning_module if self.trainer else None)
        if not isinstance(module, FilterModule) or module is self._module:
            return
        tied = is_tied_to_runs(module, self._whole)
        if tied:
            self._check_tied(f"{type(module.filter.model).__name__} has a parameter for each run")
        if tied != self._tied:
            self._split(0 if tied else self._held_count)
        self._module, self._tied = module, tied

    def _check_tied(self, cause: str) -> None:
        runs = len(self._whole.observations)
        if self.window is not None and self.window < self._whole.observations.shape[1]:
            raise ValueError(f"window cannot be used, because {cause}; use truncate")
        if self._given is not None and len(self._given.observations) != runs:
            raise ValueError(
                f"{cause}, so validation needs one run for each of the {runs} training runs, in "
                f"the same order; it has {len(self._given.observations)}"
            )
        unmet = ["no run is held out"] if self._split_given and self._held_count else []
        if self.batch_size_given and self._batch_size < runs:
            unmet.append(f"every batch holds all {runs} runs")
        if unmet:
            warnings.warn(f"{cause}, so {' and '.join(unmet)}", FilterWarning, stacklevel=4)

    def _batches(
        self, runs: Batch, window: int | None = None, shuffle_seed: int | None = None
    ) -> "_Batches":
        if self._tied:
            return _Batches(self, runs, len(runs.observations), undivided=True)
        return _Batches(self, runs, self._batch_size, window, shuffle_seed)

    def _largest_batch(self) -> tuple[int, int]:
        """The runs and the steps of the largest training batch, over all devices."""
        batches = self._batches(self._training, self.window)
        count, steps = batches.runs.observations.shape[:2]
        return -(-count // len(batches)), steps

    def _whole_training_runs(self) -> Iterator[Batch]:
        """This device's part of them, on that device and always in the same order."""
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        for batch in self._batches(self._training):
            yield self.transfer_batch_to_device(batch, device, 0)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move a batch, without taking float64 to a device that lacks it."""
        if summing_device(device) == device:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return to_device(batch, device)


@dataclass
class _Batches:
    """Every device gets the same number of batches, of which some may be empty.

    torch's distributed sampler evens them out by repeating runs, which would count those twice.
    An `undivided` batch goes to the first device.
    """

    data: FilterData
    runs: Batch
    batch_size: int
    window: int | None = None
    shuffle_seed: int | None = None
    undivided: bool = False

    def __post_init__(self) -> None:
        self._windows = None if self.window is None else Windows(self.runs, self.window)
        self.runs = self.runs if self._windows is None else self._windows.pieces

    def __len__(self) -> int:
        return -(-len(self.runs.observations) // self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        trainer, count = self.data.trainer, len(self.runs.observations)
        rank, devices = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        order = torch.arange(count, device="cpu")
        if self.shuffle_seed is not None:
            epoch = trainer.current_epoch if trainer else 0
            order = _shuffled(count, generator_for(self.shuffle_seed, "shuffle", epoch))
        take = self._taker(trainer.lightning_module if trainer else None)
        for chosen in order.tensor_split(len(self)):
            if self.undivided:
                yield take(chosen[:0] if rank else chosen)
            else:
                yield take(chosen[rank::devices])

    def _taker(self, module: object) -> Callable[[torch.Tensor], Batch]:
        if self._windows is None or not isinstance(module, FilterModule):
            return partial(take_runs, self.runs)

        def predict(batch: Batch) -> Result:
            batch = self.data.transfer_batch_to_device(batch, module.device, 0)
            return module._predicted(batch)  # noqa: SLF001 (not for users)

        model = module.filter.model
        starts = self._windows.find_starts(model, predict, self.batch_size)
        return partial(self._windows.take, starts=starts, model=model)


def _shuffled(count: int, generator: torch.Generator) -> torch.Tensor:
    return torch.randperm(count, generator=generator, device=generator.device)


def _held_out_count(fraction: object, runs: int) -> int:
    if not isinstance(fraction, int | float) or not 0 <= fraction < 1:
        raise ValueError(
            f"validation must be a fraction of the runs, from 0 to below 1; got {fraction!r}"
        )
    return min(int(fraction * runs + 1e-9), runs - 1)
