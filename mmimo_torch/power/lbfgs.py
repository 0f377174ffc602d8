"""Projected L-BFGS for a batch of independent problems.

torch.optim.LBFGS has no bounds and one line search for the whole batch, which would couple the drops. Here each row
has its own curvature, step and stop. The state is a dictionary of tensors with one row for each problem.
"""

import math
from typing import TypeAlias

import torch
from torch import Tensor

State: TypeAlias = dict[str, Tensor]

_MEMORY = 16
_WINDOW = 10
_LONGEST_STEP = 2.0


def start(point: Tensor) -> State:
    """The state at points [n, d], which are yet to be evaluated."""
    count, size = point.shape
    return {
        "point": point,
        "values": point.new_full((count, _WINDOW + 1), -math.inf),  # The newest is last.
        "gradient": torch.zeros_like(point),
        "step": torch.zeros_like(point),
        "moves": point.new_zeros(count, _MEMORY, size),
        "turns": point.new_zeros(count, _MEMORY, size),
    }


def restart(state: State, rows: Tensor) -> None:
    """Evaluate these rows anew, because their objective has changed a little. The curvature is kept."""
    state["values"][rows] = -math.inf
    state["step"][rows] = 0


def proposal(state: State, lowest: float) -> Tensor:
    """The points at which `advance` wants the objective, in the box [lowest, 0]."""
    return (state["point"] + state["step"]).clamp(lowest, 0)


def advance(state: State, value: Tensor, gradient: Tensor, lowest: float) -> Tensor:
    """Accept each proposal that climbs enough, and shorten the step of the others. Returns which were accepted."""
    trial, last = proposal(state, lowest), state["values"][:, -1]
    move, turn = trial - state["point"], state["gradient"] - gradient
    promised = (state["gradient"] * move).sum(-1).clamp_min(0)
    accepted = (value >= last + 1e-4 * promised) & value.isfinite() & gradient.isfinite().all(-1)
    learn = accepted & last.isfinite()
    for name, newest in (("moves", move), ("turns", turn)):
        state[name][learn] = torch.cat([state[name][learn, 1:], newest[learn].unsqueeze(1)], dim=1)
    state["point"][accepted], state["gradient"][accepted] = trial[accepted], gradient[accepted]

    # A search that has shrunk to nothing counts as a step without gain, and its curvature is dropped.
    stuck = ~accepted & (move.abs().amax(-1) < 1e-6)
    state["moves"][stuck] = 0
    stepped = (accepted | stuck).unsqueeze(-1)
    values = torch.cat([state["values"][:, 1:], torch.where(accepted, value, last).unsqueeze(-1)], dim=-1)
    state["values"] = torch.where(stepped, values, state["values"])
    state["step"] = torch.where(stepped, _direction(state, lowest), state["step"] / 4)
    return accepted


def free_gradient(state: State, lowest: float) -> Tensor:
    """The gradient, without the parts that push against a bound."""
    return state["gradient"] * _free(state, lowest)


def _free(state: State, lowest: float) -> Tensor:
    point, gradient = state["point"], state["gradient"]
    return torch.where(gradient > 0, point < 0, point > lowest)


def _direction(state: State, lowest: float) -> Tensor:
    """The two-loop recursion on the free variables, written as two triangular solves."""
    free = _free(state, lowest).unsqueeze(1).to(state["point"].dtype)
    gradient, turns = state["gradient"].unsqueeze(1) * free, state["turns"] * free
    products = state["moves"] @ turns.mT
    curvature, turn_norms = products.diagonal(dim1=1, dim2=2), turns.square().sum(-1)
    usable = curvature > 1e-8 * turn_norms.sqrt() * state["moves"].norm(dim=-1)
    curvature = torch.where(usable, curvature, 1)
    upper = (products * (usable.unsqueeze(1) & usable.unsqueeze(2))).triu(1) + torch.diag_embed(curvature)

    newest = (usable * torch.arange(_MEMORY, device=usable.device)).argmax(-1, keepdim=True)
    first_guess = 0.5 / gradient.abs().amax(-1).clamp_min(1e-300)
    scale = torch.where(usable.any(-1, keepdim=True), (curvature / turn_norms).gather(-1, newest), first_guess)

    usable = usable.unsqueeze(-1)
    alpha = torch.linalg.solve_triangular(upper, usable * (state["moves"] @ gradient.mT), upper=True)
    base = scale.unsqueeze(-1) * (gradient - alpha.mT @ turns)
    rhs = usable * (curvature.unsqueeze(-1) * alpha - turns @ base.mT)
    correction = torch.linalg.solve_triangular(upper.mT, rhs, upper=False)
    direction = ((base + correction.mT @ state["moves"]) * free).squeeze(1)
    return direction * (_LONGEST_STEP / direction.abs().amax(-1, keepdim=True).clamp_min(_LONGEST_STEP))
