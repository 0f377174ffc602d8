"""Projected L-BFGS for a batch of independent problems.

torch.optim.LBFGS has no bounds and one line search for the whole batch, which would couple the drops. Here each row
has its own curvature, step and stop. A step never waits on the device.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from mmimo_torch.power.limits import LOWEST

Memory: TypeAlias = dict[str, Tensor]  # With a row for each problem
# From points [n, d] to their values, their gradients, and a guess at the curvature along each variable, of any scale
Slope: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]

_MEMORY = 16
_WINDOW = 10
_LONGEST_STEP = 2.0


def blank_memory(points: Tensor) -> Memory:
    """For points [n, d] that are yet to be evaluated. "values" are those after the last steps, the newest last."""
    zeros, (count, size) = points.new_zeros, points.shape
    vectors = {"gradient": zeros(count, size), "step": zeros(count, size)}
    history = {"moves": zeros(count, _MEMORY, size), "turns": zeros(count, _MEMORY, size)}
    return {"values": zeros(count, _WINDOW + 1) - math.inf, **vectors, **history}


def restarted(memory: Memory, changed: Tensor) -> Memory:
    """Where the objective has changed a little, evaluate anew. The curvature is kept."""
    where = changed.unsqueeze(-1)
    return memory | {"values": memory["values"].masked_fill(where, -math.inf), "step": memory["step"] * ~where}


def maximize(slope: Slope, point: Tensor, iterations: int, memory: Memory | None = None) -> tuple[Tensor, Memory]:
    """Maximise in the box [LOWEST, 0], from points [n, d]."""
    memory = blank_memory(point) if memory is None else dict(memory)
    for _ in range(iterations):
        trial = (point + memory["step"]).clamp(LOWEST, 0)
        point = _advance(point, trial, *slope(trial), memory)
    return point, memory


def steepness(point: Tensor, memory: Memory) -> Tensor:
    """The largest slope that does not push against a bound."""
    return (memory["gradient"] * _free(point, memory)).abs().amax(-1)


def _advance(point: Tensor, trial: Tensor, value: Tensor, gradient: Tensor, guess: Tensor, memory: Memory) -> Tensor:
    """Accept each trial that rises enough, and shorten the step of the others. Returns the new points."""
    value, last = value.unsqueeze(-1), memory["values"][:, -1:]
    move, turn = trial - point, memory["gradient"] - gradient
    promised = (memory["gradient"] * move).sum(-1, keepdim=True).clamp_min(0)
    accepted = (value >= last + 1e-4 * promised) & ((value + gradient.sum(-1, keepdim=True)).abs() < math.inf)
    # A search that has shrunk to nothing counts as a step without gain, and its curvature is dropped.
    stuck = ~accepted & (move.abs().amax(-1, keepdim=True) < 1e-6)
    learn = (accepted & (last > -math.inf)).unsqueeze(-1)
    for name, newest in (("moves", move), ("turns", turn)):
        memory[name] = torch.where(learn, torch.cat([memory[name][:, 1:], newest.unsqueeze(1)], dim=1), memory[name])
    memory["moves"].masked_fill_(stuck.unsqueeze(-1), 0)
    point, memory["gradient"] = torch.where(accepted, trial, point), torch.where(accepted, gradient, memory["gradient"])

    stepped = accepted | stuck
    values = torch.cat([memory["values"][:, 1:], torch.where(accepted, value, last)], dim=-1)
    memory["values"] = torch.where(stepped, values, memory["values"])
    memory["step"] = torch.where(stepped, _direction(point, guess.unsqueeze(1), memory), memory["step"] / 4)
    return point


def _free(point: Tensor, memory: Memory) -> Tensor:
    return torch.where(memory["gradient"] > 0, point < 0, point > LOWEST)


def _direction(point: Tensor, guess: Tensor, memory: Memory) -> Tensor:
    """The two-loop recursion on the free variables, written as two triangular solves."""
    free = _free(point, memory).unsqueeze(1).to(point.dtype)
    gradient, turns = memory["gradient"].unsqueeze(1) * free, memory["turns"] * free
    products = memory["moves"] @ turns.mT
    curvature, turn_norms = products.diagonal(dim1=1, dim2=2), (turns.square() / guess).sum(-1)
    usable = curvature > 1e-8 * turn_norms.sqrt() * memory["moves"].norm(dim=-1)
    curvature = torch.where(usable, curvature, 1)
    upper = (products * (usable.unsqueeze(1) & usable.unsqueeze(2))).triu(1) + torch.diag_embed(curvature)

    newest = (usable * torch.arange(_MEMORY, device=usable.device)).argmax(-1, keepdim=True)
    first_guess = 0.5 / (gradient / guess).abs().amax(-1).clamp_min(1e-300)
    scale = torch.where(usable.any(-1, keepdim=True), (curvature / turn_norms).gather(-1, newest), first_guess)

    usable = usable.unsqueeze(-1)
    alpha = torch.linalg.solve_triangular(upper, usable * (memory["moves"] @ gradient.mT), upper=True)
    base = scale.unsqueeze(-1) * (gradient - alpha.mT @ turns) / guess
    rhs = usable * (curvature.unsqueeze(-1) * alpha - turns @ base.mT)
    correction = torch.linalg.solve_triangular(upper.mT, rhs, upper=False)
    direction = ((base + correction.mT @ memory["moves"]) * free).squeeze(1)
    return direction * (_LONGEST_STEP / direction.abs().amax(-1, keepdim=True).clamp_min(_LONGEST_STEP))
