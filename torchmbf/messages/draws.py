"""Random numbers as a pure function of one key for each run.

The keys come from the caller's `torch.Generator`; each picks a stretch of the SplitMix64 sequence
(Steele, Lea and Flood, 2014). Unlike `torch.randn`, this is plain tensor arithmetic: it compiles
and fuses, gives the same numbers compiled or not and on any device, and gives a run the same
numbers whichever runs share its batch.
"""

import math

import torch
from torch import Tensor

# SplitMix64's constants, as signed integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)


def check_generator(generator: torch.Generator | None) -> None:
    """Refuse a seed, or another library's generator, given in a generator's place."""
    if generator is not None and not isinstance(generator, torch.Generator):
        example = "torch.Generator().manual_seed(0)"
        raise TypeError(
            f"generator must be a torch.Generator, such as {example}; got {generator!r}"
        )


def draw_keys(
    shape: tuple[int, ...], device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Keys for `Draws`, from `generator` or else from torch's global one."""
    source = device if generator is None or device.type == "meta" else generator.device
    return torch.randint(2**62, shape, generator=generator, device=source).to(device)


def _xorshift(bits: Tensor, shift: int) -> Tensor:
    return bits.bitwise_xor_((bits >> shift).bitwise_and_(2 ** (64 - shift) - 1))


class Draws:
    """The random numbers of one step. Each call continues every run's stream."""

    def __init__(self, keys: Tensor, dtype: torch.dtype) -> None:
        self.keys = keys
        self.dtype = dtype
        self.used = 0

    def uniform(self, count: int, size: int | None = None) -> Tensor:
        """Uniform numbers in [0, 1), `[B, count]`; or vectors of them, `[B, count, size]`."""
        digits = 24 if self.dtype == torch.float32 else 53
        bits = self._bits(1, count)[0] if size is None else self._bits(size, count).permute(1, 2, 0)
        bits = (bits >> (64 - digits)).bitwise_and_(2**digits - 1)
        return bits.to(self.dtype).mul_(2.0**-digits)

    def normal(self, count: int, size: int) -> Tensor:
        """Standard normal vectors, `[B, count, size]`, by the Box-Muller transform."""
        bits = self._bits((size + 1) // 2, count)
        radius = (bits >> 32).int().to(self.dtype).abs_().add_(0.5).mul_(2.0**-31)
        radius = radius.log_().mul_(-2).abs_().sqrt_()
        phase = bits.int().to(self.dtype).mul_(math.pi / 2**31)
        pairs = torch.cat([phase.cos().mul_(radius), phase.sin().mul_(radius)])
        return pairs[:size].permute(1, 2, 0)

    def split(self, count: int) -> "Draws":
        """Draws for `count` independent copies of each run, in a batch of `B · count`."""
        return Draws(self._bits(1, count).flatten(), self.dtype)

    def _bits(self, rows: int, count: int) -> Tensor:
        counter = torch.arange(self.used, self.used + rows * count, device=self.keys.device)
        self.used += rows * count
        # Not a sum, which `torch.compile` turns into C++ that overflows a signed loop counter.
        bits = (self.keys[:, None] ^ counter.view(rows, 1, count)).mul_(_INCREMENT)
        bits = _xorshift(bits, 30).mul_(_MULTIPLIERS[0])
        bits = _xorshift(bits, 27).mul_(_MULTIPLIERS[1])
        return _xorshift(bits, 31)


class EvenDraws(Draws):
    """Draws whose normal vectors are each exactly normal, but together leave no large gaps.

    They are a Kronecker sequence with a random shift. Successive sets are too alike to drive
    successive steps, so this is for drawing a first cloud.
    """

    def normal(self, count: int, size: int) -> Tensor:
        ratio = 2.0
        for _ in range(50):
            ratio = (1 + ratio) ** (1 / (size + 1))  # converges to the golden ratio's analogue
        index = torch.arange(max(count, size + 1), dtype=torch.float64, device=self.keys.device)
        points = index[:count] * ratio ** -index[1 : size + 1, None, None]
        points = (points + self.uniform(size).T[..., None]).frac().clamp(min=2.0**-53)
        return torch.special.ndtri(points).to(self.dtype).permute(1, 2, 0)
