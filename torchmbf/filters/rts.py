"""The Rauch-Tung-Striebel smoother, and whole paths drawn from its posterior."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmbf.execution import sequences
from torchmbf.execution.batches import hold_last, select_runs
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys
from torchmbf.execution.reports import describe
from torchmbf.filters.base import Filter
from torchmbf.messages.angles import wrap
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, Prediction, sample, sample_earlier, smooth


class GaussianSmoother(Filter):
    """A filter that smooths by a joint Gaussian of each state and the next.

    When `context.keep` has `"link"`, `recurse` reports what `_join` needs to form that Gaussian:
    a square-root factor of the filtered covariance as `"link/root"`, and any other `"link/..."`.
    """

    _can_smooth = True

    def _join(self, link: Report, moment: tuple[Any, ...]) -> Prediction:
        """The next state, as it depends on the filtered one. `link` has its `"mean"` too."""
        raise NotImplementedError

    def _smooth(
        self, inputs: Inputs, keys: Keys, keep: tuple[str, ...], num_paths: int | None
    ) -> Report:
        kept = (*(k for k in keep if k != "particles"), "link")
        history = sequences.scan(self, partial(self._step, keep=kept), inputs, keys)
        names = [name for name in history if name.startswith("link/")]
        links = {name.removeprefix("link/"): history.pop(name) for name in names}
        links["mean"] = history["mean"]
        runs, steps = history["mean"].shape[:2]
        last = Gaussian(links["mean"][:, -1:], links["root"][:, -1:])
        # Negated keys start streams that the forward pass has not used.
        streams, paths = ~keys.whole(), last.mean[:, :0]
        if num_paths:
            paths = sample(last, num_paths, Draws(streams[:, -1], paths.dtype))
            history["particles"] = wrap(paths, self.model.state_angles)[:, None]
            history["weights"] = paths.new_full((runs, steps, num_paths), 1 / num_paths)
        if steps == 1:
            return history

        ends = steps if inputs.lengths is None else inputs.lengths[:, None]
        linked = inputs.timeline.index + 1 < ends
        if "restarts" in history:
            linked = linked & (history["restarts"] == 0)
        given = (linked, streams if num_paths else None, *links.values(), *inputs.timeline)
        backward = tuple(None if values is None else values[:, :-1].flip(1) for values in given)
        step = partial(self._step_back, keep=keep, names=tuple(links))
        size = sequences.size_of(self, inputs)._replace(points=num_paths or self.num_points)
        smoothed = self._engine.scan(step, (last, paths if num_paths else ()), backward, size)
        for name, values in smoothed.items():
            history[name] = torch.cat([values.flip(1), history[name][:, -1:]], 1)
        if num_paths:
            history["particles"] = hold_last(history, inputs.lengths)["particles"]
        return history

    def _step_back(
        self,
        carried: tuple[Gaussian, Any],
        inputs: tuple[Any, ...],
        keep: tuple[str, ...],
        names: tuple[str, ...],
    ) -> tuple[tuple[Gaussian, Any], Report]:
        """One step. Where none follows, at a run's end or a restart, the filtered belief stays."""
        (later, paths), (linked, keys, *rest) = carried, inputs
        link = {name: values[:, None] for name, values in zip(names, rest, strict=False)}
        filtered, angles = Gaussian(link["mean"], link["root"]), self.model.state_angles
        move = self._join(link, tuple(rest[len(names) :]))
        smoothed = select_runs(linked, smooth(filtered, move, later, angles), filtered)
        report = describe(smoothed._replace(mean=wrap(smoothed.mean, angles)), keep)
        if isinstance(paths, Tensor):
            draws = Draws(keys, paths.dtype)
            # A path keeps its whole turns about the smoothed mean, however wide an angle's spread.
            offsets = wrap(later.mean - move.mean, angles) + (paths - later.mean)
            earlier = sample_earlier(filtered, move, offsets, draws)
            paths = select_runs(linked, earlier, sample(filtered, paths.shape[1], draws))
            report["particles"] = wrap(paths, angles)
        return (smoothed, paths), report
