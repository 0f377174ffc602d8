"""The search for the best powers of many drops, a bounded number at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.power import lbfgs
from mmimo_torch.power.baselines import BASELINES, PLAINEST_FIRST, baseline_powers
from mmimo_torch.power.budget import LOWEST, Limits, rounded_down
from mmimo_torch.power.objectives import checked_weights, metrics, objective_value
from mmimo_torch.power.problem import Problem, gains_only, rate_of, slope, working_copy
from mmimo_torch.power.result import Allocation, PowerResult
from mmimo_torch.power.starts import best_start

WAITING, RUNNING, DONE = 0, 1, 2


class PowerSearch:
    """Each drop enters a pool, climbs from its best baseline, is scored, and makes room for the next.

    `record` has one row for each drop, on the CPU. Along its second axis the baselines come first and the search last.
    `pool` has one row for each drop under way. Together they are the whole state.
    """

    def __init__(self, problem: Problem, net: Network, weights: Tensor | None = None, chunk_size: int = 32) -> None:
        check_network(net)
        problem.check(net)
        self.problem, self.batch_shape, self.net = problem, net.batch_shape, net.flatten()
        self.weights = checked_weights(problem.objective, weights, net).reshape(self.net.active.shape)
        self.chunk_size = checks.check_count("chunk_size", chunk_size, checks.MAX_DROPS)
        self.stages = problem.stages(net)
        self.device = net.device
        count, *users = self.weights.shape
        if count == 0:
            raise ValueError("The network has no drops to optimise.")
        self.record = {
            "powers": torch.zeros(count, len(BASELINES) + 1, 2, *users, dtype=torch.float64),
            "se": torch.zeros(count, len(BASELINES) + 1, *users, dtype=torch.float64),
            "status": torch.zeros(count, dtype=torch.long),
            "iterations": torch.zeros(count, dtype=torch.long),
            "converged": torch.zeros(count, dtype=torch.long),
        }
        self.pool: lbfgs.State = {}

    def finished(self) -> bool:
        return bool((self.record["status"] == DONE).all())

    def waiting(self, rank: int, world_size: int) -> Tensor:
        mine = torch.arange(len(self.weights))[rank::world_size]
        return mine[self.record["status"][mine] == WAITING]

    def advance(self, rank: int = 0, world_size: int = 1) -> None:
        """Fill the pool from this rank's share of the drops, iterate, and retire the drops that are done."""
        # Leaving inference mode also turns gradients on, whatever the caller's mode is.
        with torch.inference_mode(False):
            room = self.chunk_size - len(self.pool.get("drop", ()))
            waiting = self.waiting(rank, world_size)
            # Tuning baselines has a fixed cost, so wait until a good part of the pool is free.
            if len(waiting) and 2 * room >= self.chunk_size:
                self._admit(waiting[:room])
            if self.pool:
                self._climb()

    @torch.no_grad()
    def apply(self, policy: Callable[[Network], tuple[Tensor, Tensor]], rank: int = 0, world_size: int = 1) -> None:
        """In place of `advance`: score a policy's powers, and the baselines, on the next drops."""
        drops = self.waiting(rank, world_size)[: self.chunk_size]
        if not len(drops):
            return
        self._score_baselines(drops)
        self._score(drops, torch.stack(policy(self._drops(drops)[0]), dim=1), -1)
        self.record["converged"][drops] = 1
        self.record["status"][drops] = DONE

    def result(self, keep_better_baseline: bool = True) -> PowerResult:
        values = torch.stack([self.allocation(n).objective for n in range(len(BASELINES) + 1)], dim=1)
        winner = torch.full((len(values),), len(BASELINES))
        if keep_better_baseline:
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
        drops = torch.arange(len(self.weights)) if drops is None else drops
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

    def _drops(self, drops: Tensor) -> tuple[Network, Limits, Tensor]:
        net = working_copy(self.net[drops].to(self.device))
        limits = Limits(gains_only(net), self.problem.budget, self.problem.control)
        return net, limits, self.weights[drops.to(self.weights.device)].to(self.device)

    @torch.no_grad()
    def _score(self, drops: Tensor, powers: Tensor, column: int) -> None:
        net = self._drops(drops)[0]
        powers = rounded_down(powers.to(self.device), self.net.dtype).double()
        self.record["powers"][drops, column] = powers.cpu()
        known = self.record["powers"][drops, :column]
        twins = [n for n in range(known.shape[1]) if torch.equal(known[:, n], powers.cpu())]
        if twins:
            self.record["se"][drops, column] = self.record["se"][drops, twins[0]]
        else:
            self.record["se"][drops, column] = rate_of(self.problem.scorer(net), net, *powers.unbind(1)).cpu()

    @torch.no_grad()
    def _score_baselines(self, drops: Tensor) -> Tensor:
        """Returns the powers of each drop's best tuned baseline."""
        net, _, weights = self._drops(drops)
        powers = baseline_powers(self.problem, net, weights)
        for column in range(len(BASELINES)):
            self._score(drops, powers[:, column], column)
        return powers[:, -1]  # Fractional control contains the other rules.

    def _admit(self, drops: Tensor) -> None:
        net, limits, weights = self._drops(drops)
        start = limits.controls(*self._score_baselines(drops).unbind(1))
        if self.problem.objective == "sum" and net.correlation is None:
            start = best_start(self.problem, net, limits, weights, start)
        rows = lbfgs.start(start.flatten(1))
        rows |= {"drop": drops.to(self.device), "stage": torch.zeros_like(drops, device=self.device)}
        self.pool = {name: torch.cat([self.pool[name], row]) for name, row in rows.items()} if self.pool else rows
        for name in ("powers", "se"):
            self.record[name][drops, -1] = self.record[name][drops, -2]
        self.record["status"][drops] = RUNNING

    def _climb(self) -> None:
        # Drops on an earlier stage go first: a batch on one stage is far cheaper than two small ones.
        pool, level = self.pool, int(self.pool["stage"].min())
        rows = pool["stage"] == level
        state = {name: tensor[rows] for name, tensor in pool.items()}
        drops, stage = state["drop"].cpu(), self.stages[level]
        net, limits, weights = self._drops(drops)
        custom = callable(self.problem.objective)
        for _ in range(stage.round_length):
            value, gradient, se = slope(self.problem, stage, net, limits, weights, lbfgs.proposal(state, LOWEST))
            accepted = lbfgs.advance(state, value, gradient, LOWEST).cpu()
            self.record["se"][drops[accepted], -1] = se.cpu()[accepted]
            self.record["iterations"][drops] += 1
            if not checks.holds(state["values"][:, -1] > -math.inf):
                raise ValueError("The objective or its gradient is not finite at the best baseline's powers.")
            if int(self.record["iterations"][drops].max()) >= self.problem.max_iterations:
                break

        values = state["values"].clone()
        scale = values[:, -1].abs() if custom else 1.0
        flat = values[:, -1] - values[:, -1 - stage.window] <= stage.tolerance * scale
        lbfgs.restart(state, flat)
        state["stage"] += flat
        for name, tensor in state.items():
            pool[name][rows] = tensor
        powers = torch.stack(limits.powers(state["point"].reshape(*weights.shape, 2)), dim=1)
        self.record["powers"][drops, -1] = powers.cpu()

        converged = state["stage"] == len(self.stages)
        done = converged.cpu() | (self.record["iterations"][drops] >= self.problem.max_iterations)
        if custom:  # A kink can stop the search while the slope is still steep.
            converged &= lbfgs.free_gradient(state, LOWEST).abs().amax(-1) <= 0.01 * scale
        if done.any():
            self._score(drops[done], powers.cpu()[done], -1)
            self.record["converged"][drops[done]] = converged.cpu()[done].long()
            self.record["status"][drops[done]] = DONE
            self.keep(self.record["status"][pool["drop"].cpu()] != DONE)

    def keep(self, rows: Tensor) -> None:
        """Leave only these rows in the pool."""
        kept = {name: tensor.to(self.device)[rows.to(self.device)] for name, tensor in self.pool.items()}
        self.pool = kept if rows.any() else {}
