"""The steps of the search for the best pilots and powers of many drops, a bounded number at a time."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.base.modes import evaluating
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.network.network import Network
from mmimo_torch.power.pilots.joint_search import searched_pilots
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.candidates import RULES, Candidate, shares_in_a_cell
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import blank_memory, maximize, restarted, steepness
from mmimo_torch.power.search.outcome import result_of
from mmimo_torch.power.search.plan import Row
from mmimo_torch.power.search.scores import classical_row, renew, score, score_baselines
from mmimo_torch.power.search.state import DONE, RUNNING, WAITING
from mmimo_torch.power.search.targets import next_phase, on_target
from mmimo_torch.power.search.task import Subject, Task
from mmimo_torch.power.with_targets import Prices


class PowerSearch:
    """A drop is admitted, which scores its baselines. It then goes through the phases of each candidate, and is scored.

    A `policy` gives powers in place of an optimisation.
    """

    def __init__(
        self,
        problem: Problem,
        net: Network,
        policy: Callable[[Network], Any] | None = None,
        subject: Subject | None = None,
    ) -> None:
        self.problem, self.policy, self.task = problem, policy, Task(problem, net, subject, policy is not None)
        self.plan, self.state = self.task.plan, self.task.blank_state()

    def drops(self, rows: Tensor, candidate: int, pilots: Tensor | None = None) -> Drops:
        return self.task.drops(self.state, rows, candidate, pilots)

    def finished(self) -> bool:
        return bool((self.state.status == DONE).all())

    def run(self) -> None:
        while not self.finished():
            self.step()

    @torch.no_grad()
    def step(self, rank: int = 0, world_size: int = 1, watch: bool = False) -> None:
        """Some iterations on this rank's drops. With `watch`, the state also shows the SE that they reached."""
        state, size = self.state, self.problem.chunk_size

        def mine(status: int) -> Tensor:
            return (rows := state.where(status))[rows % world_size == rank]

        with self._at_work():
            renew(self.task, state, mine(RUNNING))
            # Tuning baselines has a fixed cost, so wait until a good part of the room is free.
            if 2 * (room := size - len(mine(RUNNING))) >= size and len(waiting := mine(WAITING)):
                self._admit(waiting[:room])
            if len(rows := mine(RUNNING)):
                # Drops that are further back go first: a batch in one phase is far cheaper than two small ones.
                rows = rows[state.candidate[rows] == (candidate := int(state.candidate[rows].min()))]
                rows = rows[state.phase[rows] == (phase := int(state.phase[rows].min()))]
                if phase < 0:
                    self._begin(rows, candidate)
                    rows = rows[state.phase[rows] == (phase := int(state.phase[rows].min()))]
                self._optimise(rows, candidate, phase, watch)

    @torch.no_grad()
    def result(self) -> PowerResult:
        """If the search has not ended, each drop is scored where it stands."""
        task, state, size = self.task, self.state.copy(), self.problem.chunk_size
        with self._at_work():
            renew(task, state, state.where(RUNNING, DONE))
            for rows in filter(len, state.where(WAITING).split(size)):
                score_baselines(task, state, rows)
            for n in (n for n, one in enumerate(task.candidates) if one.optimised or one.pilots == "optimize"):
                unscored = (state.status != DONE) & (state.candidate <= min(m for m in task.optimised if m >= n))
                for rows in filter(len, unscored.nonzero()[:, 0].split(size)):
                    score(task, state, task.drops(state, rows, n), n, Row(state.powers[rows, n]))
        return result_of(task, state, by_policy=self.policy is not None)

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        with memory_bound(self.problem.memory_gb), evaluating(self.plan.training.layer, self.plan.scoring.layer):
            yield

    def _admit(self, rows: Tensor) -> None:
        state, best = self.state, score_baselines(self.task, self.state, rows)
        if not self.task.optimised:
            state.status[rows] = DONE
            return
        first = self.task.optimised[0]
        if self.policy is None:
            self._begin(rows, first, best if self.task.candidates[first].pilots == "fixed" else None)
            state.status[rows] = RUNNING
        else:
            drops = self.drops(rows, first)
            given = self.policy(self.task.net[rows].to(drops.net.device))
            p, payload = given if isinstance(given, tuple) else (None, given)
            powers = drops.limits.checked(None if p is None else p.double(), payload.double())
            score(self.task, state, drops, first, Row(powers))
            state.converged[rows], state.status[rows] = 1, DONE

    def _begin(self, rows: Tensor, candidate: int, rule: Tensor | None = None) -> None:
        task, plan, state, pilots = self.task, self.plan, self.state, self.task.candidates[candidate].pilots
        start = self._search_pilots(rows, candidate) if pilots == "optimize" else None
        drops = self.drops(rows, candidate)
        known = task.classical is not None and pilots == "fixed"  # The classical algorithm has run on these pilots.
        if start is None:
            powers = plan.tune(plan, drops)[task.best_rule].powers if rule is None else rule
            if plan.starts_from_classical and known:
                powers = state.powers[rows, task.classical].to(powers.device)
            elif plan.starts_from_classical:
                powers = classical_row(task, drops, powers).powers
            start = drops.limits.variables(powers)
        state.variables[rows] = better = task.kind.start(plan, drops, start)
        if better is not start:
            after, before = (drops.slope(plan.phases[0].se, 0, variables)[0] for variables in (better, start))
            state.risen[rows] += (after - before).clamp_min(0).cpu()
        for name in state.tables.keys() & Prices._fields:
            state.tables[name][rows] = 0
        state.remember(rows, blank_memory(start))
        state.phase[rows], state.earlier_iterations[rows] = 0, state.iterations[rows]
        if plan.starts_from_classical and task.targets is not None and known:
            # Where the classical algorithm has met the targets, the search can turn to the objective at once.
            sure = (state.se[rows, task.classical] - state.margins[rows, task.classical]).clamp_min(0)
            if len(rows := rows[(sure >= task.targets[rows]).flatten(1).all(-1)]):
                state.phase[rows] = first = next(n for n, phase in enumerate(plan.phases) if phase.holds_targets)
                self._reprice(rows, candidate, first - 1, feasible=True)

    def _optimise(self, rows: Tensor, candidate: int, number: int, watch: bool) -> None:
        state, drops, phase = self.state, self.drops(rows, candidate), self.plan.phases[number]
        left = self.problem.max_iterations - (state.iterations - state.earlier_iterations)[rows]
        count, slope = min(phase.iterations, max(1, int(left.min()))), partial(drops.slope, phase.se, phase.sharpness)
        before = state.recall(rows)
        variables, memory = maximize(slope, state.variables[rows], count, before)

        values, custom = memory["values"].cpu(), callable(self.problem.objective)
        if not (values[:, -1] > -math.inf).all():
            raise ValueError("The objective or its gradient is not finite at the best baseline's powers.")
        scale = values[:, -1].abs() if custom else 1.0
        flat = values[:, -1] - values[:, -1 - phase.window] <= phase.tolerance * scale
        flat |= values[:, -1] > phase.enough
        state.variables[rows] = variables
        state.remember(rows, restarted(memory, flat.to(variables.device)))
        state.phase[rows] += flat
        state.iterations[rows] += count
        first = values.nan_to_num(neginf=math.inf).amin(-1).maximum(before["values"][:, -1].cpu())
        state.risen[rows] += (values[:, -1] - first) / scale
        if number + 1 < len(self.plan.phases) and self.plan.phases[number + 1].holds_targets and flat.any():
            self._reprice(rows[flat], candidate, number)
        powers = drops.limits.powers(state.variables[rows])
        state.powers[rows, candidate] = powers.cpu()
        if watch and not (phase.se.costly and phase.se.sampled):  # There a look would cost a third of the step.
            state.se[rows, candidate] = phase.se(drops, powers).cpu()

        converged = state.phase[rows] == len(self.plan.phases)
        done = converged | (left <= count)
        if custom and self.task.targets is None:  # A kink can stop the search while the slope is still steep.
            converged &= steepness(variables, memory).cpu() <= 0.01 * scale
        if done.any():
            state.converged[rows[done]] += converged[done]
            self._finish(rows[done], candidate)

    def _reprice(self, rows: Tensor, candidate: int, number: int, feasible: bool = False) -> None:
        state, (phase, following) = self.state, self.plan.phases[number : number + 2]
        variables, prices = next_phase(self.drops(rows, candidate), phase, following, state.variables[rows], feasible)
        if not phase.holds_targets:  # The objective is another from here on.
            state.feasible_variables[rows] = state.variables[rows].cpu()
            state.remember(rows, blank_memory(variables))
        state.variables[rows] = variables
        for name, table in prices._asdict().items():
            state.tables[name][rows] = table.cpu()
        state.phase[rows[prices.saving.cpu() == 0]] = len(self.plan.phases)

    def _finish(self, rows: Tensor, candidate: int) -> None:
        state, drops = self.state, self.drops(rows, candidate)
        variables, margins = state.variables[rows], None
        if self.task.targets is not None:
            feasible = state.feasible_variables[rows].to(variables.device)
            variables, margins = on_target(drops, self.plan.cheapest, self.plan.scoring, variables, feasible)
        powers = self.task.kind.finish(self.plan, drops, drops.limits.powers(variables))
        score(self.task, state, drops, candidate, Row(powers, margins))
        state.forget(rows)
        if later := [n for n in self.task.optimised if n > candidate]:
            state.candidate[rows], state.phase[rows] = later[0], -1
        else:
            state.status[rows] = DONE

    def _search_pilots(self, rows: Tensor, candidate: int) -> Tensor | None:
        """From the candidates of this pilot length that are already optimised.

        Returns the variables that go with them, if the powers were searched too.
        """
        task, state, drops, starts = self.task, self.state, self.drops(rows, candidate), []
        for n in (n for n in task.optimised if n < candidate and task.candidates[n].num_pilots == drops.net.num_pilots):
            pilots, greedy = state.pilots[rows, n], state.pilots[rows, candidate]
            if self.problem.distinct_pilots:
                pilots = torch.where(as_matrix(shares_in_a_cell(pilots, task.active[rows])), greedy, pilots)
            powers = state.powers[rows, n].to(drops.net.device)
            starts.append((pilots.long().to(powers.device), self.drops(rows, n).limits.variables(powers)))
        pilots, variables = searched_pilots(task, lambda some, own: self.drops(some, candidate, own), rows, starts)
        unoptimised = task.candidates.index(Candidate(RULES["optimize"], "optimize", drops.net.num_pilots))
        state.pilots[rows, candidate] = state.pilots[rows, unoptimised] = pilots.cpu().short()
        score(task, state, drops := self.drops(rows, unoptimised), unoptimised, Row(drops.limits.first_rule))
        return variables
