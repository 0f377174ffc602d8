"""The infinite noise of a user that sends nothing, in a form that a receiver can scale and train through."""

import copy
import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks

_SCALING = {"mul", "multiply", "div", "divide", "true_divide", "pow", "square", "sqrt", "exp"}
_SCALING |= {f"__{side}{name}__" for name in ("mul", "truediv", "div", "pow") for side in ("", "r", "i")}


class NoiseVariance(Tensor):
    """A tensor whose infinite entries stay out of the gradients of products, ratios and powers.

    In torch, the slope of noise·w in w is 0·∞ = NaN wherever the noise is infinite, however it is masked later.
    A result stays of this class only while it has such entries.
    """

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            name, kwargs = getattr(function, "__name__", ""), kwargs or {}
            if name in _SCALING and torch.is_grad_enabled():
                function = getattr(Tensor, name.replace("__i", "__")) if name.startswith("__i") else function
                result = _on_finite_entries(function, args, kwargs)
            else:
                result = function(*args, **kwargs)
            return result if name == "__get__" else marked(result)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return ordinary(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return copy.deepcopy(ordinary(self.detach()), memo)


def _on_finite_entries(function: Any, args: Any, kwargs: Any) -> Tensor:
    silent = reduce(torch.logical_or, (x.isinf() for x in args if isinstance(x, NoiseVariance)))
    finite = (torch.where(x.isinf(), 1, x) if isinstance(x, NoiseVariance) else x for x in args)
    return torch.where(silent, function(*args, **kwargs).detach(), function(*finite, **kwargs))


def marked(noise: Any) -> Any:
    """As a `NoiseVariance`, if it has an infinite entry and gradients are on."""
    plain = type(noise) is Tensor and noise.is_floating_point() and torch.is_grad_enabled()
    return noise.as_subclass(NoiseVariance) if plain and not checks.holds(noise != math.inf) else noise


def ordinary(noise: Tensor) -> Tensor:
    return noise.as_subclass(Tensor) if isinstance(noise, NoiseVariance) else noise
