"""A filter's call as one operator, for a caller under `torch.compile(fullgraph=True)`.

The operator runs the call as it would run outside the graph, and keeps the call's own autograd
graph for a second operator, its derivative. Importing this module imports torch's compiler.
"""

import copy
import json
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch._dynamo.symbolic_convert import InstructionTranslator
from torch._dynamo.variables.base import AttributeMutationExisting, ValueMutationExisting
from torch.fx.experimental.symbolic_shapes import optimization_hint

from torchmbf import kernels
from torchmbf.execution.history import Report
from torchmbf.execution.results import Forecast, Result, as_fields

_TRIAL_STEPS = 2
_AUTOGRAD = ("AutogradFunctionality", "AutogradOther", "AutogradNestedTensor", "ADInplaceOrView")
_FIX = "or compile without fullgraph=True"


class _Site(NamedTuple):
    """One call in a graph: all its arguments that are no tensors, and the names of the others."""

    algorithm: Callable[[], Any]
    method: Callable[..., Any]
    settings: dict[str, Any]
    names: tuple[str, ...]


_sites: dict[int, _Site] = {}
# The inputs and the results of each call whose backward pass may still come, by its ticket.
_pending: dict[int, tuple[list[Tensor], list[Tensor]]] = {}
_site_numbers, _tickets = count(), count()


@torch.compiler.assume_constant_result
def must_not_break() -> bool:
    """Whether the graph that is being traced has to be whole, and will run in this process."""
    return InstructionTranslator.current_tx().one_graph and not torch.compiler.is_exporting()


def call(method: Callable[..., Any], algorithm: nn.Module, arguments: dict[str, Any]) -> Any:
    """What a graph holds in place of `method(algorithm, **arguments)`."""
    tensors = {name: x for name, x in arguments.items() if isinstance(x, Tensor)}
    settings = {name: x for name, x in arguments.items() if name not in (*tensors, "generator")}
    shapes = {name: [optimization_hint(n) for n in x.shape] for name, x in tensors.items()}
    site, forms, names = _plan(method, algorithm, arguments.get("generator"), settings, shapes)
    given = [*tensors.values(), *_held(algorithm)]
    wanted = [x.requires_grad and torch.is_grad_enabled() for x in given]
    *results, _ = _forward(site, forms, tensors["observations"].shape[:2], given, wanted)
    report = dict(zip(names, results, strict=True))
    if "step_log_likelihood" not in report:
        return Forecast(**report)
    terms = report.pop("step_log_likelihood")
    return Result(**as_fields(report), step_log_likelihood=terms)


@torch.compiler.assume_constant_result
def _plan(
    method: Callable[..., Any],
    algorithm: Any,
    generator: torch.Generator | None,
    settings: dict[str, Any],
    shapes: dict[str, list[int]],
) -> tuple[int, str, tuple[str, ...]]:
    """The call's site, and the forms and names of its results, which a short trial shows."""
    changed = InstructionTranslator.current_tx().output.side_effects._get_modified_vars()
    for variable in changed:
        if isinstance(variable.mutation_type, AttributeMutationExisting | ValueMutationExisting):
            raise RuntimeError(
                f"{variable.source.name if variable.source else 'an object'} is changed before "
                f"{type(algorithm).__name__} is called, but a graph makes such a change only when "
                f"it ends; pass what the model needs as controls or covariates, {_FIX}"
            )
    like, left_out = algorithm.model.initial_mean, shapes["observations"][1] - _TRIAL_STEPS
    trial = {
        name: like.new_ones(runs, steps - left_out, *rest)
        for name in ("observations", "controls", "covariates")
        if name in shapes
        for runs, steps, *rest in [shapes[name]]
    }
    trial["observations"].fill_(torch.nan)
    twin = copy.copy(algorithm)
    twin._engine = copy.copy(algorithm._engine)  # It starts afresh.
    with torch.no_grad(), kernels.planning(allowed=False), warnings.catch_warnings(action="ignore"):
        result = method(twin, **settings, **trial, generator=torch.Generator())
    report, over_time = _as_report(result), isinstance(result, Result)
    forms = [
        [str(x.dtype), str(x.device), timed := over_time and x.dim() > 1, x.shape[1 + timed :]]
        for x in report.values()
    ]
    site = next(_site_numbers)
    _sites[site] = _Site(
        weakref.ref(algorithm), method, settings | {"generator": generator}, tuple(shapes)
    )
    weakref.finalize(algorithm, _sites.pop, site)
    return site, json.dumps(forms), tuple(report)


