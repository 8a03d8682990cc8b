"""The elementary functions: their accuracy, their exact points and their ranges."""

import math

import numpy as np
import pytest
import torch

from tests.support import engines
from tests.support.checks import seeded

ENGINES = ("gcc", "gcc-uncontracted", "clang", "scalar")
# The greatest error in units in the last place, as docs/performance.md states it.
ULPS = {
    "sqrt": 0.5,
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sin", "cos"), 2),
    "tanh": 3,
}
POWERS = dict.fromkeys((-8, -3, -2, 3, 4, 5, 16), 3)


def arguments(dtype, count):
    """Of both signs: every magnitude, the usual ones, and those beside 1 and each quarter turn."""
    info, uniform = torch.finfo(dtype), torch.rand(6, count, generator=seeded(), dtype=float)
    least, most = math.log(info.tiny * info.eps), math.log(info.max)
    turns = torch.cat([torch.arange(3000), (uniform[0] * 7e5).round()]).double() * (math.pi / 2)
    parts = [(least + (most - least) * uniform[0]).exp(), uniform[1] * -1.5 * least, turns]
    parts += [uniform[2] * 2, uniform[3] * 10, uniform[4] * 5000, 1 + (uniform[5] - 0.5) ** 7]
    x = torch.cat(parts).to(dtype)
    return torch.cat([x, -x])


def applied(functions, x):
    """The functions' values at `x`: in vectors of points, in vectors of runs, and one by one."""
    points = engines.spread(x)
    singles = points.flatten(1)

    def function(together):
        return [function(together) for function in functions]

    for given in (points, singles):
        for outputs, _ in engines.evaluate(function, [given]).values():
            yield [values.flatten()[: len(x)] for values in outputs]


def errors(dtype, count):
    """The greatest error of each function and power, against a type with more digits."""
    x, info = arguments(dtype, count), torch.finfo(dtype)
    wide = x.numpy().astype(np.float64 if dtype == torch.float32 else np.longdouble)
    if np.finfo(wide.dtype).eps > info.eps / 1000:
        pytest.skip("long double has no more digits than double")
    functions = [getattr(torch, name) for name in ULPS] + [lambda x, n=n: x**n for n in POWERS]
    worst = dict.fromkeys([*ULPS, *POWERS], 0.0)
    with np.errstate(all="ignore"):
        exact = [getattr(np, name)(wide) for name in ULPS] + [wide**n for n in POWERS]
        for outputs in applied(functions, x):
            for name, found, truth in zip(worst, outputs, exact, strict=True):
                found, size = found.numpy(), np.maximum(abs(truth), info.tiny)
                error = abs(found - truth) / np.ldexp(
                    wide.dtype.type(info.eps), np.frexp(size)[1] - 1
                )
                error[
                    (found == truth.astype(found.dtype)) | (np.isnan(found) & np.isnan(truth))
                ] = 0
                if name in POWERS:  # One over a power inherits its overflow and underflow.
                    error[(size < 4 * info.tiny) | (size > info.max / 4)] = 0
                worst[name] = max(worst[name], float(np.nan_to_num(error, nan=np.inf).max()))
    return worst


@engines.cases("gcc float32", "gcc float64", engines=ENGINES)
def test_errors_are_within_the_stated_units_in_the_last_place(dtype):
    limits = ULPS | POWERS
    assert not {name: x for name, x in errors(dtype, 10_000).items() if x > limits[name]}


@engines.cases("gcc float32", "gcc float64", engines=ENGINES)
def test_exact_points_and_ranges(dtype):
    info = torch.finfo(dtype)
    twos = torch.arange(math.log2(info.tiny * info.eps), int(math.log2(info.max / 1.5)) + 1)
    tens = torch.arange(math.ceil(math.log10(info.tiny)), math.log10(info.max))
    parts = {
        "twos": twos,
        "powers of two": torch.tensor([2.0 ** int(n) for n in twos], dtype=dtype),
        "powers of ten": torch.tensor([float(f"1e{int(n)}") for n in tens], dtype=dtype),
        "tiny": math.sqrt(info.eps) * torch.logspace(-12, -0.8, 300, dtype=dtype),
        "small": math.sqrt(info.eps) * torch.linspace(0, 8, 300, dtype=dtype),
        "any": arguments(dtype, 1000),
    }
    names = ("exp", "exp2", "expm1", "log2", "log10", "sin", "cos", "tanh", "sigmoid")
    x = torch.cat([part.to(dtype) for part in parts.values()])
    sizes, first = [*map(len, parts.values())], None
    for outputs in applied([getattr(torch, name) for name in names], x):
        whole = dict(zip(names, outputs, strict=True))
        at = {name: dict(zip(parts, y.split(sizes), strict=True)) for name, y in whole.items()}
        assert at["exp2"]["twos"].equal(parts["powers of two"])
        assert at["log2"]["powers of two"].equal(twos.to(dtype))
        assert at["log10"]["powers of ten"].equal(tens.to(dtype))
        assert (at["cos"]["tiny"] == 1).all()
        assert at["sin"]["tiny"].equal(parts["tiny"])
        # 1 − cos x is a few units in the last place here, so each of them counts.
        fall = 1 - at["cos"]["small"].double()
        assert (fall - 2 * (parts["small"].double() / 2).sin() ** 2).abs().max() < 0.26 * info.eps

        for name in ("sin", "cos", "tanh"):
            assert whole[name].abs().max() == 1, name
        assert (whole["sin"].abs() <= x.abs()).all()
        assert whole["sigmoid"].aminmax() == (0, 1)
        assert whole["exp"][x <= 0].aminmax() == (0, 1)
        assert whole["exp"][x >= 0].min() == 1
        assert whole["expm1"].min() == -1
        # Else a bound that is worked out once would not hold for the vectors that it guards.
        first = first or outputs
        torch.testing.assert_close(outputs, first, rtol=0, atol=0, equal_nan=True)
