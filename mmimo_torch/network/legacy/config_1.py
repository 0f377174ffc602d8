"""A stored run whose config has format 1 keeps the network that it began with.

Its channel samples were not cleaned, its correlation was not cross-validated, and its 38.901 drop was another.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_active = ContextVar("config_1", default=False)


def in_config_1() -> bool:
    return _active.get()


@contextmanager
def networks_of_config(version: int) -> Iterator[None]:
    token = _active.set(version == 1)
    try:
        yield
    finally:
        _active.reset(token)
