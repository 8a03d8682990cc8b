"""torch's elementwise operations, on nodes. Each takes its arguments in its schema's order."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.unrolling.graph import FLOATS, Node, where

# Functions that C has under the same name.
FROM_C = (
    *("sqrt", "exp", "expm1", "log", "sin", "cos", "tanh", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "digamma", "atan2"),
    *("hypot", "exp2", "log2", "log10"),
)


def _call(op: str, first: Node, *others: Node) -> Node:
    return first.apply(op, *others)


def is_nan(x: Node) -> Node:
    """Whether a number is NaN."""
    return ~x.eq(x) if x.dtype in FLOATS else x.graph.const(False, "mask")


def is_finite(x: Node) -> Node:
    """Whether a float is finite."""
    return abs(x) < math.inf


def maximum(a: Node, b: Node) -> Node:
    """The larger, or NaN if either is."""
    return where((a < b) | is_nan(b), b, a)


def _minimum(a: Node, b: Node) -> Node:
    return where((b < a) | is_nan(b), b, a)


def _clamp(x: Node, low: Node | None, high: Node | None = None) -> Node:
    x = x if low is None else maximum(x, low)
    return x if high is None else _minimum(x, high)


def _rounded(x: Node, step: Callable[[Node, Node], Node] = lambda x, near: near) -> Node:
    return step(x, x.apply("rint")) if x.dtype in FLOATS else x


def _floor(x: Node) -> Node:
    return _rounded(x, lambda x, near: where(x < near, near - 1, near))


def _trunc(x: Node) -> Node:
    return where(x < 0, -_floor(-x), _floor(x))


def _sign(x: Node) -> Node:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _fmod(a: Node, b: Node) -> Node:
    return a.apply("fmod", b) if a.dtype in FLOATS else a - _divide(a, b, "trunc") * b


def _is_opposed(rest: Node, divisor: Node) -> Node:
    """Whether a division that was rounded toward zero was rounded up."""
    return ~rest.eq(0) & ((rest < 0) ^ (divisor < 0))


def _remainder(a: Node, b: Node) -> Node:
    rest = _fmod(a, b)
    return where(_is_opposed(rest, b), rest + b, rest)


def _floor_divide(a: Node, b: Node) -> Node:
    """As in Python, it agrees with the remainder, which the floor of `a / b` need not."""
    rest, ratio = _fmod(a, b), a / b
    near = (a - rest) / b - _is_opposed(rest, b).to(a.dtype)
    whole = _floor(near)
    whole = where(near - whole > 0.5, whole + 1, whole)
    return where(b.eq(0), ratio, where(near.eq(0), ratio * 0, whole))


def _divide(a: Node, b: Node, mode: str | None = None) -> Node:
    if mode is None:
        return a / b
    if a.dtype in FLOATS:
        return _trunc(a / b) if mode == "trunc" else _floor_divide(a, b)
    a.graph.checks[b.eq(0)] = None
    whole = a.apply("quotient", b)
    return whole if mode == "trunc" else whole - _is_opposed(a - whole * b, b).to(a.dtype)


def _multiplied(x: Node, power: int) -> Node:
    if power < 0:
        return 1 / _multiplied(x, -power)
    if power < 2:
        return x if power else x.like(1)
    half = _multiplied(x, power // 2)
    return half * half * x if power % 2 else half * half


def _power(x: Node, exponent: Node) -> Node:
    power = exponent.detail if exponent.op == "const" else math.nan
    # The error of repeated multiplication grows with the exponent.
    if power in (range(-3, 5) if x.dtype in FLOATS else range(64)):
        return _multiplied(x, int(power))
    if power in range(-16, 17) and x.dtype == "f32":
        return _multiplied(x.to("f64"), int(power)).to("f32")
    if x.dtype not in FLOATS:
        raise NotFusableError("the operation pow is not known for integers")
    if power in (0.5, -0.5):
        return x.apply("sqrt") if power > 0 else 1 / x.apply("sqrt")
    return x.apply("pow", exponent)


def _log1p(x: Node) -> Node:
    total = 1 + x
    # The second term is what rounding took from the sum.
    lost = where((total > 0) & (total < math.inf), (x - (total - 1)) / total, 0)
    return where(total.eq(1), x, total.apply("log") + lost)


def _logaddexp(a: Node, b: Node) -> Node:
    return where(a.eq(b), a + math.log(2), maximum(a, b) + _log1p((-abs(a - b)).apply("exp")))


def _sigmoid(x: Node) -> Node:
    return 1 / (1 + (-x).apply("exp"))


def _softplus(x: Node, beta: Node, limit: Node) -> Node:
    return where(x * beta > limit, x, _log1p((x * beta).apply("exp")) / beta)


def _nan_to_num(x: Node, nan: Node | None, high: Node | None, low: Node | None) -> Node:
    if x.dtype not in FLOATS:
        return x
    largest = (2 - 2.0**-23) * 2.0**127 if x.dtype == "f32" else (2 - 2.0**-52) * 2.0**1023
    finite = where(x.eq(math.inf), high or largest, where(x.eq(-math.inf), low or -largest, x))
    return where(is_nan(x), nan or 0, finite)


def _lerp(start: Node, end: Node, weight: Node) -> Node:
    gap = end - start
    return where(abs(weight) < 0.5, start + weight * gap, end - gap * (1 - weight))


def _shift(op: str, x: Node, count: Node) -> Node:
    if count.op != "const" or count.detail not in range(int(x.dtype[1:])):
        raise NotFusableError("a shift is known only by a fixed number of bits")
    return x.apply(op, count)


def _xlogy(x: Node, logarithm: Node, y: Node) -> Node:
    return where(x.eq(0) & ~is_nan(y), 0, x * logarithm)


ARITHMETIC: dict[str, Callable[..., Node]] = {
    **{op: partial(_call, op) for op in FROM_C},
    **dict.fromkeys(("clone", "_to_copy", "lift_fresh_copy"), lambda x, *_: x),
    **dict.fromkeys(("copy", "fill"), lambda _, x, *__: x),
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    **dict.fromkeys(("bitwise_and", "__and__"), Node.__and__),
    **dict.fromkeys(("bitwise_or", "__or__"), Node.__or__),
    **dict.fromkeys(("bitwise_xor", "__xor__"), Node.__xor__),
    **dict.fromkeys(("bitwise_left_shift", "__lshift__"), partial(_shift, "shl")),
    **dict.fromkeys(("bitwise_right_shift", "__rshift__"), partial(_shift, "shr")),
    **dict.fromkeys(("bitwise_not", "logical_not"), Node.__invert__),
    "logical_and": Node.__and__,
    "logical_or": Node.__or__,
    "logical_xor": Node.__xor__,
    "zero": lambda x: x.like(0),
    "add": lambda a, b, alpha: a + b * alpha,
    "sub": lambda a, b, alpha: a - b * alpha,
    "rsub": lambda a, b, alpha: b - a * alpha,
    "mul": Node.__mul__,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "neg": Node.__neg__,
    "abs": abs,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": _power,
    "addcmul": lambda x, a, b, value: x + a * value * b,
    "addcdiv": lambda x, a, b, value: x + a * value / b,
    "lerp": _lerp,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "maximum": maximum,
    "minimum": _minimum,
    "clamp_max": _minimum,
    "hardtanh": _clamp,
    "nan_to_num": _nan_to_num,
    "round": lambda x, digits=None: (
        _rounded(x) if digits is None else _rounded(x * 10.0**digits.detail) / 10.0**digits.detail
    ),
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "trunc": _trunc,
    "frac": lambda x: x - _trunc(x),
    "fmod": _fmod,
    "remainder": _remainder,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "xlogy": lambda x, y: _xlogy(x, y.apply("log"), y),
    "special_xlog1py": lambda x, y: _xlogy(x, _log1p(y), y),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus": _softplus,
    "softplus_backward": lambda grad, x, beta, limit: where(
        x * beta > limit, grad, grad * _sigmoid(x * beta)
    ),
    "relu": lambda x: maximum(x, x.like(0)),
    "threshold": lambda x, limit, value: where(x <= limit, value, x),
    "threshold_backward": lambda grad, x, limit: where(x <= limit, 0, grad),
    "hardtanh_backward": lambda grad, x, low, high: where((x <= low) | (x >= high), 0, grad),
    "leaky_relu": lambda x, slope: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda grad, x, slope, _: where(x > 0, grad, grad * slope),
}

# These work in their arguments' common type, not in their result's.
PREDICATES: dict[str, Callable[..., Any]] = {
    "lt": Node.__lt__,
    "le": Node.__le__,
    "gt": Node.__gt__,
    "ge": Node.__ge__,
    "eq": Node.eq,
    "ne": lambda a, b: ~a.eq(b),
    "isnan": is_nan,
    "isinf": lambda x: ~is_nan(x) & ~is_finite(x.to("f64") if x.dtype not in FLOATS else x),
}
