"""Control over the graph: when to build one, when to forget it, and slopes that were found without one."""

from collections.abc import Callable
from contextvars import copy_context
from functools import cached_property, reduce, wraps
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from mmimo_torch.base.modes import guarded

Value = TypeVar("Value")


def needs_gradient(*tensors: Tensor | None) -> bool:
    """In either mode of differentiation."""
    given = [tensor for tensor in tensors if tensor is not None]
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given) or is_transformed(*given)


def is_transformed(*tensors: Tensor) -> bool:
    """Under torch.func or forward mode, which differentiate a hand-written slope wrongly or not at all."""
    return torch._C._are_functorch_transforms_active() or any(unpack_dual(t).tangent is not None for t in tensors)


class Lazy:
    """An object with `lazy` properties. Those get a graph if one was being built when the object was made."""

    def __new__(cls, *_: Any, **__: Any) -> Self:
        made = super().__new__(cls)
        made.__dict__["_with_graph"] = torch.is_grad_enabled()
        return made


def lazy(function: Callable[[Any], Value]) -> cached_property[Value]:
    """A cached property of a `Lazy`. A first look under `no_grad` must not cost a later use its gradient."""

    @guarded
    @wraps(function)
    def value(self: Any) -> Value:
        with torch.set_grad_enabled(self._with_graph):
            return function(self)

    return cached_property(value)


class Recomputation:
    """Calls functions of whose graph nothing is kept, `when` asked: they are run again in the backward pass.

    That is only worth its cost once there is a graph. A user's part can start one that its inputs do not show.
    """

    def __init__(self, like: Tensor, *inputs: Tensor) -> None:
        self.like, self.needed = like, needs_gradient(like, *inputs)

    def __call__(self, function: Callable[..., Any], *arguments: Any, when: bool) -> Any:
        if when and self.needed and not torch._C._are_functorch_transforms_active():
            # The second run must see the same memory bound. The tensor names the device whose generator to rewind.
            context = copy_context()
            again = guarded(lambda _: context.copy().run(function, *arguments))
            return checkpoint(again, self.like, use_reentrant=False)
        result = function(*arguments)
        self.needed |= any(part.requires_grad for part in (result.values() if isinstance(result, dict) else [result]))
        return result


class _Tangent(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tangent: Tensor) -> Tensor:
        return torch.zeros_like(tangent)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, direction: Tensor) -> Tensor:
        return _Final.apply(direction, *ctx.saved_tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Final.apply(gradient, *ctx.saved_tensors)


class _Final(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, tangent: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError("This SE has first derivatives only. For higher ones use ExactSE.")

    jvp = backward


def first_order_only(gradient: Tensor, *inputs: Tensor) -> Tensor:
    """A gradient that raises if it is differentiated in these inputs."""
    return reduce(_Final.apply, inputs, gradient)


def with_gradient_of(value: Tensor, tangent: Tensor) -> Tensor:
    """`value`, with the first derivative of `tangent`. A second derivative would be wrong, so it raises."""
    return value + _Tangent.apply(tangent)
