"""The search for the best pilots and powers of many drops, a bounded number at a time."""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.views import detached, with_pilots
from mmimo_torch.power.budget import budget_doubts, budget_of_drops, rounded_down
from mmimo_torch.power.pilots.joint_search import searched_pilots
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import Allocation, PowerResult
from mmimo_torch.power.search.downlink import DownlinkDrops
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import BatchedLBFGS, Closure
from mmimo_torch.power.search.phases import Stage, refuse_samples_of_several_drops
from mmimo_torch.power.search.schemes import RULES, Column, ruled_pilots, shares_in_a_cell
from mmimo_torch.power.search.state import DONE, RUNNING, WAITING, Record
from mmimo_torch.power.search.targets import next_energy_stage, settled
from mmimo_torch.power.search.uplink import UplinkDrops

_KINDS: dict[str, type[Drops]] = {"uplink": UplinkDrops, "downlink": DownlinkDrops}


class Leg(NamedTuple):
    """One step of the optimiser: some iterations on the drops that are at one stage."""

    rows: Tensor
    drops: Drops
    stage: Stage
    closure: Closure
    iterations: int


class PowerSearch:
    """Each drop is admitted, climbs each column that asks for it, is scored, and makes room for the next.

    The record, `controls` and the optimiser's state are the whole state. A `policy` gives powers in place of a climb.
    """

    def __init__(self, problem: Problem, net: Network, policy: Callable[[Network], Any] | None = None) -> None:
        check_network(net)
        net = detached(net)
        self._kind = _KINDS[problem.direction]
        self.problem, self.policy, self.route = problem, policy, self._kind.route_of(problem, net)
        refuse_samples_of_several_drops(self.route)
        self.record, self.stages = Record(problem, net, self._kind.baselines), self.route.stages(problem.objective)
        self.net, count = self.record.net, len(self.record.active)
        self._rough = self._kind.rough_of(self.net)
        self._notes: dict[int, dict[Any, Any]] = {}
        self.budget = budget_of_drops(problem.budget, net)
        self.controls = nn.Parameter(net.gains.new_zeros((count, self._kind.num_controls(net)), dtype=torch.float64))
        self.optimizer = BatchedLBFGS(self.controls)
        objective = self.record.objective(torch.arange(count, device="cpu"), self.net)
        self._carried = objective.blank_state(self.controls.shape[-1])
        self.record.tables |= {name: table.cpu() for name, table in self._carried.items()}
        for doubt in budget_doubts(self.budget, self.net):
            checks.warn(doubt)

    def finished(self) -> bool:
        return bool((self.record["status"] == DONE).all())

    def run(self) -> None:
        while not self.finished():
            if leg := self.next_leg():
                self.optimizer.step(leg.closure, rows=leg.rows, iterations=leg.iterations)
                self.conclude(leg)

    @torch.no_grad()
    def next_leg(self, rank: int = 0, world_size: int = 1) -> Leg | None:
        """Admit drops from this rank's share, and say what to climb next, if anything."""
        record, room = self.record, self.problem.chunk_size - len(self.optimizer.rows)
        mine = (record["status"] == WAITING).nonzero()[:, 0]
        # Tuning baselines has a fixed cost, so wait until a good part of the room is free.
        if len(mine := mine[mine % world_size == rank]) and 2 * room >= self.problem.chunk_size:
            self._admit(mine[:room])
        if not len(rows := self.optimizer.rows):
            return None
        # Drops that are further back go first: a batch on one stage is far cheaper than two small ones.
        places = record["column"][rows] * (len(self.stages) + 1) + record["stage"][rows]
        rows = rows[places == places.min()]
        if record["stage"][rows[0]] < 0:
            self._begin(rows, int(record["column"][rows[0]]))
        drops, stage, on_device = (
            self._drops(rows),
            self.stages[record["stage"][rows[0]]],
            rows.to(self.controls.device),
        )
        left = self.problem.max_iterations - int((record["iterations"] - record["earlier_iterations"])[rows].max())
        return Leg(
            rows, drops, stage, lambda: drops.slope(stage, self.controls[on_device]), min(stage.round_length, left)
        )

    @torch.no_grad()
    def conclude(self, leg: Leg) -> None:
        """Note how far a leg came, and score the drops that are done with their column."""
        rows, record, custom = leg.rows, self.record, callable(self.problem.objective)
        values, column = self.optimizer.values(rows).cpu(), int(record["column"][rows[0]])
        if not (values[:, -1] > -math.inf).all():
            raise ValueError("The objective or its gradient is not finite at the best baseline's powers.")
        scale = values[:, -1].abs() if custom else 1.0
        flat = values[:, -1] - values[:, -1 - leg.stage.window] <= leg.stage.tolerance * scale
        flat |= values[:, -1] > leg.stage.enough
        self.optimizer.restart(rows[flat])
        record["stage"][rows] += flat
        record["iterations"][rows] += leg.iterations
        if self._carried and flat.any():
            self._reprice(rows[flat], leg.stage)
        record["powers"][rows, column] = leg.drops.limits.powers(self.controls[rows]).cpu()

        converged = record["stage"][rows] == len(self.stages)
        done = converged | ((record["iterations"] - record["earlier_iterations"])[rows] >= self.problem.max_iterations)
        if custom:  # A kink can stop the search while the slope is still steep.
            converged &= self.optimizer.steepness(rows).cpu() <= 0.01 * scale
        if done.any():
            record["converged"][rows[done]] += converged[done]
            self._finish(rows[done], column)

    @torch.no_grad()
    def glance(self, leg: Leg) -> None:
        """Put the SE that a leg has climbed to into the record, for those who watch."""
        record, rows = self.record, leg.rows
        climbing = (record["status"][rows] == RUNNING) & (record["stage"][rows] >= 0)
        if self.route.cost == "heavy" and leg.stage.rate is self.route.guide:
            return  # A look would cost a third of the step.
        se = leg.drops.se(leg.stage.rate, leg.drops.limits.powers(self.controls[rows])).cpu()
        record["se"][rows[climbing], record["column"][rows[climbing]]] = se[climbing]

    def standing(self, rows: Tensor) -> Allocation:
        """The column that each of these drops has come to."""
        record = self.record
        column = record["column"][rows]
        before = torch.tensor([0, *record.climbed], device="cpu")[
            torch.searchsorted(torch.tensor(record.climbed, device="cpu"), column)
        ]
        return record.allocation(torch.where(record["stage"][rows] < 0, before, column), rows)

    @torch.no_grad()
    def result(self) -> PowerResult:
        """If the search has not ended, each drop is scored where it stands."""
        other = copy.copy(self)
        other.record = record = copy.copy(self.record)
        record.tables = {name: table.clone() for name, table in record.tables.items()}
        for rows in filter(len, (record["status"] == WAITING).nonzero()[:, 0].split(self.problem.chunk_size)):
            other._score_baselines(rows)
        for column in (n for n, one in enumerate(record.columns) if one.climbed or one.pilots == "optimize"):
            open_rows = (record["status"] != DONE) & (record["column"] <= min(c for c in record.climbed if c >= column))
            for rows in filter(len, open_rows.nonzero()[:, 0].split(self.problem.chunk_size)):
                other._score(rows, record["powers"][rows, column], column)
        return record.result(keep_better_baseline=self.policy is None)

    def _drops(self, rows: Tensor, column: int | None = None, pilots: Tensor | None = None) -> Drops:
        """With a column's pilots, or with others of its length. By default the column that is being climbed."""
        record, device = self.record, self.controls.device
        column = int(record["column"][rows[0]]) if column is None else column
        pilots = record["pilots"][rows, column].long() if pilots is None else pilots
        length = record.columns[column].num_pilots
        net, rough = (with_pilots(whole[rows].to(device), pilots, length) for whole in (self.net, self._rough))
        objective = record.objective(rows, net)
        objective.state = {name: record[name][rows].to(device) for name in self._carried}
        budget = budget_of_drops(self.budget, self.net, rows)
        notes = [self._notes.setdefault(n, {}) for n in rows.tolist()]
        return self._kind(self.problem, self.route, (net, rough), budget, objective, notes)

    def _score(self, rows: Tensor, powers: Tensor, column: int) -> None:
        record, powers = self.record, rounded_down(powers.cpu(), self.net.dtype).double()
        record["powers"][rows, column] = powers
        alike = (n for n in range(min(column, record.num_baselines)) if record.columns[column].pilots == "fixed")
        if twins := [n for n in alike if torch.equal(record["powers"][rows, n], powers)]:
            record["se"][rows, column] = record["se"][rows, twins[0]]
        else:
            se = self._drops(rows, column).se(self.route.scorer, powers.to(self.controls.device))
            record["se"][rows, column] = se.cpu()

    def _score_baselines(self, rows: Tensor) -> Tensor:
        """Score each column that needs no climb, and fill the others from those. Returns the best baseline's powers."""
        record = self.record
        tuned = self._drops(rows, 0).baseline_powers()
        ruled = cache(lambda rule, length: ruled_pilots(rule, self.net[rows], length, self.problem, rows).short())
        for n, column in enumerate(record.columns):
            if column.pilots != "fixed":
                record["pilots"][rows, n] = ruled(column.pilots.replace("optimize", "greedy"), column.num_pilots)
            powers = tuned[min(n, len(tuned) - 1)] if column.pilots == "fixed" else tuned[0]
            if column.climbed or column.pilots == "optimize":
                record["powers"][rows, n], record["se"][rows, n] = powers.cpu(), record["se"][rows, len(tuned) - 1]
            else:
                self._score(rows, powers, n)
        return tuned[-1]  # Fractional control contains the other rules.

    def _admit(self, rows: Tensor) -> None:
        record, best, first = self.record, self._score_baselines(rows), self.record.climbed[0]
        if self.policy is None:
            self._begin(rows, first, best if record.columns[first].pilots == "fixed" else None)
            record["status"][rows] = RUNNING
        else:
            self._score(rows, torch.stack(self.policy(self._drops(rows).net), dim=1), first)
            record["converged"][rows], record["status"][rows] = 1, DONE

    def _begin(self, rows: Tensor, column: int, baseline: Tensor | None = None) -> None:
        record = self.record
        if record.columns[column].pilots == "optimize":
            start = self._search_pilots(rows, column)
        else:
            drops = self._drops(rows, column)
            start = drops.limits.controls(drops.baseline_powers()[-1] if baseline is None else baseline)
        start = self._drops(rows, column).first_controls(start)
        for name in self._carried:
            record[name][rows] = 0
        self.optimizer.start(rows, start)
        record["stage"][rows], record["earlier_iterations"][rows] = 0, record["iterations"][rows]

    def _search_pilots(self, rows: Tensor, column: int) -> Tensor:
        """From the columns of this pilot length that are already climbed. Returns the controls that go with them."""
        record, drops, starts = self.record, self._drops(rows, column), []
        for n in (n for n in record.climbed if n < column and record.columns[n].num_pilots == drops.net.num_pilots):
            pilots, greedy = record["pilots"][rows, n], record["pilots"][rows, column]
            if self.problem.distinct_pilots:
                pilots = torch.where(as_matrix(shares_in_a_cell(pilots, record.active[rows])), greedy, pilots)
            powers = record["powers"][rows, n].to(self.controls.device)
            starts.append((pilots.long().to(powers.device), drops.limits.controls(powers)))
        pilots, controls = searched_pilots(lambda some, pilots: self._drops(some, column, pilots), rows, starts)
        unclimbed = record.columns.index(Column(RULES["optimize"], "optimize", drops.net.num_pilots))
        record["pilots"][rows, column] = record["pilots"][rows, unclimbed] = pilots.cpu().short()
        self._score(rows, drops.limits.inversion, unclimbed)
        return controls

    def _reprice(self, rows: Tensor, stage: Stage) -> None:
        record, level = self.record, int(self.record["stage"][rows[0]])
        if level < len(self.stages) and self.stages[level].saves:
            drops = self._drops(rows)
            goes_on, self.controls.data[rows] = next_energy_stage(drops, stage, self.stages[level], self.controls[rows])
            if not stage.saves:  # The objective is another from here on.
                self.optimizer.start(rows, self.controls[rows])
            for name, table in drops.objective.state.items():
                record[name][rows] = table.cpu()
            record["stage"][rows[~goes_on.cpu()]] = len(self.stages)

    def _finish(self, rows: Tensor, column: int) -> None:
        record, drops = self.record, self._drops(rows)
        self._score(rows, drops.limits.powers(settled(drops, self.controls[rows])), column)
        if later := [n for n in record.climbed if n > column]:
            record["column"][rows], record["stage"][rows] = later[0], -1
        else:
            record["status"][rows] = DONE
            self._notes = {row: notes for row, notes in self._notes.items() if record["status"][row] != DONE}
            self.optimizer.keep(record["status"][self.optimizer.rows] != DONE)
