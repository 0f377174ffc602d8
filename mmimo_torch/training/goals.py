"""The objective of a training job, as a loss and as a figure. The powers are p, and τ or ρ."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.objectives.listed import objective_names
from mmimo_torch.power.objectives.objective import CustomObjective, Objective
from mmimo_torch.training.learner import Figure


def checked_objective(objective: str | CustomObjective | None, with_watts: bool = False) -> str | CustomObjective:
    if callable(objective):
        return objective
    choices = objective_names(lambda kind: not kind.ends_on_targets and (with_watts or not kind.counts_watts))
    return checks.check_choice("objective", objective or "proportional-fair", choices)


def loss_of(objective: Objective, se: Tensor, p: Tensor, payload: Tensor) -> Tensor:
    """Max-min takes a smooth minimum, so that every weak user has a gradient."""
    return -objective.smooth(se, _joined(p, payload, se), 20).mean()


def figure_of(objective: Objective, se: Tensor, p: Tensor, payload: Tensor) -> Figure:
    """A named objective has its geometric mean over the drops."""
    values = objective.value(se, _joined(p, payload, se))
    return Figure(float(values.mean())) if callable(objective.given) else Figure(float(values.log().mean()), True)


def _joined(p: Tensor, payload: Tensor, se: Tensor) -> Tensor:
    """As the search holds them: p, and then one row of powers, or one for each base station."""
    rows = payload if payload.ndim > se.ndim else payload.expand(se.shape).unsqueeze(-3)
    return torch.cat([p.expand(se.shape).unsqueeze(-3), rows], -3)
