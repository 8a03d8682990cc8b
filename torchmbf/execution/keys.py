"""The random keys of a call: one for each run and step."""

from collections.abc import Callable

from torch import Tensor


class Keys:
    """Keys that are drawn as the time loop reaches them, unless all have been asked for at once.

    Args:
        draw: Gives the keys `[count, B]` of the next `count` steps.
        steps: The number of steps in the call.

    Attributes:
        prior: The keys `[B]` for the first belief.
    """

    def __init__(self, draw: Callable[[int], Tensor], steps: int) -> None:
        self._draw, self._steps = draw, steps
        self._whole: Tensor | None = None
        self.prior = draw(1)[0]

    def whole(self) -> Tensor:
        """All the keys, `[B, T]`. From then on they can be asked for again."""
        if self._whole is None:
            self._whole = self._draw(self._steps).T
        return self._whole

    def of_steps(self, start: int, stop: int) -> Tensor:
        """The keys `[B, stop − start]` of some steps. Ask for the steps in order."""
        return self._draw(stop - start).T if self._whole is None else self._whole[:, start:stop]

    def of_runs(self, runs: Tensor) -> "Keys":
        """The same keys for the chosen runs."""
        parts = iter([self.prior[None, runs], self.whole()[runs].T])
        chosen = Keys(lambda _: next(parts), self._steps)
        chosen.whole()
        return chosen
