"""What the two forms of `PowerPolicy` share."""

from typing import NamedTuple

from torch import Tensor, nn

from mmimo_torch.power.budget import Budget
from mmimo_torch.power.energy import Consumption
from mmimo_torch.power.limits import LOWEST
from mmimo_torch.power.objectives.objective import Objective
from mmimo_torch.power.se_choice import Scheme


class Goal(NamedTuple):
    """The problem that a policy is for."""

    objective: type[Objective]
    scheme: Scheme
    budget: Budget
    control: str
    consumption: Consumption | None = None


def capped(variables: Tensor) -> Tensor:
    """A soft minimum with 0: a hard one would stop the gradient of every user at its limit."""
    return (-nn.functional.softplus(-variables, beta=20)).clamp_min(LOWEST)
