"""How a plain form gives way to a faster one. `fast/choice.py` lists the faster ones, and says when each applies."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_allowed = ContextVar("shortcuts", default=True)


class Shortcut(NamedTuple):
    """`fast` stands in for `plain` where `applies` is true. All three take the same arguments."""

    name: str
    plain: Callable[..., Any]
    fast: Callable[..., Any]
    applies: Callable[..., bool]


SHORTCUTS: list[Shortcut] = []


@contextmanager
def no_shortcuts() -> Iterator[None]:
    """Check any number against the plain equations: inside this context, every layer takes its plain form.

    The sampling layers then draw every channel at the antennas, and run the estimator, the combiner and the SINR as
    the paper writes them, in float64. That is far slower. A result agrees with the usual one up to rounding where both
    see the same draws, and within its standard error where a shortcut draws something else.
    """
    token = _allowed.set(False)
    try:
        yield
    finally:
        _allowed.reset(token)


def pick(plain: Callable[..., Any], *args: Any) -> Shortcut | None:
    """The first shortcut for this plain form that applies to these arguments."""
    if not _allowed.get():
        return None
    return next((one for one in SHORTCUTS if one.plain is plain and one.applies(*args)), None)


def plain_form(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that a shortcut may stand in for. Its arguments are positional."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        shortcut = pick(call, *args, **kwargs)
        return (function if shortcut is None else shortcut.fast)(*args, **kwargs)

    return call
