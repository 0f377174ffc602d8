"""The search for the best powers of many drops, a bounded number at a time."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.network.network import Network, check_network, detached
from mmimo_torch.power.baselines import BASELINES, PLAINEST_FIRST, baseline_powers
from mmimo_torch.power.budget import budget_doubts, rounded_down
from mmimo_torch.power.drops import Drops
from mmimo_torch.power.lbfgs import BatchedLBFGS, Closure
from mmimo_torch.power.objectives import checked_weights, metrics, objective_value
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import Allocation, PowerResult
from mmimo_torch.power.route import Stage, route_of
from mmimo_torch.power.starts import best_start
from mmimo_torch.power.targets import settled

WAITING, RUNNING, DONE = 0, 1, 2


class Leg(NamedTuple):
    """One step of the optimiser: some iterations on the drops that are at one stage."""

    rows: Tensor
    drops: Drops
    stage: Stage
    closure: Closure
    iterations: int


class PowerSearch:
    """Each drop is admitted, climbs from its best baseline, is scored, and makes room for the next.

    `record` has one row for each drop, on the CPU. Along its second axis the baselines come first and the search last.
    With `controls` and the optimiser's state, it is the whole state. A `policy` gives the powers in place of a climb.
    """

    def __init__(self, problem: Problem, net: Network, policy: Callable[[Network], Any] | None = None) -> None:
        check_network(net)
        net = detached(net)
        self.problem, self.policy, self.route = problem, policy, route_of(problem, net)
        self.batch_shape, self.net = net.batch_shape, net.flatten()
        self.weights = checked_weights(problem.objective, problem.weights, net).reshape(self.net.active.shape)
        self.stages = self.route.stages(problem.objective == "max-min")
        count, *users = self.weights.shape
        if count == 0:
            raise ValueError("The network has no drops to optimise.")
        zeros = partial(torch.zeros, count, device="cpu", dtype=torch.float64)
        self.record = {"powers": zeros(len(BASELINES) + 1, 2, *users), "se": zeros(len(BASELINES) + 1, *users)}
        self.record |= {name: zeros(dtype=torch.long) for name in ("status", "stage", "iterations", "converged")}
        self.controls = nn.Parameter(zeros(2 * math.prod(users), device=net.device))
        self.optimizer = BatchedLBFGS(self.controls)
        for doubt in budget_doubts(problem.budget, self.net):
            checks.warn(doubt)

    def finished(self) -> bool:
        return bool((self.record["status"] == DONE).all())

    def progress(self) -> dict[str, float]:
        # Large runs are judged by their first drops, so that a step does not grow slower as they go.
        status = self.record["status"]
        started = (status != WAITING).nonzero()[:256, 0]
        found, baseline = (float(self.allocation(column, started).objective.mean()) for column in (-1, -2))
        return {"objective": found, "best_baseline": baseline, "drops_done": float((status == DONE).sum())}

    def run(self) -> None:
        while not self.finished():
            if leg := self.next_leg():
                self.optimizer.step(leg.closure, rows=leg.rows, iterations=leg.iterations)
                self.conclude(leg)

    @torch.no_grad()
    def next_leg(self, rank: int = 0, world_size: int = 1) -> Leg | None:
        """Admit drops from this rank's share, and say what to climb next, if anything."""
        mine = (self.record["status"] == WAITING).nonzero()[:, 0]
        mine, room = mine[mine % world_size == rank], self.problem.chunk_size - len(self.optimizer.rows)
        # Tuning baselines has a fixed cost, so wait until a good part of the room is free.
        if len(mine) and 2 * room >= self.problem.chunk_size:
            self._admit(mine[:room])
        if not len(self.optimizer.rows):
            return None
        # Drops on an earlier stage go first: a batch on one stage is far cheaper than two small ones.
        levels = self.record["stage"][self.optimizer.rows]
        rows, stage = self.optimizer.rows[levels == levels.min()], self.stages[int(levels.min())]
        drops, places = self._drops(rows), rows.to(self.controls.device)
        left = self.problem.max_iterations - int(self.record["iterations"][rows].max())
        return Leg(rows, drops, stage, lambda: drops.slope(stage, self.controls[places]), min(stage.round_length, left))

    @torch.no_grad()
    def conclude(self, leg: Leg) -> None:
        """Note how far a leg came, and score the drops that are done."""
        rows, record, custom = leg.rows, self.record, callable(self.problem.objective)
        values = self.optimizer.values(rows).cpu()
        if not (values[:, -1] > -math.inf).all():
            raise ValueError("The objective or its gradient is not finite at the best baseline's powers.")
        scale = values[:, -1].abs() if custom else 1.0
        flat = values[:, -1] - values[:, -1 - leg.stage.window] <= leg.stage.tolerance * scale
        self.optimizer.restart(rows[flat])
        record["stage"][rows] += flat
        record["iterations"][rows] += leg.iterations
        powers = leg.drops.limits.powers(self.controls[rows])
        record["powers"][rows, -1] = powers.cpu()

        converged = record["stage"][rows] == len(self.stages)
        done = converged | (record["iterations"][rows] >= self.problem.max_iterations)
        if custom:  # A kink can stop the search while the slope is still steep.
            converged &= self.optimizer.steepness(rows).cpu() <= 0.01 * scale
        if done.any():
            ended = self._drops(rows[done])
            self._score(rows[done], ended.limits.powers(settled(ended, self.controls[rows[done]])), -1)
            record["converged"][rows[done]], record["status"][rows[done]] = converged[done].long(), DONE
            self.optimizer.keep(record["status"][self.optimizer.rows] != DONE)

    @torch.no_grad()
    def glance(self, leg: Leg) -> None:
        """Put the SE that a leg has climbed to into the record, for those who watch."""
        running = self.record["status"][leg.rows] == RUNNING
        se = leg.drops.se(leg.stage.rate, leg.drops.limits.powers(self.controls[leg.rows]))
        self.record["se"][leg.rows[running], -1] = se.cpu()[running]

    @torch.no_grad()
    def stopped(self) -> "PowerSearch":
        """A copy that has ended here: each drop is scored where it stands."""
        other = copy.copy(self)
        other.record = record = {name: tensor.clone() for name, tensor in self.record.items()}
        for status in (WAITING, RUNNING):
            for rows in filter(len, (record["status"] == status).nonzero()[:, 0].split(self.problem.chunk_size)):
                powers = other._score_baselines(rows) if status == WAITING else record["powers"][rows, -1]
                other._score(rows, powers, -1)
        return other

    def result(self) -> PowerResult:
        values = torch.stack([self.allocation(n).objective for n in range(len(BASELINES) + 1)], dim=1)
        winner = torch.full((len(values),), len(BASELINES), device="cpu")
        if self.policy is None:
            winner = torch.where(values[:, -1] >= values.amax(-1), winner, values.argmax(-1))
        return PowerResult(
            **vars(self._shaped(self.allocation(winner))),
            baselines={BASELINES[n]: self._shaped(self.allocation(n)) for n in self.distinct_baselines()},
            converged=self._unflatten(self.record["converged"].bool()),
            iterations=self._unflatten(self.record["iterations"].clone()),
            kept_baseline=self._unflatten(winner < len(BASELINES)),
        )

    def distinct_baselines(self, drops: Tensor | slice = slice(None)) -> list[int]:
        """The columns of the baselines that equal no plainer one."""
        powers = self.record["powers"][drops]
        return sorted(
            n
            for rank, n in enumerate(PLAINEST_FIRST)
            if not any(torch.allclose(powers[:, n], powers[:, m], rtol=1e-6, atol=0) for m in PLAINEST_FIRST[:rank])
        )

    def allocation(self, column: int | Tensor, drops: Tensor | None = None) -> Allocation:
        """One column of the record, in float64 on the CPU."""
        drops = torch.arange(len(self.weights), device="cpu") if drops is None else drops
        p, tau = self.record["powers"][drops, column].unbind(1)
        se, weights = self.record["se"][drops, column], self.weights.cpu()[drops]
        value = objective_value(self.problem.objective, se.to(self.net.device), weights.to(self.net.device)).cpu()
        return Allocation(p, tau, se, value, metrics(self.net, self.net.active.cpu()[drops], p, tau, se))

    def _shaped(self, flat: Allocation) -> Allocation:
        tensors = (flat.pilot_power, flat.payload_power, flat.se, flat.objective)
        p, tau, se, value = (self._unflatten(tensor.to(self.net.dtype)) for tensor in tensors)
        figures = {name: self._unflatten(figure.to(self.net.dtype)) for name, figure in flat.metrics.items()}
        return Allocation(p, tau, se, value, figures)

    def _unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape((*self.batch_shape, *tensor.shape[1:])).to(self.net.device)

    def _drops(self, rows: Tensor) -> Drops:
        device = self.controls.device
        return Drops(self.problem, self.route, self.net[rows].to(device), self.weights[rows].to(device))

    def _score(self, rows: Tensor, powers: Tensor, column: int) -> None:
        powers = rounded_down(powers.cpu(), self.net.dtype).double()
        self.record["powers"][rows, column] = powers
        known = self.record["powers"][rows, :column]
        if twins := [n for n in range(known.shape[1]) if torch.equal(known[:, n], powers)]:
            self.record["se"][rows, column] = self.record["se"][rows, twins[0]]
        else:
            se = self._drops(rows).se(self.route.scorer, powers.to(self.controls.device))
            self.record["se"][rows, column] = se.cpu()

    def _score_baselines(self, rows: Tensor) -> Tensor:
        """Returns the powers of each drop's best tuned baseline."""
        powers = baseline_powers(self._drops(rows))
        for column, one in enumerate(powers):
            self._score(rows, one, column)
        return powers[-1]  # Fractional control contains the other rules.

    def _admit(self, rows: Tensor) -> None:
        drops, record, best = self._drops(rows), self.record, self._score_baselines(rows)
        if self.policy is not None:
            self._score(rows, torch.stack(self.policy(drops.net), dim=1), -1)
            record["converged"][rows], record["status"][rows] = 1, DONE
            return
        start = drops.limits.controls(best)
        if self.problem.objective == "sum" and self.route.cost != "heavy":
            start = best_start(drops, start)
        self.optimizer.start(rows, start)
        for name in ("powers", "se"):
            record[name][rows, -1] = record[name][rows, -2]
        record["status"][rows] = RUNNING
