"""A filter and a loss as a LightningModule."""

import math
import warnings
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from torchmbf.execution.inputs import require_count
from torchmbf.filters.driver import Filter
from torchmbf.filters.failures import FilterWarning
from torchmbf.filters.results import Result
from torchmbf.training.batch import Batch
from torchmbf.training.checkpoints import describe
from torchmbf.training.losses import LOSSES, Terms
from torchmbf.training.seeds import generator_for
from torchmbf.training.tally import SUMS, summarise, tally
from torchmbf.training.values import learned_scalars

# Shorter memories than Adam's usual ones: a fit takes tens of steps, over which the gradient of a
# noise level falls by orders of magnitude.
_BETAS = (0.5, 0.7)
_LOGGED = ("loss", "log_likelihood", "rmse", "mean_error", "failed_runs")


class FilterModule(LightningModule):
    """Trains whatever is learnable in a filter's model, with Adam and a cosine schedule.

    A failed run is left out of its step, and a step whose gradient is not finite is skipped; both
    are counted. The loss is a mean over the steps of all sound runs on all devices. Training draws
    differ by device, epoch and batch. Validation draws are the same at every epoch.

    Args:
        filter: Any filter. Plain parameters for which its model has a form are given that form.
        loss: `"likelihood"`, or against the truth `"squared_error"` or `"log_score"`.
        learning_rate: Adam's first rate. In a learned form, 0.1 is a step of about 10%.
        truncate: Let gradients pass back only within stretches of this many steps.
        seed: Fixes the filter's draws.

    Attributes:
        metrics: Those of the latest validation, over all devices.
        failed_runs: How often a run was left out of a training step.
        skipped_steps: How many steps were not taken.
    """

    def __init__(
        self,
        filter: Filter,
        *,
        loss: str = "likelihood",
        learning_rate: float = 0.1,
        truncate: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(filter, Filter):
            raise TypeError(
                f"filter must be a filter such as EKF(model); got {type(filter).__name__}"
            )
        if loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}; got {loss!r}")
        self.filter = filter
        filter.model.learn(*filter.model.learned())
        self._loss = loss
        self._rate = require_positive("learning_rate", learning_rate)
        self._truncate = None if truncate is None else require_count("truncate", truncate)
        self._seed = require_count("seed", seed, least=0)
        self._has_warned = self._empty_step = False
        self._totals = torch.zeros(len(SUMS), dtype=torch.float64)
        self.metrics: dict[str, float] = {}
        self.failed_runs = self.skipped_steps = 0

    def forward(self, batch: Batch, generator: torch.Generator | None = None) -> Result:
        """Filter a batch. Override it to put an encoder in front of the filter."""
        return self.filter(
            batch.observations,
            times=batch.times,
            controls=batch.controls,
            lengths=batch.lengths,
            initial_mean=batch.initial_mean,
            generator=generator,
            keep=("cov",) if self._loss == "log_score" else (),
            truncate=self._truncate,
        )

    def configure_optimizers(self) -> Optimizer:
        return torch.optim.Adam(self._learnable(), self._rate, _BETAS)

    def on_train_epoch_start(self) -> None:
        # A function of the epoch alone, so that a resumed fit may be given more epochs.
        epochs = self.trainer.max_epochs or -1
        progress = self.current_epoch / epochs if epochs > 0 else 0
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = self._rate * (1 + math.cos(math.pi * progress)) / 2

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        # Every parameter enters, so a device with no sound run still joins the gradient exchange.
        total = 0 * torch.stack([parameter.sum() for parameter in self._learnable()]).sum()
        sums = total.new_zeros(3, dtype=torch.float64)
        if len(batch.observations):
            _, terms = self._score(batch, "train", self.current_epoch, batch_idx)
            sound = terms.total.isfinite()
            total = total + terms.total[sound].sum()
            parts = (total.detach(), terms.steps[sound].sum(), (~sound).sum())
            sums = torch.stack([part.double() for part in parts])
        loss, count, failed = self._add_up(sums).tolist()
        self.failed_runs += int(failed)
        self._empty_step = not count
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self._record({"train/failed_runs": failed, "train/learning_rate": rate})
        if count:
            self._record({"train/loss": loss / count})
        # DDP averages the devices' gradients, whatever their shares of the terms.
        return total * (self.trainer.world_size / max(count, 1))

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        gradients = [p.grad for p in self._learnable() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients).item()
        if self._empty_step or not math.isfinite(norm):
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        else:
            self._record({"train/gradient_norm": norm})

    def on_validation_epoch_start(self) -> None:
        self._totals = torch.zeros(len(SUMS), dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if len(batch.observations):
            out, terms = self._score(batch, "validate", batch_idx)
            self._totals += tally(out, terms, batch, self.filter.model)

    def on_validation_epoch_end(self) -> None:
        self.metrics = summarise(self._add_up(self._totals))
        shown = {
            f"val/{name}": float(self.metrics[name]) for name in _LOGGED if name in self.metrics
        }
        self.log_dict(shown, logger=False, sync_dist=True)
        scalars = learned_scalars(self.filter.model)
        self._record(shown | {f"parameters/{name}": value for name, value in scalars.items()})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= describe(self.filter.model)
        checkpoint["training"] = {
            "setup": self._setup(),
            "failed_runs": self.failed_runs,
            "skipped_steps": self.skipped_steps,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        training = checkpoint["training"]
        for name, own in self._setup().items():
            if (stored := training["setup"][name]) != own:
                raise ValueError(f"cannot resume: the fit had {name} {stored}, but this has {own}")
        self.failed_runs, self.skipped_steps = training["failed_runs"], training["skipped_steps"]

    def _setup(self) -> dict[str, str]:
        """What the optimiser's state and the earlier losses are meaningless without."""
        model = self.filter.model
        forms = {
            path.replace("parametrizations.", "").removesuffix(".0"): part.form
            for path, part in model.named_modules()
            if "parametrizations." in path and hasattr(part, "form")
        }
        learned = [
            f"{name} as {form}" if (form := forms.get(name, forms.get(f"_{name}_root"))) else name
            for name in model.learned()
        ]
        return {
            "the loss": self._loss,
            "the filter": type(self.filter).__name__,
            "learned": f"[{', '.join(learned)}]",
        }

    def _score(self, batch: Batch, purpose: str, *place: int) -> tuple[Result, Terms]:
        generator = generator_for(self._seed, purpose, self.global_rank, *place)
        with warnings.catch_warnings():
            if self._has_warned:  # The first warning gives the cause; the rest are counted.
                warnings.simplefilter("ignore", FilterWarning)
            out = self(batch, generator)
        self._has_warned |= bool(out.failed.any())
        return out, LOSSES[self._loss](out, batch, self.filter.model)

    def _learnable(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _add_up(self, sums: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(sums, reduce_op="sum")

    def _record(self, scalars: dict[str, float]) -> None:
        # `self.log` would drop the starting point, and number validations by another count.
        for logger in self.loggers:
            logger.log_metrics(scalars, self.global_step)


def require_positive(name: str, value: object) -> float:
    """Refuse what is not a finite number above zero."""
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a number above zero; got {value!r}")
    return float(value)
