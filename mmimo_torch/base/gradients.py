"""Control over the graph: when to build one, when to forget it, and slopes that were found without one."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from mmimo_torch.base.modes import guarded


def needs_gradient(*tensors: Tensor | None) -> bool:
    """In either mode of differentiation."""
    given = [tensor for tensor in tensors if tensor is not None]
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given) or is_transformed(*given)


def is_transformed(*tensors: Tensor) -> bool:
    """Under torch.func or forward mode, which differentiate a hand-written slope wrongly or not at all."""
    return torch._C._are_functorch_transforms_active() or any(unpack_dual(t).tangent is not None for t in tensors)


def recomputed(function: Callable[..., Any], *arguments: Any, when: bool, keep_rng: bool = False) -> Any:
    """Call a function. If `when`, keep none of its graph, and run it again in the backward pass.

    `keep_rng` is for users' parts, which may draw from the global generator.
    """
    if when and not torch._C._are_functorch_transforms_active():
        return checkpoint(guarded(function), *arguments, use_reentrant=False, preserve_rng_state=keep_rng)
    return function(*arguments)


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
