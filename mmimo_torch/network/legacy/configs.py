"""A stored run keeps the network that it began with, by the format of its config.

In format 1, channel samples were not cleaned, the correlation was not cross-validated, and the 38.901 drop was another.
Up to format 2, every line of sight of the cell-free layout had the phase 0.
Up to format 3, the 38.901 drop was drawn in float32, and a user's zeros in a file of channels counted as fades.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mmimo_torch.base.storage import CONFIG_VERSION

_version = ContextVar("config_version", default=CONFIG_VERSION)


def config_version() -> int:
    return _version.get()


def in_config_1() -> bool:
    return config_version() == 1


def before_config_4() -> bool:
    return config_version() < 4


@contextmanager
def networks_of_config(version: int) -> Iterator[None]:
    token = _version.set(version)
    try:
        yield
    finally:
        _version.reset(token)
