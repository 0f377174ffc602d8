"""The steps of the search for the best pilots and powers of many drops, a bounded number at a time."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import product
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
from mmimo_torch.power.search.candidates import RULES, Candidate, ruled_pilots, shares_in_a_cell
from mmimo_torch.power.search.classical import classical_powers
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import blank_memory, maximize, restarted, steepness
from mmimo_torch.power.search.outcome import result_of
from mmimo_torch.power.search.state import DONE, RUNNING, WAITING
from mmimo_torch.power.search.targets import next_energy_phase, on_target, plain_margins
from mmimo_torch.power.search.task import Subject, Task

_SAMPLING = 3  # Raise it when a release draws other blocks from the same seed, or optimises on others.
_NO_DRAWS = 1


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
        self.problem, self.policy, self.task = problem, policy, Task(problem, net, subject)
        self.plan, self.state = self.task.plan, self.task.blank_state()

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
            self._redraw(mine(RUNNING))
            # Tuning baselines has a fixed cost, so wait until a good part of the room is free.
            if 2 * (room := size - len(mine(RUNNING))) >= size and len(waiting := mine(WAITING)):
                self._admit(waiting[:room])
            if len(rows := mine(RUNNING)):
                # Drops that are further back go first: a batch in one phase is far cheaper than two small ones.
                rows = rows[state.candidate[rows] == (candidate := int(state.candidate[rows].min()))]
                rows = rows[state.phase[rows] == (phase := int(state.phase[rows].min()))]
                if phase < 0:
                    self._begin(rows, candidate)
                self._optimise(rows, candidate, max(phase, 0), watch)

    @torch.no_grad()
    def result(self) -> PowerResult:
        """If the search has not ended, each drop is scored where it stands."""
        other, task, size = copy.copy(self), self.task, self.problem.chunk_size
        other.state = state = self.state.copy()
        with self._at_work():
            other._redraw(state.where(RUNNING))
            other._rescore()
            for rows in filter(len, state.where(WAITING).split(size)):
                other._score_baselines(rows)
            for rows in filter(len, state.se[:, -1, 0, 0].isnan().nonzero()[:, 0].split(size)):
                other._score_classical(rows)
            for n in (n for n, one in enumerate(task.candidates) if one.optimised or one.pilots == "optimize"):
                unscored = (state.status != DONE) & (state.candidate <= min(m for m in task.optimised if m >= n))
                for rows in filter(len, unscored.nonzero()[:, 0].split(size)):
                    other._score(rows, n, state.powers[rows, n])
        return result_of(task, state, by_policy=self.policy is not None)

    def drops(self, rows: Tensor, candidate: int, pilots: Tensor | None = None) -> Drops:
        return self.task.drops(self.state, rows, candidate, pilots)

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        with memory_bound(self.problem.memory_gb), evaluating(self.plan.training.layer, self.plan.scoring.layer):
            yield

    def _admit(self, rows: Tensor) -> None:
        state, best = self.state, self._score_baselines(rows)
        if not self.task.optimised:
            state.status[rows] = DONE
            return
        first = self.task.optimised[0]
        if self.policy is None:
            self._begin(rows, first, best if self.task.candidates[first].pilots == "fixed" else None)
            state.status[rows] = RUNNING
        else:
            self._score(rows, first, torch.stack(self.policy(self.drops(rows, first).seen_by(self.plan.guide)), dim=1))
            state.converged[rows], state.status[rows] = 1, DONE

    def _begin(self, rows: Tensor, candidate: int, baseline: Tensor | None = None) -> None:
        state = self.state
        if self.task.candidates[candidate].pilots == "optimize":
            start = self._search_pilots(rows, candidate)
        else:
            drops = self.drops(rows, candidate)
            start = drops.limits.variables(
                self.plan.tuned_baselines(drops).powers[-1] if baseline is None else baseline
            )
        state.variables[rows] = better = self.plan.first_variables(drops := self.drops(rows, candidate), start)
        if self.problem.objective == "sum":  # Its first variables have been optimised, from several starts.
            after, before = (drops.slope(self.plan.phases[0].se, 0, variables)[0] for variables in (better, start))
            state.risen[rows] += (after - before).clamp_min(0).cpu()
        for name in state.tables.keys() & Prices._fields:
            state.tables[name][rows] = 0
        state.remember(rows, blank_memory(start))
        state.phase[rows], state.earlier_iterations[rows] = 0, state.iterations[rows]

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
        flat = (values[:, -1] - values[:, -1 - phase.window] <= phase.tolerance * scale) | (
            values[:, -1] > phase.enough
        )
        state.variables[rows] = variables
        state.remember(rows, restarted(memory, flat.to(variables.device)))
        state.phase[rows] += flat
        state.iterations[rows] += count
        first = values.nan_to_num(neginf=math.inf).amin(-1).maximum(before["values"][:, -1].cpu())
        state.risen[rows] += (values[:, -1] - first) / scale
        if number + 1 < len(self.plan.phases) and self.plan.phases[number + 1].saves and flat.any():
            self._reprice(rows[flat], candidate, number)
        powers = drops.limits.powers(state.variables[rows])
        state.powers[rows, candidate] = powers.cpu()
        if watch and not (
            self.plan.training.cost == "matrices" and phase.se.sampled
        ):  # There a look costs a third of the step.
            state.se[rows, candidate] = phase.se(drops, powers).cpu()

        converged = state.phase[rows] == len(self.plan.phases)
        done = converged | (left <= count)
        if custom:  # A kink can stop the search while the slope is still steep.
            converged &= steepness(variables, memory).cpu() <= 0.01 * scale
        if done.any():
            state.converged[rows[done]] += converged[done]
            self._finish(rows[done], candidate)

    def _reprice(self, rows: Tensor, candidate: int, number: int) -> None:
        state, (phase, following) = self.state, self.plan.phases[number : number + 2]
        variables, prices = next_energy_phase(self.drops(rows, candidate), phase, following, state.variables[rows])
        if not phase.saves:  # The objective is another from here on.
            state.feasible_variables[rows] = state.variables[rows].cpu()
            state.remember(rows, blank_memory(variables))
        state.variables[rows] = variables
        for name, table in prices._asdict().items():
            state.tables[name][rows] = table.cpu()
        state.phase[rows[prices.saving.cpu() == 0]] = len(self.plan.phases)

    def _finish(self, rows: Tensor, candidate: int) -> None:
        state, drops = self.state, self.drops(rows, candidate)
        variables, margins = state.variables[rows], None
        if self.problem.objective == "min-energy":
            variables, margins = on_target(
                drops, self.plan.scoring, variables, state.feasible_variables[rows].to(variables.device)
            )
        elif self.problem.objective == "max-min":
            variables = self.plan.levelled(drops, variables)
        self._score(rows, candidate, drops.limits.powers(variables), margins)
        state.forget(rows)
        if later := [n for n in self.task.optimised if n > candidate]:
            state.candidate[rows], state.phase[rows] = later[0], -1
        else:
            state.status[rows] = DONE

    def _search_pilots(self, rows: Tensor, candidate: int) -> Tensor:
        """From the candidates of this pilot length that are already optimised.

        Returns the variables that go with them.
        """
        task, state, drops, starts = self.task, self.state, self.drops(rows, candidate), []
        for n in (n for n in task.optimised if n < candidate and task.candidates[n].num_pilots == drops.net.num_pilots):
            pilots, greedy = state.pilots[rows, n], state.pilots[rows, candidate]
            if self.problem.distinct_pilots:
                pilots = torch.where(as_matrix(shares_in_a_cell(pilots, task.active[rows])), greedy, pilots)
            powers = state.powers[rows, n].to(drops.net.device)
            starts.append((pilots.long().to(powers.device), drops.limits.variables(powers)))
        pilots, variables = searched_pilots(self.plan, lambda some, own: self.drops(some, candidate, own), rows, starts)
        unoptimised = task.candidates.index(Candidate(RULES["optimize"], "optimize", drops.net.num_pilots))
        state.pilots[rows, candidate] = state.pilots[rows, unoptimised] = pilots.cpu().short()
        self._score(rows, unoptimised, drops.limits.inversion)
        return variables

    def _score_baselines(self, rows: Tensor) -> Tensor:
        """Score each candidate that needs no optimisation, and fill the others from those.

        Returns the best baseline's powers.
        """
        task, state, (tuned, margins) = self.task, self.state, self.plan.tuned_baselines(self.drops(rows, 0))
        ruled = cache(lambda rule, length: ruled_pilots(rule, task.net[rows], length, self.problem, rows).short())
        for n, candidate in enumerate(task.candidates):
            if candidate.own and (pilots := task.own[candidate.name].pilots) is not None:
                state.pilots[rows, n] = pilots[rows]
            elif candidate.pilots != "fixed":
                state.pilots[rows, n] = ruled(candidate.pilots.replace("optimize", "greedy"), candidate.num_pilots)
            powers = tuned[min(n, len(tuned) - 1)] if candidate.pilots == "fixed" else tuned[0]
            if candidate.own:
                self._score(rows, n, task.own[candidate.name].powers[rows])
            elif candidate.classical:
                self._score_classical(rows)
            elif candidate.optimised or candidate.pilots == "optimize":
                state.powers[rows, n], state.se[rows, n] = powers.cpu(), state.se[rows, len(tuned) - 1]
            else:
                self._score(rows, n, powers, margins.get(n))
        state.draws[rows] = self._draws()
        return tuned[-1]  # Fractional control contains the other rules.

    def _score_classical(self, rows: Tensor) -> None:
        """From the most general tuned rule, which contains the others."""
        drops, last = self.drops(rows, 0), len(self.task.candidates) - 1
        start = self.state.powers[rows, self.task.num_baselines - 1].to(drops.net.device)
        self._score(rows, last, *classical_powers(self.plan, drops, start))

    def _score(self, rows: Tensor, candidate: int, powers: Tensor, margins: Tensor | None = None) -> None:
        state, se, device = self.state, self.plan.scoring, self.state.variables.device
        state.powers[rows, candidate] = rounded_down(powers.cpu(), self.task.net.dtype).double()
        if self.task.targets is not None:
            given = plain_margins(self.drops(rows, candidate), se, powers.to(device)) if margins is None else margins
            state.margins[rows, candidate] = given.cpu()
        for n in range(
            min(candidate, self.task.num_baselines) if self.task.candidates[candidate].pilots == "fixed" else 0
        ):
            same = (state.powers[rows, n] == state.powers[rows, candidate]).flatten(1).all(-1)
            state.se[rows[same], candidate], rows = state.se[rows[same], n], rows[~same]
        if len(rows):
            state.se[rows, candidate] = se(self.drops(rows, candidate), state.powers[rows, candidate].to(device)).cpu()

    def _redraw(self, rows: Tensor) -> None:
        """Score anew the drops that began on other blocks, so that all of a drop's candidates stay paired."""
        state = self.state
        if not len(rows := rows[state.draws[rows] != self._draws()]):
            return
        if self.plan.scoring.sampled or self._in_closed_form():
            tuned, margins = self.plan.tuned_baselines(self.drops(rows, 0))
            for n, candidate in enumerate(self.task.candidates):
                if candidate.classical:
                    self._score_classical(rows)
                else:
                    self._score(rows, n, tuned[n] if n < len(tuned) else state.powers[rows, n], margins.get(n))
        last = len(self.plan.phases) - 1
        if len(beyond := rows[state.phase[rows] > last]):  # An earlier release had more phases.
            state.phase[beyond] = last
            state.remember(beyond, blank_memory(state.variables[beyond]))
        changed = self.plan.training.sampled or self.plan.scheme.bound_name != "side-information"
        if changed and len(optimising := rows[state.phase[rows] >= 0]):
            state.remember(
                optimising, restarted(state.recall(optimising), state.variables.new_ones(1, dtype=torch.bool))
            )
        state.draws[rows] = self._draws()

    def _rescore(self) -> None:
        """Earlier releases sampled some bounds that are closed forms now. A table must not mix the two scores."""
        state = self.state
        if self._in_closed_form() and len(rows := state.where(DONE)[state.draws[state.where(DONE)] != self._draws()]):
            for some, n in product(rows.split(self.problem.chunk_size), range(len(self.task.candidates))):
                if not state.se[some, n].isnan().any():
                    self._score(some, n, state.powers[some, n])

    def _in_closed_form(self) -> bool:
        return not self.plan.scoring.sampled and self.plan.scheme.bound_name != "side-information"

    def _draws(self) -> int:
        if self._in_closed_form():
            return _NO_DRAWS
        return derive_seed(capacity(self.state.variables), self.state.variables.device.type, _SAMPLING)
