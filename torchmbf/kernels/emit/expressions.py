"""C for one elementwise operation, on numbers or on vectors."""

import math

from torchmbf.kernels.unrolling.graph import FLOATS, Node

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_SHIFTS = {"shl": "<<", "shr": ">>", "logical_shr": ">>"}
# `elementary.h` has these for vectors of the main type. Any other is applied lane by lane.
VECTORISED = ("exp", "exp2", "expm1", "tanh", "log", "log2", "log10", "sin", "cos", "rint")


def literal(value: float, dtype: str) -> str:
    """A constant."""
    if dtype == "mask":
        return f"(mask){-int(value)}"
    if dtype not in FLOATS:
        return f"({dtype})({value + 1}LL-1)" if value < 0 else f"({dtype}){value}LL"
    if not math.isfinite(value):
        return f"({dtype})" + ("NAN" if math.isnan(value) else "-" * (value < 0) + "INFINITY")
    return f"({float(value).hex()}{'f' * (dtype == 'f32')})"


def expression(node: Node, args: list[str], vector: bool, real: str) -> str:
    """The node's value, from those of its arguments."""
    op, dtype, v = node.op, node.dtype, "v" * vector
    if op == "where":
        return f"PICK_{dtype}({','.join(args)})" if vector else "{}?{}:{}".format(*args)
    if op == "cast":
        value = f"-{args[0]}" if node.args[0].dtype == "mask" else args[0]
        return f"CONVERT({value},v{dtype})" if vector else f"({dtype})({value})"
    if op in _COMPARISONS:
        test = _COMPARISONS[op].join(args)
        return f"CONVERT({test},vmask)" if vector else f"-(mask)({test})"
    if op == "product":
        return f"PRODUCT({dtype},{args[0]},{args[1]})"
    if op == "not":
        return f"~{args[0]}"

    # Signed overflow is undefined in C, and wraps round in torch.
    wraps = dtype[0] == "i" and op in ("add", "sub", "mul", "neg", "shl", "logical_shr")
    if wraps:
        args = [f"({v}u{dtype[1:]}){arg}" for arg in args]
    if op in _SHIFTS:
        text = f"{args[0]}{_SHIFTS[op]}{node.args[1].detail}"
    elif op in _OPERATORS:
        text = f" {_OPERATORS[op]} ".join(args)
    elif op == "neg":
        text = f"-{args[0]}"
    else:
        return _call(node, args, vector, real)
    return f"({v}{dtype})({text})" if wraps else text


def _call(node: Node, args: list[str], vector: bool, real: str) -> str:
    op, dtype, given = node.op, node.dtype, ",".join(args)
    if op == "quotient" and node.args[1].op == "const" and node.args[1].detail > 0:
        return f"{args[0]}/{literal(node.args[1].detail, dtype)}"
    if vector and op in ("abs", "sqrt"):
        return f"{op}_v{dtype}({given})"
    if vector and dtype == real and op in VECTORISED:
        return f"{op}_v({given})"
    if op in ("quotient", "digamma"):
        name = op
    else:
        name = ("fabs" if op == "abs" else op) + "f" * (dtype == "f32")
    if not vector:
        return f"({dtype}){name}({given})"
    return f"EACH({dtype},{name}({','.join(f'({arg})[lane]' for arg in args)}))"
