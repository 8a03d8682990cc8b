"""Operations that each engine runs in the form that suits it, and derivatives in closed form.

`linalg` declares them and calls them as functions. It never learns which engine is running.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch

from torchmbf.kernels import hints, policy
from torchmbf.kernels.lowerings import LOWERINGS
from torchmbf.kernels.policy import is_transformed

Results = tuple[Tensor, ...]


@dataclass(frozen=True)
class Primitive:
    """One operation in up to two forms, which agree up to rounding.

    Attributes:
        name: Its key in `LOWERINGS`, which say how a kernel computes it.
        elementwise: Its definition, in operations that vectorise over runs and particles.
        whole: The same, in operations on whole matrices, such as LAPACK's.
        prefers_whole: Which of them torch should run. It takes the arguments, after one that says
            whether each operation is dispatched singly, on the batch that its shapes show.
        looks: Whether that choice reads values, which it may only where the step just runs.
    """

    name: str
    elementwise: Callable[..., Any]
    whole: Any = None
    prefers_whole: Callable[..., bool] | None = None
    looks: bool = False

    def __call__(self, *args: Any) -> Any:
        if hints.is_recording():
            return LOWERINGS[self.name](self.elementwise, self.whole, *args)
        if self.prefers_whole is None:
            return self.elementwise(*args)
        is_eager = policy.is_eager() if self.looks else not is_transformed()
        if self.prefers_whole(is_eager, *args) and (is_eager or not _is_forward_over_forward()):
            return self.whole(*args)
        return self.elementwise(*args)


def with_derivative(
    function: Callable[..., Results],
    vjp: Callable[[Results, Sequence[Any], Any], Tensor],
    jvp: Callable[[Results, Tensor, Any], Results],
) -> Callable[[Tensor, Any], Results]:
    """`function(tensor, settings)`, which is differentiated by the given rules.

    They take its results, then the results' gradients (`None` for zero) or the tensor's tangent,
    and then the settings. Higher derivatives follow from differentiating the rules.
    """

    class Plain(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, tensor: Tensor, settings: Any) -> Results:
            results = function(tensor, settings)
            context.settings = settings
            context.save_for_backward(*results)
            if not torch.compiler.is_compiling():
                context.set_materialize_grads(False)
            return results

        @staticmethod
        def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, None]:
            if all(gradient is None for gradient in gradients):
                return None, None
            return vjp(context.saved_tensors, gradients, context.settings), None

    # `torch.func` needs this form. It is slower to call, and `torch.compile` refuses a `jvp`.
    class Transformable(Plain):
        generate_vmap_rule = True

        @staticmethod
        def forward(tensor: Tensor, settings: Any) -> Results:  # type: ignore[override]
            return tuple([result.clone() for result in function(tensor, settings)])

        @staticmethod
        def setup_context(context: Any, inputs: tuple[Any, ...], output: Results) -> None:
            context.settings = inputs[1]
            context.save_for_backward(*output)
            context.save_for_forward(*output)
            context.set_materialize_grads(False)

        @staticmethod
        def jvp(context: Any, *tangents: Any) -> Results:
            return jvp(context.saved_tensors, tangents[0], context.settings)

    def call(tensor: Tensor, settings: Any) -> Results:
        if not (torch.compiler.is_compiling() or hints.is_recording()) and is_transformed():
            apply = function if _is_forward_over_forward() else Transformable.apply
            return apply(tensor, settings)
        if tensor.requires_grad and torch.is_grad_enabled():
            return Plain.apply(tensor, settings)
        return function(tensor, settings)

    return call


def _is_forward_over_forward() -> bool:
    """torch takes a custom `jvp` for a constant there, so it must see the definition instead."""
    if torch.compiler.is_compiling():
        return False
    levels = _functorch.get_interpreter_stack() or ()
    return sum(level.key() == _functorch.TransformType.Jvp for level in levels) > 1
