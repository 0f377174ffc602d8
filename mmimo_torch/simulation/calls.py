"""Which kind of part a module is, by the arguments that it takes."""

import inspect
from typing import Any

from mmimo_torch.link.combiners.combiner import Combiner


def _parameters(part: Any) -> list[inspect.Parameter] | None:
    try:
        return list(inspect.signature(getattr(part, "forward", part)).parameters.values())
    except ValueError:  # Built-in functions have no signature.
        return None


def takes(part: Any, count: int) -> bool:
    """Whether it can be called with this many positional arguments."""
    if (parameters := _parameters(part)) is None:
        return True
    named = [one for one in parameters if one.kind < one.VAR_POSITIONAL]
    open_ended = any(one.kind == one.VAR_POSITIONAL for one in parameters)
    return sum(one.default is one.empty for one in named) <= count and (open_ended or count <= len(named))


def names(part: Any, keyword: str) -> bool:
    return any(one.name == keyword for one in _parameters(part) or ())


def is_combiner(part: Any) -> bool:
    """A combiner takes two arguments, and a receiver three."""
    return not callable(part) or isinstance(part, Combiner | type) or takes(part, 2) and not takes(part, 3)


def wrong_kind(part: Any, role: str, calls: str) -> TypeError:
    given = ", ".join(one.name for one in _parameters(part) or ()) if callable(part) else "nothing"
    return TypeError(f"{getattr(part, '__name__', type(part).__name__)} takes ({given}), so it is no {role}. {calls}")
