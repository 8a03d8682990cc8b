"""A filter and a loss as a LightningModule."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmbf import _compat, kernels
from torchmbf.data.batch import Batch, fields_of, filter_arguments
from torchmbf.data.errors import DataError
from torchmbf.execution.failures import FilterWarning
from torchmbf.execution.inputs import require_count
from torchmbf.execution.results import Result
from torchmbf.filters.base import Filter
from torchmbf.inference.free_numbers import FreeNumbers
from torchmbf.inference.losses import LOSSES, Terms
from torchmbf.inference.minimizer import Minimizer
from torchmbf.inference.objective import Objective
from torchmbf.inference.warm_up import BETAS, cosine_rate
from torchmbf.metrics.precision import in_float64, require_type_on
from torchmbf.training import defaults
from torchmbf.training.checkpoints import describe, load_checkpoint, read_file
from torchmbf.training.import_names import LightningModule
from torchmbf.training.outlier_rules import adopt_rule, stored_rule
from torchmbf.training.pairing import require_order_kept
from torchmbf.training.predictions import Prediction
from torchmbf.training.resuming import adapt_state, require_resumable, setup_of
from torchmbf.training.seeds import generator_for
from torchmbf.training.tally import SUMS, summarise, tally
from torchmbf.training.values import learned_scalars

# What a fit without a limit is taken to last, in deciding whether to fuse its calls.
_UNLIMITED_EPOCHS = 1000
# The same for a line search or a Hessian, which call the filter often however few the epochs are.
_SEARCH_CALLS = 100
_LOGGED = ("loss", "log_likelihood", "rmse_position", "rmse", "mean_error", "failed_runs")


class FilterModule(LightningModule):
    """Trains whatever is learnable in a filter's model, with Adam and a cosine schedule.

    `fit` steps it by BFGS instead where that applies, unless Adam's settings are given.

    A failed run is left out of its step, and a step whose gradient is not finite is skipped; both
    are counted. The loss is a mean over the steps of the other runs on all devices. Training draws
    differ by device, epoch and batch. Validation draws are the same at every epoch.

    It works with the Trainer of `lightning` and of `pytorch_lightning`. A batch is a `Batch`, its
    fields in a dictionary or a tuple, or the observations alone.

    Args:
        filter: Any filter. Plain parameters for which its model has a form are given that form.
        loss: `"likelihood"`, or against the truth `"squared_error"` or `"log_score"`.
        learning_rate: Adam's first rate. In a learned form, 0.1 is a step of about 10%.
        truncate: Truncate backpropagation through time to segments of this many steps.
        seed: Fixes the filter's draws.

    Attributes:
        learning_rate: As given, or as Lightning's learning rate finder has set it.
        metrics: Those of the latest validation or test, over all devices.
        failed_runs: How often a run was left out of a training step.
        skipped_steps: How many steps were not taken.
    """

    # Set by `fit`, for as long as it uses BFGS.
    _minimizer: Minimizer | None = None

    def __init__(
        self,
        filter: Filter,
        *,
        loss: str = "likelihood",
        learning_rate: float = defaults.LEARNING_RATE,
        truncate: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(filter, Filter):
            raise TypeError(
                f"filter must be a filter such as EKF(model); got {type(filter).__name__}"
            )
        self._configure(loss, learning_rate, truncate, seed)
        self.filter = filter
        filter.model.learn(*filter.model.learned())
        self._has_warned = self._has_terms = self._keeps_predicted = False
        self._totals = _no_sums()
        self.metrics: dict[str, float] = {}
        self.failed_runs = self.skipped_steps = 0
        # Which of the independent sets of draws a validation uses.
        self.validation_draws = 0

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Lightning's own, which needs `filter=`. It also opens files that hold only values."""
        if not _holds_only_values(checkpoint_path):
            load = super().load_from_checkpoint
            return load(checkpoint_path, map_location, hparams_file, strict, **kwargs)
        kwargs.pop("weights_only", None)
        module = cls(**kwargs)
        load_checkpoint(checkpoint_path, module.filter)
        return module

    def forward(self, batch: Batch, generator: torch.Generator | None = None) -> Result:
        """Filter a batch. Override it to put an encoder in front of the filter."""
        predicting = self._trainer is not None and self.trainer.predicting
        keep = ("cov",) if self.loss_name == "log_score" or predicting else ()
        return self.filter(
            batch.observations,
            **filter_arguments(batch),
            generator=generator,
            keep=(*keep, "predicted") if self._keeps_predicted else keep,
            truncate=self._truncate,
        )

    def configure_optimizers(self) -> Optimizer | None:
        require_learnable(self)
        if self._minimizer is not None:
            return None
        return torch.optim.Adam(self._learnable(), float(self.learning_rate), BETAS)

    def setup(self, stage: str) -> None:
        device, dtype = self.trainer.strategy.root_device, self.filter.model.initial_mean.dtype
        require_type_on(device, dtype, 'give the Trainer accelerator="cpu"')

    def on_train_epoch_start(self) -> None:
        if self._minimizer is not None:
            return
        method = getattr(self.configure_optimizers, "__func__", None)
        if method is not FilterModule.configure_optimizers or self.trainer.lr_scheduler_configs:
            return  # The optimiser or its schedule is the user's own.
        # A function of the epoch alone, so that a resumed fit may be given more epochs.
        epochs = self.trainer.max_epochs or -1
        progress = self.current_epoch / epochs if epochs > 0 else 0
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = cosine_rate(self.learning_rate, progress)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        if self._minimizer is not None:
            self._iterate(self._minimizer)
            return None
        batch = fields_of(batch)
        if batch_idx == 0:
            require_order_kept(self, self.trainer.train_dataloader, batch)
        # Every parameter enters, so a device with no usable run still joins the gradient exchange.
        total = 0 * torch.stack([parameter.sum() for parameter in self._learnable()]).sum()
        sums = _no_sums()[:3]
        if len(batch.observations):
            _, terms = self._score(batch, "train", self.current_epoch, batch_idx)
            usable = terms.total.isfinite()
            total = total + terms.total[usable].sum()
            parts = (total.detach(), terms.steps[usable].sum(), (~usable).sum())
            sums = torch.stack([in_float64(part) for part in parts])
        loss, count, failed = self._add_up(sums).tolist()
        self.failed_runs += int(failed)
        self._has_terms |= bool(count)  # Gradients may be accumulated over several batches.
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self._record({"train/failed_runs": failed, "train/learning_rate": rate})
        if count:
            self._record({"train/loss": loss / count})
        # For callbacks and progress bars: the mean over the epoch's steps.
        options: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": int(count)}
        mean = loss / max(count, 1)
        self.log("train/loss", mean, prog_bar=True, logger=False, sync_dist=True, **options)
        # DDP averages the devices' gradients, however many terms each of them has.
        return total * (self.trainer.world_size / max(count, 1))

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self._minimizer is not None:
            return
        gradients = [p.grad for p in self._learnable() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients).item()
        has_terms, self._has_terms = self._has_terms, False
        if not has_terms or not math.isfinite(norm):
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        else:
            self._record({"train/gradient_norm": norm})

    def on_validation_epoch_start(self) -> None:
        self._totals = _no_sums()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._publish("val")
        scalars = learned_scalars(self.filter.model)
        self._record({f"parameters/{name}": value for name, value in scalars.items()})

    def on_test_epoch_start(self) -> None:
        self._totals = _no_sums()

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._publish("test")

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Result | None:
        """The filter's `Result` for a batch, with covariances; `None` if it has no runs."""
        with _outside_inference_mode(fields_of(batch)) as batch:
            if not len(batch.observations):
                return None
            place = (self.global_rank, dataloader_idx, batch_idx)
            return Prediction.of(self(batch, generator_for(self._seed, "predict", *place)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= describe(self.filter)
        checkpoint["training"] = {
            "setup": setup_of(self.filter, self.loss_name),
            "settings": self._settings(),
            "optimizer": "adam" if self._minimizer is None else "bfgs",
            "failed_runs": self.failed_runs,
            "skipped_steps": self.skipped_steps,
        }
        if self._minimizer is not None:
            checkpoint["training"]["search"] = self._minimizer.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        training = checkpoint["training"]
        setup, rule = training["setup"], stored_rule("the checkpoint", checkpoint)
        if self._trainer is None:  # `load_from_checkpoint`, whose own arguments come first.
            stored = training.get("settings", {"loss": setup["the loss"]})
            given = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
            self._configure(**self._settings() | {k: stored[k] for k in stored.keys() - given})
            adopt_rule("the checkpoint", rule, self.filter)
        elif self.trainer.state.fn == "fit":
            require_resumable(checkpoint, self.filter, self.loss_name)
        self.failed_runs, self.skipped_steps = training["failed_runs"], training["skipped_steps"]
        if self._minimizer is not None:
            self._minimizer.load_state_dict(_compat.stored_search(checkpoint))
        adapt_state(checkpoint, self.filter.model, may_learn=self._trainer is None)

    def _configure(self, loss: str, learning_rate: float, truncate: int | None, seed: int) -> None:
        if loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}; got {loss!r}")
        self.loss_name = loss
        self.truncate_given = bool(defaults.given(truncate=truncate))
        checked = require_positive("learning_rate", learning_rate)
        self.learning_rate = learning_rate if defaults.is_default(learning_rate) else checked
        self._truncate = None if truncate is None else require_count("truncate", truncate)
        self._seed = require_count("seed", seed, least=0)

    def _settings(self) -> dict[str, Any]:
        return {
            "loss": self.loss_name,
            "learning_rate": float(self.learning_rate),
            "truncate": self._truncate,
            "seed": self._seed,
        }

    def _iterate(self, minimizer: Minimizer) -> None:
        search = minimizer.step()
        # Lightning's stand-in for no optimiser only counts `global_step`, which callbacks go by.
        self.optimizers().step()  # type: ignore[union-attr]
        point = search.point
        self.failed_runs += point.failed
        self.trainer.should_stop |= search.finished
        self._record({"train/loss": point.mean, "train/failed_runs": point.failed})
        self.log("train/loss", point.mean, prog_bar=True, logger=False, batch_size=1)

    def _objective(self, batches: Callable[[], Iterable[Batch]]) -> Objective:
        """The loss of these runs as a function of the free numbers."""

        def score(truncate: int | None) -> Iterator[Terms]:
            for batch in (batch for batch in batches() if len(batch.observations)):
                own, self._truncate = self._truncate, truncate
                try:
                    terms = self._score(batch, "train", calls=_SEARCH_CALLS)[1]
                finally:
                    self._truncate = own
                yield terms

        return Objective(FreeNumbers(self), score, self._add_up, self.loss_name == "squared_error")

    @contextmanager
    def _stepped_by(self, minimizer: Minimizer) -> Iterator[None]:
        """A context in which each training step is one of the minimiser's, and not Adam's."""
        before = self.automatic_optimization
        self._minimizer, self.automatic_optimization = minimizer, False
        try:
            yield
        finally:
            self._minimizer, self.automatic_optimization = None, before

    def _predicted(self, batch: Batch) -> Result:
        """Filter without gradients, and keep the belief before each measurement."""
        self._keeps_predicted = True
        try:
            with _outside_inference_mode(batch) as batch:
                return self._filter(batch, generator_for(self._seed, "window"))
        finally:
            self._keeps_predicted = False

    def _evaluate(self, batch: Any, batch_idx: int) -> None:
        with _outside_inference_mode(fields_of(batch)) as batch:
            if len(batch.observations):
                place = (
                    (batch_idx, self.validation_draws) if self.validation_draws else (batch_idx,)
                )
                out, terms = self._score(batch, "validate", *place)
                self._totals = self._totals + tally(out, terms, batch, self.filter.model)

    def _publish(self, stage: str) -> None:
        self.metrics = metrics = summarise(self._add_up(self._totals))
        shown = {f"{stage}/{name}": float(metrics[name]) for name in _LOGGED if name in metrics}
        fitting = self.trainer.state.fn == "fit"
        # `Trainer.validate` and `Trainer.test` return only what is meant for the logger.
        self.log_dict(shown, logger=False if fitting else None, sync_dist=True)
        if fitting:
            self._record(shown)

    def _score(
        self, batch: Batch, purpose: str, *place: int, calls: int | None = None
    ) -> tuple[Result, Terms]:
        generator = generator_for(self._seed, purpose, self.global_rank, *place)
        out = self._filter(batch, generator, calls)
        return out, LOSSES[self.loss_name](out, batch, self.filter.model)

    def _filter(self, batch: Batch, generator: torch.Generator, calls: int | None = None) -> Result:
        # The first warning gives the cause; later failures are only counted.
        silenced = warnings.catch_warnings(action="ignore", category=FilterWarning)
        in_a_fit = self.trainer.state.fn == "fit" or self.validation_draws > 0
        epochs = calls or (self.trainer.max_epochs if in_a_fit else 1)
        repeats = epochs if epochs and epochs > 0 else _UNLIMITED_EPOCHS
        if calls is None and self.trainer.training:
            repeats *= int(min(self.trainer.num_training_batches, _UNLIMITED_EPOCHS))
        with kernels.planning(repeats=repeats), silenced if self._has_warned else nullcontext():
            out = self(batch, generator)
        self._has_warned |= bool(out.failed.any())
        return out

    def _learnable(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _add_up(self, sums: Tensor) -> Tensor:
        if self.trainer.world_size == 1:
            return sums
        return self.trainer.strategy.reduce(sums.to(self.device, copy=True), reduce_op="sum")

    def _record(self, scalars: dict[str, float]) -> None:
        # `self.log` would drop the starting point, and number validations by another count.
        for logger in self.loggers:
            logger.log_metrics(scalars, self.global_step)


def require_learnable(module: FilterModule) -> None:
    """Refuse to fit a module whose parameters are all frozen."""
    if not any(parameter.requires_grad for parameter in module.parameters()):
        name = type(module.filter.model).__name__
        raise ValueError(f"{name} has nothing to learn; call model.learn(...) first")


def require_positive(name: str, value: object) -> float:
    """Refuse what is not a finite number above zero."""
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a number above zero; got {value!r}")
    return float(value)


def _holds_only_values(path: Any) -> bool:
    try:
        return isinstance(path, str | Path) and "state_dict" not in read_file(path)
    except DataError:  # Lightning also reads remote files and pickled objects.
        return False


def _no_sums() -> Tensor:
    return torch.zeros(len(SUMS), dtype=torch.float64, device="cpu")


@contextmanager
def _outside_inference_mode(batch: Batch) -> Iterator[Batch]:
    """A plain Trainer evaluates in inference mode, where a model cannot use autograd."""
    with torch.inference_mode(False), torch.no_grad():
        frozen = {k: x for k, x in batch._asdict().items() if x is not None and x.is_inference()}
        yield batch._replace(**{name: x.clone() for name, x in frozen.items()})
