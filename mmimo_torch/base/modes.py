"""How our layers meet torch's global modes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function in its inputs' own precision, and outside torch.compile.

    Autocast and TF32 keep three digits of a product, and the covariances here cancel more than that. The compiler
    makes no code for complex tensors, and mistraces their views.
    """

    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not torch._C._is_any_autocast_enabled() and _full_products():
            return function(*args, **kwargs)
        with _full_precision():
            return function(*args, **kwargs)

    untraced = torch._disable_dynamo(precise)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # The compiler takes seconds to import, and nothing is being compiled unless it is loaded.
        return (untraced if "torch._dynamo" in sys.modules else precise)(*args, **kwargs)

    return call


class ComplexWeights(torch.nn.Module):
    """A module whose complex tensors follow `.to()` and `.double()`, which would cast them to real or skip them."""

    def _apply(self, function: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        def as_pairs(tensor: torch.Tensor) -> torch.Tensor:
            if not tensor.is_complex():
                return function(tensor)
            pairs = torch.view_as_real(tensor)
            return tensor if (moved := function(pairs)) is pairs else torch.view_as_complex(moved)

        return super()._apply(as_pairs, recurse)


@contextmanager
def evaluating(*parts: Any) -> Iterator[None]:
    """Put any modules among these in eval mode, and each back in its own afterwards."""
    modules = [part for part in parts if isinstance(part, torch.nn.Module)]
    modes = {one: one.training for module in modules for one in module.modules()}
    for module in modules:
        module.eval()
    try:
        yield
    finally:
        for one, mode in modes.items():
            one.training = mode


def _backends() -> tuple[Any, Any]:
    return torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def _full_products() -> bool:
    return all(backend.fp32_precision in ("none", "ieee") for backend in _backends())


@contextmanager
def _full_precision() -> Iterator[None]:
    settings = [backend.fp32_precision for backend in _backends()]
    try:
        level = torch.get_float32_matmul_precision()
    except RuntimeError:  # It was set through the backends alone.
        level = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
    finally:
        torch.set_float32_matmul_precision(level)
        for backend, setting in zip(_backends(), settings, strict=True):
            backend.fp32_precision = "none"  # A setting that was inherited must go on following its parent.
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting
