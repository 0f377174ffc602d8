"""How our layers meet torch's global modes."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a function out of torch.compile, which makes no code for complex tensors and mistraces their views."""
    untraced = torch._disable_dynamo(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # The compiler takes seconds to import, and nothing is being compiled unless it is loaded.
        return (untraced if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return call
