"""What a search has found for each drop, and the result that follows from it."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from mmimo_torch.network.network import Network
from mmimo_torch.network.views import with_pilots
from mmimo_torch.power.budget import for_drops
from mmimo_torch.power.min_energy import MinEnergy
from mmimo_torch.power.objectives import Objective, OwnObjective, checked_weights, metrics
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import Allocation, PowerResult
from mmimo_torch.power.search.schemes import columns_of, shares_in_a_cell

WAITING, RUNNING, DONE = 0, 1, 2


class Record:
    """Tables on the CPU with one row for each drop. "powers", "pilots" and "se" have an axis for the columns."""

    def __init__(self, problem: Problem, net: Network, baselines: Sequence[str]) -> None:
        self.problem, self.whole, self.net = problem, net, net.flatten()
        self.columns, self.num_baselines = columns_of(problem, net, baselines), len(baselines)
        self.climbed = [n for n, column in enumerate(self.columns) if column.climbed]
        self.active = self.net.active.cpu()
        self.weights = checked_weights(problem.objective, problem.weights, net).reshape(self.active.shape).cpu()
        self.targets = None if problem.target_se is None else for_drops("target_se", problem.target_se, net)
        if self.targets is not None and not (self.targets * self.active).flatten(1).any(-1).all():
            raise ValueError("target_se must be positive for at least one user in each drop.")
        count, *users = self.active.shape
        if count == 0:
            raise ValueError("The network has no drops to optimise.")
        zeros = partial(torch.zeros, count, device="cpu", dtype=torch.float64)
        self.tables = {"powers": zeros(len(self.columns), 2, *users), "se": zeros(len(self.columns), *users)}
        self.tables["pilots"] = (
            self.net.pilots.cpu().expand(count, *users).unsqueeze(1).repeat(1, len(self.columns), 1, 1).short()
        )
        for name in ("status", "stage", "iterations", "earlier_iterations", "converged"):
            self.tables[name] = zeros(dtype=torch.long)
        self.tables["column"] = zeros(dtype=torch.long) + self.climbed[0]  # The one that is being climbed.

    def __getitem__(self, name: str) -> Tensor:
        return self.tables[name]

    def started(self) -> Tensor:
        """Large runs are watched by their first drops, so that a step does not grow slower as they go."""
        return (self["status"] != WAITING).nonzero()[:256, 0]

    def objective(self, rows: Tensor, net: Network) -> Objective:
        weights, name = self.weights[rows].to(net.device), self.problem.objective
        if self.targets is not None:
            return MinEnergy(weights, self.targets[rows].to(net.device), net)
        return OwnObjective(name, weights) if callable(name) else Objective(name, weights)

    def allocation(self, column: int | Tensor, rows: Tensor | None = None) -> Allocation:
        """In float64 on the CPU."""
        rows = torch.arange(len(self.active), device="cpu") if rows is None else rows
        powers, se = self["powers"][rows, column], self["se"][rows, column]
        length = self.columns[column if isinstance(column, int) else int(column[0])].num_pilots
        net = with_pilots(self.net, self.net.pilots, length)
        value = self.objective(rows, net).value(se.to(net.device), powers.to(net.device)).cpu()
        p, tau = powers.unbind(1)
        return Allocation(p, tau, se, value, metrics(net, self.active[rows], p, tau, se), net)

    def distinct_baselines(self, rows: Tensor | slice = slice(None)) -> list[int]:
        """The columns of the tuned baselines that equal no plainer one."""
        powers, order = (
            self["powers"][rows],
            sorted(range(self.num_baselines), key=lambda n: "best" in self.columns[n].name),
        )
        return sorted(
            n
            for rank, n in enumerate(order)
            if not any(torch.allclose(powers[:, n], powers[:, m], rtol=1e-6, atol=0) for m in order[:rank])
        )

    def result(self, keep_better_baseline: bool = True) -> PowerResult:
        rows = torch.arange(len(self.active), device="cpu")
        merits = torch.stack([self._merit(rows, column) for column in range(len(self.columns))], dim=1)
        lengths = self.problem.pilot_lengths or [self.net.num_pilots]
        asked = {n: max(c for c in self.climbed if self.columns[c].num_pilots == n) for n in lengths}
        winners = {n: self._winners(merits, column, keep_better_baseline) for n, column in asked.items()}
        length = max(lengths, key=lambda n: float(merits[rows, winners[n]].mean()))
        others = range(self.num_baselines, len(self.columns))
        shown = [
            *self.distinct_baselines(),
            *(
                n
                for n in others
                if n != asked[length] and (self.columns[n].pilots == "fixed" or self.columns[n].num_pilots == length)
            ),
        ]
        found, share, unmet = self._shaped(winners[length]), None, None
        if self.targets is not None:
            se = self["se"][rows, winners[length]]
            share = self._unflatten(MinEnergy(self.weights, self.targets, self.net).share(se).clamp_max(1))
            unmet = self._unflatten((se < self.targets) & self.active)
        return PowerResult(
            **vars(found),
            baselines={self.columns[n].name: self._shaped(n) for n in shown},
            converged=self._unflatten(self["converged"] == len(self.climbed)),
            iterations=self._unflatten(self["iterations"].clone()),
            kept_baseline=self._unflatten(winners[length] != asked[length]),
            by_pilot_length={n: self._unflatten(self.allocation(winner).objective) for n, winner in winners.items()},
            target_share=share,
            unmet=unmet,
        )

    def _merit(self, rows: Tensor, column: int) -> Tensor:
        net = with_pilots(self.net, self.net.pilots, self.columns[column].num_pilots)
        se, powers = (self[name][:, column].to(net.device) for name in ("se", "powers"))
        return self.objective(rows, net).merit(se, powers).cpu()

    def _winners(self, merits: Tensor, asked: int, keep_better: bool) -> Tensor:
        """For each drop, the best column among those with the kind of pilots that was asked for."""
        wanted = self.columns[asked]
        fits = [c.num_pilots == wanted.num_pilots and wanted.pilots in ("optimize", c.pilots) for c in self.columns]
        allowed = torch.tensor(fits, device="cpu").expand_as(merits) & keep_better
        if self.problem.distinct_pilots:
            allowed = allowed & ~shares_in_a_cell(self["pilots"], self.active.unsqueeze(1))
        best, column = merits.masked_fill(~allowed, -math.inf).max(-1)
        return torch.where(merits[:, asked] >= best, asked, column)

    def _shaped(self, column: int | Tensor) -> Allocation:
        flat, rows = self.allocation(column), torch.arange(len(self.active), device="cpu")
        p, tau, se, value = map(self._unflatten, (flat.pilot_power, flat.payload_power, flat.se, flat.objective))
        figures = {name: self._unflatten(figure) for name, figure in flat.metrics.items()}
        net = with_pilots(self.whole, self._unflatten(self["pilots"][rows, column].long()), flat.network.num_pilots)
        return Allocation(p, tau, se, value, figures, net)

    def _unflatten(self, tensor: Tensor) -> Tensor:
        tensor = tensor.to(self.net.dtype) if tensor.is_floating_point() else tensor
        return tensor.reshape((*self.whole.batch_shape, *tensor.shape[1:])).to(self.net.device)
