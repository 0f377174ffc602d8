"""A network as the arrays of our own files, and the format version that they need."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.network.fading import Correlated, Fading, Toeplitz
from mmimo_torch.network.labels import Labels
from mmimo_torch.network.network import Network, fading_of

NEWEST_VERSION = 5
_OPTIONAL = ("angles", "line_of_sight", "doppler")
_FADINGS: dict[str, type[Fading]] = {"Correlated": Correlated, "Toeplitz": Toeplitz}
_CONSTANTS = ("num_antennas", "coherence_symbols", "noise_power")
_TENSORS = ("gains", "serving", "user_positions", "station_positions")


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


def whole_arrays(net: Network) -> dict[str, Any]:
    """All but the pilots, with the correlation in the form that the network holds it in."""
    fading = fading_of(net)
    arrays: dict[str, Any] = {name: getattr(net, name) for name in (*_TENSORS, *_CONSTANTS)}
    arrays |= {"fading": type(fading).__name__, "fading/floor": fading.rounding, "fading/mirrored": fading.mirrored}
    arrays |= {"correlation": None if fading.white else fading.values} | own_arrays(net)
    return arrays | {f"labels/{name}": value for name, value in (vars(net.labels) if net.labels else {}).items()}


def from_whole_arrays(arrays: dict[str, np.ndarray], pilots: np.ndarray, num_pilots: int) -> Network:
    fading = labels = None
    if "correlation" in arrays:
        values = torch.from_numpy(arrays["correlation"])
        fading = _FADINGS[arrays["fading"].item()](values, arrays["fading/floor"].item())
        fading.mirrored = arrays["fading/mirrored"].item()
    if "labels/users" in arrays:
        cells, stations = (tuple(map(str, arrays.get(f"labels/{name}", ()))) for name in ("cells", "stations"))
        labels = Labels(arrays["labels/users"], cells, int(arrays["labels/first_pilot"]), stations)
    given: dict[str, Any] = {name: arrays.get(name) for name in _TENSORS}
    given |= {name: arrays[name].item() for name in _CONSTANTS} | own_arguments(arrays, arrays.__getitem__)
    return Network(**given, pilots=pilots, num_pilots=num_pilots, correlation=fading, labels=labels, warn=False)
