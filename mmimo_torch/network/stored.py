"""The arrays of a network that only our own files hold, and the format version that they need."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from torch import Tensor

from mmimo_torch.network.network import Network, fading_of

NEWEST_VERSION = 4
_OPTIONAL = ("angles", "line_of_sight", "doppler")


def version_of(net: Network) -> int:
    """The oldest format that holds this network whole. A reader that knows no angles loses nothing by skipping them."""
    if net.line_of_sight is not None or net.doppler is not None:
        return 4
    return 3 if net.extras else 1 if net.serving is None else 2


def own_arrays(net: Network) -> dict[str, Tensor]:
    if fading_of(net).mean() is not None:
        raise ValueError("A law of your own that has a mean cannot be saved. Save its values as extras.")
    arrays = {f"extras/{name}": tensor for name, tensor in net.extras.items()}
    return arrays | {name: x for name in _OPTIONAL if (x := getattr(net, name)) is not None}


def own_arguments(names: Iterable[str], read: Callable[[str], np.ndarray]) -> dict[str, Any]:
    """The arguments of `Network`, from those of a file's names that `own_arrays` gave."""
    arguments: dict[str, Any] = {name: read(name) for name in names if name in _OPTIONAL}
    return arguments | {"extras": {name.partition("/")[2]: read(name) for name in names if name.startswith("extras/")}}
