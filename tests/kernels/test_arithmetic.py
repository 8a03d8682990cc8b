"""Every operation against torch at special values, in each kind of generated code."""

import math

import torch

from tests.support import engines, expressions
from tests.support.checks import randn
from tests.support.expressions import COMPOSITE, EQUAL, IDENTICAL, MODERATE, ROUNDED, compute

# torch has no derivative of the first two, a kernel has none of the third, and torch's of the last
# has only the digits of float32.
WITHOUT_GRADIENT = ("//", "heaviside", "digamma", "hardsigmoid")
# A derivative that is 0 by construction stays so in a kernel, where torch finds 0 × ∞.
FLAT = ("0 / a", "torch.zeros_like(a) / a", "a.abs().log2().floor()")


def in_torch(expression, points):
    return compute(expression, points.flatten(0, 1)).unflatten(0, points.shape[:2])


def same(found, expected):
    return (found == expected) | (found.isnan() & expected.isnan())


def same_sign(found, expected):
    return (found.signbit() == expected.signbit()) | expected.isnan()


def within(found, expected, allowed):
    return same(found, expected) | (((found - expected).abs() <= allowed) & expected.isfinite())


def agrees(expression, found, expected, points):
    if not expected.is_floating_point() or expression in EQUAL:
        return same(found, expected)
    if expression in IDENTICAL:
        return same(found, expected) & same_sign(found, expected)
    info = torch.finfo(points.dtype)
    if expression in ROUNDED:
        allowed = 4 * info.eps * expected.abs() + info.tiny
        return within(found, expected, allowed) & same_sign(found, expected)
    return within(found, expected, 64 * info.eps * (1 + expected.abs()))


def complaint(expression, good, found, expected, points):
    """A line about the first point at which the two disagree, if there is one."""
    if good.all():
        return []
    place = tuple((~good).nonzero()[0].tolist())
    return [
        f"{expression}: {found[place].item()} for {expected[place].item()} "
        f"at {points[place[:3]].tolist()}, and {int((~good).sum()) - 1} more"
    ]


@engines.cases("gcc float32", "scalar float64")
def test_values(dtype):
    special = engines.spread(expressions.triples(expressions.special_values(dtype), dtype))
    moderate = expressions.triples([*MODERATE, math.nan], dtype)
    moderate = engines.spread(moderate.repeat(9, 1)[: special[..., 0].numel()])
    table = IDENTICAL + EQUAL + ROUNDED + COMPOSITE

    def function(special, moderate):
        return [compute(text, moderate if text in COMPOSITE else special) for text in table]

    variants, complaints = engines.evaluate(function, [special, moderate]), []
    for place, text in enumerate(table):
        points = moderate if text in COMPOSITE else special
        expected = in_torch(text, points)
        for outputs, _ in variants.values():
            good = agrees(text, outputs[place], expected, points)
            complaints += complaint(text, good, outputs[place], expected, points)
    assert not complaints, "\n".join(dict.fromkeys(complaints))


def differentiated(points):
    """For each expression that torch can differentiate, a weight for its value and the gradient."""
    table = {}
    for text in IDENTICAL + EQUAL + ROUNDED + COMPOSITE:
        value = in_torch(text, points)
        if value.requires_grad and not any(word in text for word in WITHOUT_GRADIENT):
            pull = randn(*value.shape).to(value)
            (gradient,) = torch.autograd.grad(value, points, pull)
            table[text] = pull, gradient.nan_to_num() if text in FLAT else gradient
    return table


@engines.cases("gcc float64")
def test_gradients_at_ties_kinks_and_zeros(dtype):
    points = engines.spread(expressions.triples(MODERATE, dtype))
    table = differentiated(points.clone().requires_grad_())

    def function(*copies):
        return map(compute, table, copies)

    pulls, complaints = [pull for pull, _ in table.values()], []
    for _, gradients in engines.evaluate(function, [points] * len(table), pulls).values():
        for (text, (_, expected)), found in zip(table.items(), gradients, strict=True):
            size = expected.abs().nan_to_num(0, 0).amax(-1, keepdim=True)
            good = within(found, expected, 256 * torch.finfo(dtype).eps * (1 + size))
            good |= found.isinf() & expected.isinf()  # A derivative keeps no sign of a zero.
            complaints += complaint(text, good, found, expected, points)
    assert not complaints, "\n".join(dict.fromkeys(complaints))
