"""The runs whose innovations say that they lost track."""

from collections.abc import Sequence

from torchmbf import metrics
from torchmbf.data.batch import Batch
from torchmbf.data.errors import counted
from torchmbf.execution.results import Result
from torchmbf.metrics.accuracy import counted_steps

_NAMED = 3  # runs in the warning


class Flags:
    """Takes each chunk's result, and counts what `metrics.lost_track` flags."""

    def __init__(self) -> None:
        self._runs = self._at_end = self._ever = self._steps = self._flagged_steps = 0
        self._first: list[tuple[int, int, int]] = []

    def add(self, batch: Batch, result: Result) -> None:
        """Count one chunk. A result without NIS says nothing."""
        if result.nis is None:
            return
        flags = metrics.lost_track(result, batch.observations, lengths=batch.lengths, per_step=True)
        steps = counted_steps(result, batch.lengths)
        self._at_end += int(flags[:, -1].sum())
        flags = (flags & steps).cpu()
        ever = flags.any(1).nonzero()[:, 0].tolist()
        for run in ever[: _NAMED - len(self._first)]:
            raised = flags[run].nonzero()[:, 0]
            self._first.append((self._runs + run, int(raised[0]), len(raised)))
        self._runs += len(flags)
        self._ever += len(ever)
        self._steps += int(steps.sum())
        self._flagged_steps += int(flags.sum())

    def values(self) -> dict[str, float | None]:
        """The fractions for `metrics.json`."""
        if not self._runs:
            return {}
        share = self._flagged_steps / self._steps if self._steps else None
        return {"lost_track": self._at_end / self._runs, "lost_track_steps": share}

    def warning(self, run_names: Sequence[str]) -> str | None:
        """Where the flag was raised, if anywhere."""
        if not self._ever:
            return None
        places = [
            f"{run_names[run]} for {counted(number, 'step')}, first at step {step + 1:,}"
            for run, step, number in self._first
        ]
        if self._ever > _NAMED:
            places.append(f"and {self._ever - _NAMED:,} more")
        return (
            f"the filter seems to have lost track in {'; '.join(places)}. Its innovations are far "
            "larger than it expects, which too small a noise setting or many outliers also cause, "
            "as does a prior that is too vague for its particles"
        )
