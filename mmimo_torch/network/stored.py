"""The arrays of a network that only our own files hold, and the format version that they need."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.network.network import Network, fading_of

NEWEST_VERSION = 5
_OPTIONAL = ("angles", "line_of_sight", "doppler")


def version_of(net: Network) -> int:
    """The oldest format that holds this network whole. A reader that knows no angles loses nothing by skipping them."""
    if net.clusters_by_rule:
        return 5
    if net.line_of_sight is not None or net.doppler is not None:
        return 4
    return 3 if net.extras else 1 if net.serving is None else 2


def own_arrays(net: Network) -> dict[str, Tensor]:
    if fading_of(net).mean() is not None:
        raise ValueError("A law of your own that has a mean cannot be saved. Save its values as extras.")
    arrays = {f"extras/{name}": tensor for name, tensor in net.extras.items()}
    if net.clusters_by_rule:
        arrays["clusters_by_rule"] = torch.ones((), dtype=torch.bool, device="cpu")
    return arrays | {name: x for name in _OPTIONAL if (x := getattr(net, name)) is not None}


def own_arguments(names: Iterable[str], read: Callable[[str], np.ndarray]) -> dict[str, Any]:
    """The arguments of `Network`, from those of a file's names that `own_arrays` gave."""
    arguments: dict[str, Any] = {name: read(name) for name in names if name in (*_OPTIONAL, "clusters_by_rule")}
    return arguments | {"extras": {name.partition("/")[2]: read(name) for name in names if name.startswith("extras/")}}
