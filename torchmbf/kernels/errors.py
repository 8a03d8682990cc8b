"""Why a step cannot be fused."""


class NotFusableError(Exception):
    """The step has to run in torch. The message gives the reason, and the place if it is known."""

    def at(self, place: str | None) -> "NotFusableError":
        """The same reason, at a line of the user's code."""
        return NotFusableError(str(self) if place is None else f"{self} at {place}")
