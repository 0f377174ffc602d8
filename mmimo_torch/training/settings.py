"""What a training job is about: as plain data for its checkpoint, and as the options of `compare`."""

import inspect
import re
from typing import Any

import numpy as np

from mmimo_torch.efficiency.deterministic import DeterministicSE
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.lsfd import decoding_of
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.efficiency.sampling_layer import SimulatedSE, confirming
from mmimo_torch.link.combiners.combiner import as_combiner, closed_form_name, our_name
from mmimo_torch.link.estimation import MMSEEstimator
from mmimo_torch.link.hardware import Distortion, Quantizer
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.energy import Consumption
from mmimo_torch.power.se_choice import is_ours, options_of

_LAYERS = (ExactSE, DeterministicSE, MonteCarloSE, EmpiricalSE, DownlinkSE)
_OURS = (*_LAYERS, Quantizer, Distortion, Budget, Consumption)
_PARTS = ("estimator", "channel", "pilot_book", "parts")
SCORING_BLOCKS = 1000
# What unpickles a number or a word of NumPy's, and runs no code of the file's.
NUMPY_SCALARS: list[Any] = [np.float64().__reduce__()[0], np.dtype, *(type(np.dtype(code)) for code in "dfeilqU")]


def plain(value: Any) -> Any:
    """NumPy's scalars as Python's, also in a pair."""
    if isinstance(value, np.generic) or isinstance(value, np.ndarray) and value.ndim < 2:
        value = value.tolist()
    return tuple(map(plain, value)) if isinstance(value, tuple | list) else value


def as_data(value: Any) -> Any:
    """What `torch.load` takes with weights_only. Of code that is the user's there is only a description."""
    value = plain(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list) and all(isinstance(item, int | float) for item in value):
        return tuple(value)
    if type(value) in (Budget, Consumption):
        return {"ours": type(value).__name__, "arguments": {name: plain(x) for name, x in vars(value).items()}}
    if type(value) in _OURS and _has_usual_parts(value):
        names = (name for name in inspect.signature(type(value)).parameters if name not in _PARTS)
        arguments = {name: _argument(value, name) for name in names}
        if not any(map(is_own, arguments.values())):
            return {"ours": type(value).__name__, "arguments": arguments}
    return {"own": re.sub(r" at 0x\w+", "", getattr(value, "__qualname__", repr(value)))}


def as_hyperparameters(settings: dict[str, Any]) -> dict[str, Any]:
    """Numbers and short words, for a logger."""

    def shown(value: Any) -> Any:
        if isinstance(value := plain(value), str | int | float):
            return value
        return " ".join(str(getattr(value, "__qualname__", value)).split())[:200]

    return {name: shown(value) for name, value in settings.items() if value is not None}


def is_own(data: Any) -> bool:
    return isinstance(data, dict) and "own" in data


def from_data(data: Any) -> Any:
    if not isinstance(data, dict):
        return plain(data)
    kind = next(kind for kind in _OURS if kind.__name__ == data["ours"])
    return kind(**{name: from_data(value) for name, value in data["arguments"].items()})


def _argument(part: Any, name: str) -> Any:
    if name in ("combiner", "precoder"):
        combiner = None if isinstance(part.combiner, list | tuple) else as_combiner(part.combiner)
        return our_name(combiner) if our_name(combiner) == closed_form_name(combiner) is not None else {"own": ""}
    return None if name == "num_blocks" and getattr(part, "deterministic", False) else as_data(getattr(part, name))


def _has_usual_parts(layer: Any) -> bool:
    if isinstance(layer, SimulatedSE):
        return (
            layer.pilots.pilot_book.kind == "dft" and type(layer.estimator) is MMSEEstimator and layer._draws_the_law()
        )
    return not isinstance(layer, MonteCarloSE) or layer._book.kind == "dft"


def link_options(layer: Any) -> dict[str, Any]:
    """The options by which `compare` scores on this layer's SE. Where they cannot say all, they hold the layer."""
    options = options_of(layer)
    if not is_ours(layer) or not isinstance(layer, _LAYERS) or not _has_usual_parts(layer):
        usual = False
    elif isinstance(layer, DownlinkSE):  # The usual normalisation of any other depends on the network.
        usual = layer._by_link() and layer.normalization == "mean" and not layer.perfect_csi
    else:
        bound, decoding = getattr(layer, "bound", None), decoding_of(layer.combiner, options["lsfd"])
        usual = getattr(layer, "_ideal", True) and bound == ("uatf" if decoding else None)
    return options if usual else options | {"train_on": for_scoring(layer)}


def for_scoring(layer: Any) -> Any:
    """A twin on enough blocks for a figure to report, where the job's own has a few for each step."""
    twin: Any = confirming(layer, SCORING_BLOCKS)
    if getattr(twin, "deterministic", False):
        twin.deterministic = False
    return twin
