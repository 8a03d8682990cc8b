"""Recording the random numbers that a filter uses, so that an oracle can use them too."""

from contextlib import contextmanager
from unittest import mock

from torchmbf.messages.draws import Draws


@contextmanager
def recorded_draws():
    """Yields two lists, which fill with the normal `[B, N, D]` and the uniform `[B, N]` draws."""
    normals, uniforms = [], []

    def recording(method, record):
        def draw(*arguments):
            values = method(*arguments)
            record.append(values.clone())
            return values

        return draw

    with (
        mock.patch.object(Draws, "normal", recording(Draws.normal, normals)),
        mock.patch.object(Draws, "uniform", recording(Draws.uniform, uniforms)),
    ):
        yield normals, uniforms


class FixedUniforms:
    """Stands in for `Draws`, and gives the same uniform number every time."""

    def __init__(self, value):
        self.value = value

    def uniform(self, count):
        return self.value.expand(-1, count)
