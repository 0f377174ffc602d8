"""Groups of options. Each is a dataclass, whose docstring is its help."""

import re
import typing
from collections.abc import Sequence
from dataclasses import field, fields, make_dataclass
from typing import Any, TypeVar

from torch import Tensor

Group = TypeVar("Group")
Values = dict[str, Any]


def build(group: type[Group], values: Values) -> Group:
    """One group, from the given values and its defaults."""
    names = names_of(group)
    return group(**{name: value for name, value in values.items() if name in names and value is not None})


def names_of(group: Any) -> list[str]:
    return [item.name for item in fields(group)]


def helps_of(group: Any) -> dict[str, str]:
    described = (group.__doc__ or "").partition("Args:")[2]
    return dict(re.findall(r"(\w+): (.*?)(?=\n\s*\w+: |\Z)", described, re.DOTALL))


def flags_of(title: str, sources: dict[type, Sequence[str]]) -> Any:
    """A group of some of the library's own options. One that may be a tensor or a function is text."""
    items, text = [], f"{title}.\n\nArgs:"
    for source, names in sources.items():
        hints, helps = typing.get_type_hints(source), helps_of(source)
        for name in names:
            kinds = typing.get_args(hints[name])
            hint = str if str in kinds or Tensor in kinds else float if hints[name] is Any else hints[name]
            items.append((name, hint, field(default=getattr(source, name))))
            text += f"\n{name}: {re.sub(r'From Python.*', '', ' '.join(helps[name].split()))}"
    return make_dataclass("Flags", items, namespace={"__doc__": text}, frozen=True, kw_only=True)
