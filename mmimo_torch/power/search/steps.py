"""The steps of the search for the best pilots and powers of many drops, a bounded number at a time."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.chunks import capacity, memory_bound
from mmimo_torch.base.modes import evaluating
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.network.network import Network
from mmimo_torch.power.budget import rounded_down
from mmimo_torch.power.min_energy import Prices
from mmimo_torch.power.pilots.joint_search import searched_pilots
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import blank_memory, climb, restarted, steepness
from mmimo_torch.power.search.outcome import result_of
from mmimo_torch.power.search.schemes import RULES, Scheme, ruled_pilots, shares_in_a_cell
from mmimo_torch.power.search.state import DONE, RUNNING, WAITING
from mmimo_torch.power.search.targets import next_energy_phase, on_target, plain_margins
from mmimo_torch.power.search.task import Task


class PowerSearch:
    """A drop is admitted, which scores its baselines. It then climbs the phases of each scheme, and is scored.

    A `policy` gives powers in place of a climb.
    """

    def __init__(self, problem: Problem, net: Network, policy: Callable[[Network], Any] | None = None) -> None:
        self.problem, self.policy, self.task = problem, policy, Task(problem, net)
        self.plan, self.state = self.task.plan, self.task.blank_state()

    def finished(self) -> bool:
        return bool((self.state.status == DONE).all())

    def run(self) -> None:
        while not self.finished():
            self.step()

    @torch.no_grad()
    def step(self, rank: int = 0, world_size: int = 1, watch: bool = False) -> None:
        """Some iterations on this rank's drops. With `watch`, the state also shows the SE that they climbed to."""
        state, size = self.state, self.problem.chunk_size

        def mine(status: int) -> Tensor:
            return (rows := state.where(status))[rows % world_size == rank]

        with self._at_work():
            self._redraw(mine(RUNNING))
            # Tuning baselines has a fixed cost, so wait until a good part of the room is free.
            if 2 * (room := size - len(mine(RUNNING))) >= size and len(waiting := mine(WAITING)):
                self._admit(waiting[:room])
            if len(rows := mine(RUNNING)):
                # Drops that are further back go first: a batch in one phase is far cheaper than two small ones.
                rows = rows[state.scheme[rows] == (scheme := int(state.scheme[rows].min()))]
                rows = rows[state.phase[rows] == (phase := int(state.phase[rows].min()))]
                if phase < 0:
                    self._begin(rows, scheme)
                self._climb(rows, scheme, max(phase, 0), watch)

    @torch.no_grad()
    def result(self) -> PowerResult:
        """If the search has not ended, each drop is scored where it stands."""
        other, task, size = copy.copy(self), self.task, self.problem.chunk_size
        other.state = state = self.state.copy()
        with self._at_work():
            other._redraw(state.where(RUNNING))
            for rows in filter(len, state.where(WAITING).split(size)):
                other._score_baselines(rows)
            for n in (n for n, scheme in enumerate(task.schemes) if scheme.climbed or scheme.pilots == "optimize"):
                unscored = (state.status != DONE) & (state.scheme <= min(m for m in task.climbed if m >= n))
                for rows in filter(len, unscored.nonzero()[:, 0].split(size)):
                    other._score(rows, n, state.powers[rows, n])
        return result_of(task, state, by_policy=self.policy is not None)

    def drops(self, rows: Tensor, scheme: int, pilots: Tensor | None = None) -> Drops:
        return self.task.drops(self.state, rows, scheme, pilots)

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        with memory_bound(self.problem.memory_gb), evaluating(self.plan.training.layer, self.plan.scoring.layer):
            yield

    def _admit(self, rows: Tensor) -> None:
        state, best, first = self.state, self._score_baselines(rows), self.task.climbed[0]
        if self.policy is None:
            self._begin(rows, first, best if self.task.schemes[first].pilots == "fixed" else None)
            state.status[rows] = RUNNING
        else:
            self._score(
                rows, first, torch.stack(self.policy(self.drops(rows, first).seen_by(self.plan.equivalent)), dim=1)
            )
            state.converged[rows], state.status[rows] = 1, DONE

    def _begin(self, rows: Tensor, scheme: int, baseline: Tensor | None = None) -> None:
        state = self.state
        if self.task.schemes[scheme].pilots == "optimize":
            start = self._search_pilots(rows, scheme)
        else:
            drops = self.drops(rows, scheme)
            start = drops.limits.controls(self.plan.tuned_baselines(drops).powers[-1] if baseline is None else baseline)
        state.controls[rows] = better = self.plan.first_controls(drops := self.drops(rows, scheme), start)
        if self.problem.objective == "sum":  # Its first controls have been climbed, from several starts.
            after, before = (drops.slope(self.plan.phases[0].se, 0, controls)[0] for controls in (better, start))
            state.climbed[rows] += (after - before).clamp_min(0).cpu()
        for name in state.tables.keys() & Prices._fields:
            state.tables[name][rows] = 0
        state.remember(rows, blank_memory(start))
        state.phase[rows], state.earlier_iterations[rows] = 0, state.iterations[rows]

    def _climb(self, rows: Tensor, scheme: int, number: int, watch: bool) -> None:
        state, drops, phase = self.state, self.drops(rows, scheme), self.plan.phases[number]
        left = self.problem.max_iterations - (state.iterations - state.earlier_iterations)[rows]
        count, slope = min(phase.iterations, max(1, int(left.min()))), partial(drops.slope, phase.se, phase.sharpness)
        before = state.recall(rows)
        controls, memory = climb(slope, state.controls[rows], count, before)

        values, custom = memory["values"].cpu(), callable(self.problem.objective)
        if not (values[:, -1] > -math.inf).all():
            raise ValueError("The objective or its gradient is not finite at the best baseline's powers.")
        scale = values[:, -1].abs() if custom else 1.0
        flat = (values[:, -1] - values[:, -1 - phase.window] <= phase.tolerance * scale) | (
            values[:, -1] > phase.enough
        )
        state.controls[rows] = controls
        state.remember(rows, restarted(memory, flat.to(controls.device)))
        state.phase[rows] += flat
        state.iterations[rows] += count
        first = values.nan_to_num(neginf=math.inf).amin(-1).maximum(before["values"][:, -1].cpu())
        state.climbed[rows] += (values[:, -1] - first) / scale
        if number + 1 < len(self.plan.phases) and self.plan.phases[number + 1].saves and flat.any():
            self._reprice(rows[flat], scheme, number)
        powers = drops.limits.powers(state.controls[rows])
        state.powers[rows, scheme] = powers.cpu()
        if watch and not (self.plan.cost == "heavy" and phase.se.sampled):  # There a look costs a third of the step.
            state.se[rows, scheme] = phase.se(drops, powers).cpu()

        converged = state.phase[rows] == len(self.plan.phases)
        done = converged | (left <= count)
        if custom:  # A kink can stop the search while the slope is still steep.
            converged &= steepness(controls, memory).cpu() <= 0.01 * scale
        if done.any():
            state.converged[rows[done]] += converged[done]
            self._finish(rows[done], scheme)

    def _reprice(self, rows: Tensor, scheme: int, number: int) -> None:
        state, (phase, following) = self.state, self.plan.phases[number : number + 2]
        controls, prices = next_energy_phase(self.drops(rows, scheme), phase, following, state.controls[rows])
        if not phase.saves:  # The objective is another from here on.
            state.feasible_controls[rows] = state.controls[rows].cpu()
            state.remember(rows, blank_memory(controls))
        state.controls[rows] = controls
        for name, table in prices._asdict().items():
            state.tables[name][rows] = table.cpu()
        state.phase[rows[prices.saving.cpu() == 0]] = len(self.plan.phases)

    def _finish(self, rows: Tensor, scheme: int) -> None:
        state, drops = self.state, self.drops(rows, scheme)
        controls, margins = state.controls[rows], None
        if self.problem.objective == "min-energy":
            controls, margins = on_target(
                drops, self.plan.scoring, controls, state.feasible_controls[rows].to(controls.device)
            )
        elif self.problem.objective == "max-min":
            controls = self.plan.levelled(drops, controls)
        self._score(rows, scheme, drops.limits.powers(controls), margins)
        state.forget(rows)
        if later := [n for n in self.task.climbed if n > scheme]:
            state.scheme[rows], state.phase[rows] = later[0], -1
        else:
            state.status[rows] = DONE

    def _search_pilots(self, rows: Tensor, scheme: int) -> Tensor:
        """From the schemes of this pilot length that are already climbed. Returns the controls that go with them."""
        task, state, drops, starts = self.task, self.state, self.drops(rows, scheme), []
        for n in (n for n in task.climbed if n < scheme and task.schemes[n].num_pilots == drops.net.num_pilots):
            pilots, greedy = state.pilots[rows, n], state.pilots[rows, scheme]
            if self.problem.distinct_pilots:
                pilots = torch.where(as_matrix(shares_in_a_cell(pilots, task.active[rows])), greedy, pilots)
            powers = state.powers[rows, n].to(drops.net.device)
            starts.append((pilots.long().to(powers.device), drops.limits.controls(powers)))
        pilots, controls = searched_pilots(self.plan, lambda some, own: self.drops(some, scheme, own), rows, starts)
        unclimbed = task.schemes.index(Scheme(RULES["optimize"], "optimize", drops.net.num_pilots))
        state.pilots[rows, scheme] = state.pilots[rows, unclimbed] = pilots.cpu().short()
        self._score(rows, unclimbed, drops.limits.inversion)
        return controls

    def _score_baselines(self, rows: Tensor) -> Tensor:
        """Score each scheme that needs no climb, and fill the others from those. Returns the best baseline's powers."""
        task, state, (tuned, margins) = self.task, self.state, self.plan.tuned_baselines(self.drops(rows, 0))
        ruled = cache(lambda rule, length: ruled_pilots(rule, task.net[rows], length, self.problem, rows).short())
        for n, scheme in enumerate(task.schemes):
            if scheme.pilots != "fixed":
                state.pilots[rows, n] = ruled(scheme.pilots.replace("optimize", "greedy"), scheme.num_pilots)
            powers = tuned[min(n, len(tuned) - 1)] if scheme.pilots == "fixed" else tuned[0]
            if scheme.own:
                self._score(rows, n, task.own[scheme.name][rows])
            elif scheme.climbed or scheme.pilots == "optimize":
                state.powers[rows, n], state.se[rows, n] = powers.cpu(), state.se[rows, len(tuned) - 1]
            else:
                self._score(rows, n, powers, margins.get(n))
        state.draws[rows] = self._draws()
        return tuned[-1]  # Fractional control contains the other rules.

    def _score(self, rows: Tensor, scheme: int, powers: Tensor, margins: Tensor | None = None) -> None:
        state, se, device = self.state, self.plan.scoring, self.state.controls.device
        state.powers[rows, scheme] = rounded_down(powers.cpu(), self.task.net.dtype).double()
        if self.task.targets is not None:
            given = plain_margins(self.drops(rows, scheme), se, powers.to(device)) if margins is None else margins
            state.margins[rows, scheme] = given.cpu()
        for n in range(min(scheme, self.task.num_baselines) if self.task.schemes[scheme].pilots == "fixed" else 0):
            same = (state.powers[rows, n] == state.powers[rows, scheme]).flatten(1).all(-1)
            state.se[rows[same], scheme], rows = state.se[rows[same], n], rows[~same]
        if len(rows):
            state.se[rows, scheme] = se(self.drops(rows, scheme), state.powers[rows, scheme].to(device)).cpu()

    def _redraw(self, rows: Tensor) -> None:
        """Score anew the drops that began on other blocks, so that all of a drop's schemes stay paired."""
        state = self.state
        if not len(rows := rows[state.draws[rows] != self._draws()]):
            return
        if self.plan.scoring.sampled:
            tuned, margins = self.plan.tuned_baselines(self.drops(rows, 0))
            for n in range(len(self.task.schemes)):
                self._score(rows, n, tuned[n] if n < len(tuned) else state.powers[rows, n], margins.get(n))
        if self.plan.training.sampled and len(climbing := rows[state.phase[rows] >= 0]):
            state.remember(climbing, restarted(state.recall(climbing), state.controls.new_ones(1, dtype=torch.bool)))
        state.draws[rows] = self._draws()

    def _draws(self) -> int:
        return derive_seed(capacity(self.state.controls), self.state.controls.device.type)
