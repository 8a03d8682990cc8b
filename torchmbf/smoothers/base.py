"""What a smoother is: a forward step that keeps a record, and a backward step that reads it."""

from typing import Any, NamedTuple

from torch import Tensor

from torchmbf.execution import reports
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.keys import Keys
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.equations import state_space

# What one step leaves for the backward pass, by name. Each tensor has a first axis for the runs.
Record = dict[str, Tensor]


class Forward(NamedTuple):
    """The outcome of a forward step.

    Attributes:
        predicted: The filter's next prediction.
        own: What the smoother carries beside it.
        report: The filter's results.
        record: All that the backward pass needs, since that does not call the model.
    """

    predicted: Any
    own: Any
    report: Report
    record: Record


class Request(NamedTuple):
    """What a backward step is asked for.

    Attributes:
        keep: The optional results.
        num_paths: How many whole paths to draw, if any.
        draws: Random numbers that the forward pass has not used.
        runs_at_once: How many runs share the memory of a step. A kernel takes them one by one.
    """

    keep: tuple[str, ...]
    num_paths: int | None
    draws: Draws
    runs_at_once: int = 1


class Smoother:
    """A way to smooth with one filter. Like a filter's, its methods are pure functions of tensors.

    Attributes:
        backdated: The entries of a record that are about the step before it.
        iterates: Whether Gauss-Newton iterations on the model may start from its result.
    """

    backdated: tuple[str, ...] = ()
    iterates = True

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm, self.space = algorithm, state_space(algorithm.model)

    def start(self, predicted: Any, prior: Gaussian) -> tuple[Any, Any]:
        """The filter's first belief, and what the smoother carries beside it."""
        return predicted, ()

    def forward(self, predicted: Any, own: Any, context: Context) -> Forward:
        """One step of the filter."""
        raise NotImplementedError

    def last(self, record: Record, request: Request) -> Any:
        """The smoothed belief at a step that no other follows."""
        raise NotImplementedError

    def earlier(self, later: Any, record: Record, request: Request) -> Any:
        """The smoothed belief at a step, from that at the next one."""
        raise NotImplementedError

    def describe(self, smoothed: Any, record: Record, request: Request) -> Report:
        """The results that replace the filter's."""
        raise NotImplementedError

    def check(self, records: Record, linked: Tensor) -> None:
        """Refuse records `[B, T, ...]` that allow no backward step where `linked` asks for one."""

    def num_points(self, record: Record, request: Request) -> int:
        """A backward step's work, as for `Filter.num_points`, by which its engine is chosen."""
        return request.num_paths or self.algorithm.num_points

    def keys(self, forward: Keys, linked: Tensor) -> Tensor:
        """The backward pass's keys `[B, T]`. Negated keys start streams that are still unused."""
        return ~forward.whole()

    def recurse(self, predicted: Any, context: Context, *needed: str) -> tuple[Any, Report]:
        """The filter's own step, which also keeps the results that are `needed`."""
        context = context._replace(keep=(*context.keep, *needed))
        algorithm = self.algorithm
        method = f"{type(algorithm).__name__}.{'measure' if algorithm._has_halves else 'recurse'}"
        returned = algorithm.recurse(predicted, context)
        predicted, report = reports.require_pair(method, "the next prediction", returned)
        return predicted, reports.checked_report(method, report, context)
