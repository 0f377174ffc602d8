"""What a stored search must share with the one that resumes it. Numbers are compared up to rounding."""

import math
import re
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mmimo_torch.base.tensors import as_real
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.power.search.task import Task

_FREE = ("budget", "max_iterations", "chunk_size", "memory_gb", "strict", "baselines")
_SINCE_FORMAT_4: dict[str, Any] = {"distributed": False, "tune_baselines": True} | dict.fromkeys(
    ("the network's Doppler", "the network's line of sight", "held_power", "lsfd", "station_dbm", "consumption")
    + ("normalization",)
)
_SIZES = ("batch_shape", "num_cells", "users_per_cell", "num_pilots", "num_antennas", "coherence_symbols")


def identity(task: Task, policy: nn.Module | None) -> dict[str, Any]:
    """Text and tensors, which load with `weights_only=True`."""
    net, fading = task.net, fading_of(task.net)
    found = {name: getattr(net, name) for name in (*_SIZES, "noise_power")} | {"fading": fading.name}
    found |= vars(task.problem.budget)
    found |= {name: value for name, value in vars(task.problem).items() if name not in _FREE}
    found |= {"weights": task.weights, "policy": policy and nn.utils.parameters_to_vector(policy.parameters())}
    if isinstance(combiner := task.problem.combiner, nn.Module) and list(combiner.parameters()):
        weights = [as_real(w + 0j).flatten() for w in map(torch.atleast_1d, combiner.parameters())]
        found["the combiner's weights"] = torch.cat(weights)
    found |= {f"the network's extras[{name!r}]": x.flatten().to(torch.complex128) for name, x in net.extras.items()}
    found |= {"baselines": list(task.own), "search": task.subject and task.subject.search}
    for name, own in task.own.items():
        found |= {f"the baseline {name!r}": own.powers, f"the pilots of {name!r}": own.pilots}
        found[f"the clusters of {name!r}"] = None if own.serving is None else own.serving.to(torch.int8)
    found["the network's pilots"] = net.pilots.expand(task.active.shape).short()
    found["the network's serving matrix"] = None if net.serving is None else net.serving.to(torch.int8)
    found |= fingerprints(net)
    doppler, mean = net.doppler, net.line_of_sight
    found["the network's Doppler"] = None if doppler is None else 1e6 * doppler.double().expand(task.active.shape)
    mean = None if mean is None else mean[..., :2].sum((-4, -1)) + mean[..., -1].sum(-3)
    found["the network's line of sight"] = mean
    return {name: _plain(value) for name, value in found.items()}


def fingerprints(net: Network) -> dict[str, Tensor]:
    """A sum over each user's links comes first. A gain that moves by 1% moves two sums by 0.01."""
    logs, fading = torch.where(net.gains > 0, net.gains.double().log(), -1e3), fading_of(net)
    found = {"the network's gains": torch.cat([logs.sum(-3).flatten(-2), logs.sum((-2, -1))], dim=-1)}
    if not fading.white:
        lags = torch.arange(1, net.num_antennas + 1, device=net.device)
        found["the network's correlation"] = (fading.of_links(net.gains.shape[-3:]).first_rows() / lags).sum(-1).sum(-3)
    return found


def check_identity(stored: dict[str, Any], ours: dict[str, Any], drift: float) -> None:
    """The network's fingerprints may differ by `drift` more than by rounding."""
    stored = stored and _SINCE_FORMAT_4 | stored
    for name in (name for name in ours if name in stored and not _agree(name, stored[name], ours[name], drift)):
        if isinstance(stored[name], Tensor) or isinstance(ours[name], Tensor):
            raise ValueError(f"Since the checkpoint, {name} changed. Start a new run.")
        raise ValueError(f"{name} is {ours[name]}, but the checkpoint has {stored[name]}. Start a new run.")


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, int | float | str):
        return value
    if is_dataclass(value):  # A field that is newer than a checkpoint does not count while it is 0.
        return repr(value).replace(", antenna_watts=0.0", "")
    if callable(value):  # A function's address is no part of it.
        return re.sub(r" at 0x\w+", "", getattr(value, "__qualname__", repr(value)))
    return str(list(value))


def _agree(name: str, stored: Any, ours: Any, drift: float) -> bool:
    if isinstance(stored, Tensor) and isinstance(ours, Tensor):
        if stored.shape != ours.shape:
            return False
        difference = (stored - ours).abs()
        return bool((difference <= (1e-3 + 5 * drift if name.startswith("the network") else 1e-6 * ours.abs())).all())
    if isinstance(stored, float) and isinstance(ours, float):
        return math.isclose(stored, ours, rel_tol=1e-9)
    return not isinstance(stored, Tensor) and not isinstance(ours, Tensor) and stored == ours