# The forms are an argument, so that torch's cache of compiled graphs tells them apart.
@torch.library.custom_op(
    "torchmbf::filter",
    mutates_args=(),
    tags=(torch.Tag.nondeterministic_seeded, torch.Tag.cudagraph_unsafe),
)
def _forward(
    site: int, forms: str, size: Sequence[int], given: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor]:
    """The call's results, and a ticket for its backward pass."""
    reference, method, settings, names = _sites[site]
    held = _held(algorithm := reference())
    for own, passed in zip(held, given[len(names) :], strict=True):
        if own.data_ptr() != passed.data_ptr() and not own.allclose(passed, 0, 0, equal_nan=True):
            raise RuntimeError(
                f"a tensor of {type(algorithm).__name__} is written to before its call, but a "
                f"graph does that only when it ends; write to it outside the graph, {_FIX}"
            )
    with _differentiating(any(wanted)):
        # A graph may reuse the memory of the operator's arguments and results.
        inputs = [
            x.detach().clone().requires_grad_(flag)
            for x, flag, _ in zip(given, wanted, names, strict=False)
        ]
        result = method(algorithm, **settings, **dict(zip(names, inputs, strict=True)))
        results = list(_as_report(result).values())
    *copies, ticket = _empty(site, forms, size)
    if [(x.shape, x.dtype) for x in copies] != [(x.shape, x.dtype) for x in results]:
        raise RuntimeError(
            f"{type(algorithm).__name__} gives other results than when its caller was compiled; "
            f"call torch.compiler.reset() after changing a filter, {_FIX}"
        )
    ticket.fill_(number := next(_tickets))
    if any(wanted):
        sources = [x for x, flag in zip(inputs + held, wanted, strict=True) if flag]
        _require_only(sources, results, type(algorithm).__name__)
        _pending[number] = sources, results
        weakref.finalize(ticket.untyped_storage(), _pending.pop, number)
    return [*(x.copy_(y.detach()) for x, y in zip(copies, results, strict=True)), ticket]


def _empty(_: int, forms: str, size: Sequence[int], *__: Any) -> list[Tensor]:
    results = [
        torch.empty(*size[: 1 + timed], *rest, dtype=getattr(torch, dtype[6:]), device=device)
        for dtype, device, timed, rest in json.loads(forms)
    ]
    return [*results, torch.empty((), dtype=torch.int64, device="cpu")]


@torch.library.custom_op(
    "torchmbf::filter_backward", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)
def _backward(
    ticket: Tensor, places: Sequence[int], gradients: Sequence[Tensor], likes: Sequence[Tensor]
) -> list[Tensor]:
    """The gradients of the wanted tensors, from those of the results at these places."""
    sources, results = _pending[int(ticket)]
    pairs = [(results[n], x) for n, x in zip(places, gradients, strict=True)]
    found: Sequence[Tensor | None] = [None] * len(sources)
    if pairs := [pair for pair in pairs if pair[0].requires_grad]:
        ends, weights = zip(*pairs, strict=True)
        with _differentiating(True):
            found = torch.autograd.grad(ends, sources, weights, True, allow_unused=True)
    return [
        like.new_zeros(like.shape) if x is None else like.new_empty(like.shape).copy_(x)
        for like, x in zip(likes, found, strict=True)
    ]


@_backward.register_fake
def _empty_gradients(
    ticket: Tensor, places: Sequence[int], gradients: Sequence[Tensor], likes: Sequence[Tensor]
) -> list[Tensor]:
    return [like.new_empty(like.shape) for like in likes]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    given, ctx.wanted = inputs[3:]
    ctx.save_for_backward(output[-1], *(x for x, on in zip(given, ctx.wanted, strict=True) if on))
    ctx.set_materialize_grads(False)


def _pull_back(ctx: Any, gradients: list[Tensor | None]) -> tuple[Any, ...]:
    ticket, *likes = ctx.saved_tensors
    used = {place: x for place, x in enumerate(gradients) if x is not None}
    found = iter(_backward(ticket, list(used), list(used.values()), likes))
    return None, None, None, [next(found) if on else None for on in ctx.wanted], None


_forward.register_fake(_empty)
_forward.register_autograd(_pull_back, setup_context=_keep)


@contextmanager
def _differentiating(enabled: bool) -> Iterator[None]:
    """torch runs an operator below autograd. This undoes that."""
    with ExitStack() as stack:
        for key in _AUTOGRAD if enabled else ():
            guard = torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, key), False)
            stack.enter_context(guard)
        with torch.set_grad_enabled(enabled):
            yield


def _require_only(sources: list[Tensor], results: list[Tensor], name: str) -> None:
    """Refuse a call that would lose a tensor's gradient, or run a parameter's hooks twice."""
    seen, own = {None, *(x.grad_fn for x in sources)}, set(map(id, sources))
    pending: list[Any] = [x.grad_fn for x in results]
    is_foreign = False
    while pending and not is_foreign:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            is_foreign = hasattr(node, "variable") and id(node.variable) not in own
            pending += [earlier for earlier, _ in node.next_functions]
    if is_foreign or any(x._backward_hooks for x in sources):
        raise RuntimeError(
            f"the model of {name} uses a tensor that needs a gradient, but is not among its "
            f"parameters or has a hook; make it a plain nn.Parameter of the model, {_FIX}"
        )


def _held(algorithm: nn.Module) -> list[Tensor]:
    return [*algorithm.parameters(), *algorithm.buffers()]


def _as_report(result: Result | Forecast) -> Report:
    report = {field.name: getattr(result, field.name) for field in fields(result)}
    for node, belief in report.pop("nodes", {}).items():
        report |= {f"{node}/{name}": x for name, x in vars(belief).items()}
    report |= report.pop("extras", {})
    return {name: x for name, x in report.items() if x is not None}
