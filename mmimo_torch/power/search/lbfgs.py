"""Projected L-BFGS for a batch of independent problems.

torch.optim.LBFGS has no bounds and one line search for the whole batch, which would couple the drops. Here each row
has its own curvature, step and stop. A step never waits on the device.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.power.budget import LOWEST

State: TypeAlias = dict[str, Tensor]
Closure: TypeAlias = Callable[[], tuple[Tensor, Tensor]]

_MEMORY = 16
_WINDOW = 10
_LONGEST_STEP = 2.0


class BatchedLBFGS:
    """Maximises over the rows of `points` [n, d], in the box [LOWEST, 0]. Only the rows under way have a state.

    It has an optimiser's interface, but not its base class, whose first use imports the compiler for seconds.
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.param_groups: list[dict[str, Any]] = [{"params": [points]}]
        self.defaults: dict[str, Any] = {}
        self.rows = torch.zeros(0, dtype=torch.long, device="cpu")
        self.state = self._blank(0)

    def start(self, rows: Tensor, points: Tensor) -> None:
        """Begin on these rows, from points that are yet to be evaluated."""
        self.keep(~torch.isin(self.rows, rows))
        self.points.data[rows] = points
        self.rows = torch.cat([self.rows, rows])
        self.state = {name: torch.cat([self.state[name], new]) for name, new in self._blank(len(rows)).items()}

    def keep(self, kept: Tensor) -> None:
        """Forget all rows but these, given as a mask over `rows`."""
        self.rows = self.rows[kept]
        self.state = {name: tensor[kept].to(self.points.device) for name, tensor in self.state.items()}

    def restart(self, rows: Tensor) -> None:
        """Evaluate these rows anew, because their objective has changed a little. The curvature is kept."""
        places = self._places(rows)
        self.state["values"][places] = -math.inf
        self.state["step"][places] = 0

    def step(self, closure: Closure, *, rows: Tensor, iterations: int) -> None:
        """Climb. The closure reads `points[rows]`, and returns their values and gradients."""
        places, rows = self._places(rows), rows.to(self.points.device)
        state = {name: tensor[places] for name, tensor in self.state.items()}
        point = self.points.data[rows]
        for _ in range(iterations):
            self.points.data[rows] = trial = (point + state["step"]).clamp(LOWEST, 0)
            point = _advance(point, trial, *closure(), state)
        self.points.data[rows] = point
        for name, tensor in state.items():
            self.state[name][places] = tensor

    def values(self, rows: Tensor) -> Tensor:
        """The values after each of the last steps, the newest last."""
        return self.state["values"][self._places(rows)]

    def steepness(self, rows: Tensor) -> Tensor:
        """The largest slope that does not push against a bound."""
        state = {"gradient": self.state["gradient"][self._places(rows)]}
        return (state["gradient"] * _free(self.points.data[rows], state)).abs().amax(-1)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.points.grad = None

    def state_dict(self) -> State:
        return {name: tensor.cpu() for name, tensor in self.state.items()} | {"rows": self.rows}

    def load_state_dict(self, saved: State) -> None:
        self.rows = saved["rows"].cpu()
        self.state = {name: saved[name].to(self.points.device) for name in self.state}

    def _places(self, rows: Tensor) -> Tensor:
        order = self.rows.argsort()
        return order[torch.searchsorted(self.rows[order], rows)].to(self.points.device)

    def _blank(self, count: int) -> State:
        zeros, size = self.points.new_zeros, self.points.shape[-1]
        vectors = {"gradient": zeros(count, size), "step": zeros(count, size)}
        history = {"moves": zeros(count, _MEMORY, size), "turns": zeros(count, _MEMORY, size)}
        return {"values": zeros(count, _WINDOW + 1) - math.inf, **vectors, **history}


def climb(function: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """A short climb from points [n, d]. Returns its ends and their values."""
    optimizer, rows = BatchedLBFGS(start.clone()), torch.arange(len(start), device="cpu")
    optimizer.start(rows, start)
    optimizer.step(lambda: function(optimizer.points), rows=rows, iterations=iterations)
    return optimizer.points, optimizer.values(rows)[:, -1]


def _advance(point: Tensor, trial: Tensor, value: Tensor, gradient: Tensor, state: State) -> Tensor:
    """Accept each trial that climbs enough, and shorten the step of the others. Returns the new points."""
    value, last = value.unsqueeze(-1), state["values"][:, -1:]
    move, turn = trial - point, state["gradient"] - gradient
    promised = (state["gradient"] * move).sum(-1, keepdim=True).clamp_min(0)
    accepted = (value >= last + 1e-4 * promised) & ((value + gradient.sum(-1, keepdim=True)).abs() < math.inf)
    # A search that has shrunk to nothing counts as a step without gain, and its curvature is dropped.
    stuck = ~accepted & (move.abs().amax(-1, keepdim=True) < 1e-6)
    learn = (accepted & (last > -math.inf)).unsqueeze(-1)
    for name, newest in (("moves", move), ("turns", turn)):
        state[name] = torch.where(learn, torch.cat([state[name][:, 1:], newest.unsqueeze(1)], dim=1), state[name])
    state["moves"].masked_fill_(stuck.unsqueeze(-1), 0)
    point, state["gradient"] = torch.where(accepted, trial, point), torch.where(accepted, gradient, state["gradient"])

    stepped = accepted | stuck
    values = torch.cat([state["values"][:, 1:], torch.where(accepted, value, last)], dim=-1)
    state["values"] = torch.where(stepped, values, state["values"])
    state["step"] = torch.where(stepped, _direction(point, state), state["step"] / 4)
    return point


def _free(point: Tensor, state: State) -> Tensor:
    return torch.where(state["gradient"] > 0, point < 0, point > LOWEST)


def _direction(point: Tensor, state: State) -> Tensor:
    """The two-loop recursion on the free variables, written as two triangular solves."""
    free = _free(point, state).unsqueeze(1).to(point.dtype)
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
