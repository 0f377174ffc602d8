"""The objectives that have a name."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from mmimo_torch.network.network import Network
from mmimo_torch.power.objectives.energy_efficiency import EnergyEfficiency
from mmimo_torch.power.objectives.least_energy import LeastEnergy
from mmimo_torch.power.objectives.max_min import MaxMin
from mmimo_torch.power.objectives.objective import Objective, OwnObjective
from mmimo_torch.power.objectives.proportional_fair import ProportionalFair
from mmimo_torch.power.objectives.sum_se import SumSE

OBJECTIVES: list[type[Objective]] = [ProportionalFair, SumSE, MaxMin, LeastEnergy, EnergyEfficiency]


def objective_names(wanted: Callable[[type[Objective]], Any] = bool) -> list[str]:
    return [kind.name for kind in OBJECTIVES if wanted(kind)]


def kind_of(objective: Any) -> type[Objective]:
    """The class of a name. Anything else is the user's own."""
    return next((kind for kind in OBJECTIVES if isinstance(objective, str) and kind.name == objective), OwnObjective)


def objective_on(objective: Any, net: Network, weights: Tensor | None = None, **others: Any) -> Objective:
    """Of a name or a function. By default all users who are present count alike."""
    return kind_of(objective)(net, net.active.to(net.dtype) if weights is None else weights, objective, **others)
