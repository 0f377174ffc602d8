"""Scoring the candidates of a search, all on the same blocks."""

from functools import cache

import torch
from torch import Tensor

from mmimo_torch.base.chunks import capacity
from mmimo_torch.base.random import derive_seed
from mmimo_torch.power.limits import rounded_down
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.candidates import ruled_pilots
from mmimo_torch.power.search.classical import classical_powers
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import restarted
from mmimo_torch.power.search.phases import Plan
from mmimo_torch.power.search.state import DONE, EDITION, RUNNING, SearchState
from mmimo_torch.power.search.targets import with_plain_margins
from mmimo_torch.power.search.task import Task


class Scores:
    """The part of `PowerSearch` that fills the state's tables of powers and SE."""

    problem: Problem
    task: Task
    plan: Plan
    state: SearchState

    def drops(self, rows: Tensor, candidate: int, pilots: Tensor | None = None) -> Drops:
        return self.task.drops(self.state, rows, candidate, pilots)

    def _score_baselines(self, rows: Tensor) -> Tensor:
        """Score each candidate that needs no optimisation, and fill the others from those.

        Returns the powers that an optimisation starts from.
        """
        task, state, tuned = self.task, self.state, self._score_rivals(rows)
        ruled = cache(lambda rule, length: ruled_pilots(rule, task.net[rows], length, self.problem, rows).short())
        for n, candidate in list(enumerate(task.candidates))[len(tuned) :]:
            if candidate.own and (pilots := task.own[candidate.name].pilots) is not None:
                state.pilots[rows, n] = pilots[rows]
            elif candidate.pilots != "fixed":
                state.pilots[rows, n] = ruled(candidate.pilots.replace("optimize", "greedy"), candidate.num_pilots)
            powers = tuned[-1] if candidate.pilots in ("fixed", "own") else self.plan.first_rule(self.drops(rows, n))
            if candidate.own:
                self._score(self.drops(rows, n), n, task.own[candidate.name].powers[rows])
            elif candidate.optimised or candidate.pilots == "optimize":
                state.powers[rows, n], state.se[rows, n] = powers.cpu(), state.se[rows, len(tuned) - 1]
            elif not candidate.classical:
                self._score(self.drops(rows, n), n, powers)
        state.draws[rows] = self._draws()
        return state.powers[rows, -1].to(tuned.device) if self.plan.starts_from_classical else tuned[-1]

    def _score_rivals(self, rows: Tensor) -> Tensor:
        """The rules, whose powers it returns, and the classical algorithm from the last, which contains the others."""
        tuned, margins = self.plan.tuned_baselines(drops := self.drops(rows, 0))
        for n, powers in enumerate(tuned):
            self._score(drops, n, powers, margins.get(n))
        if self.task.candidates[-1].classical:
            self._score(drops, len(self.task.candidates) - 1, *classical_powers(self.plan, drops, tuned[-1]))
        self.state.edition[rows] = EDITION
        return tuned

    def _score(self, drops: Drops, candidate: int, powers: Tensor, margins: Tensor | None = None) -> None:
        state, se, rows = self.state, self.plan.scoring, drops.rows
        state.powers[rows, candidate] = rounded_down(powers.cpu(), self.task.net.dtype).double()
        powers = state.powers[rows, candidate].to(drops.net.device)
        if self.task.targets is not None and margins is None:
            rates, margins = with_plain_margins(drops, se, powers)
        else:
            rates = drops.at(se, powers)
        state.se[rows, candidate] = rates.cpu()
        if margins is not None:
            state.margins[rows, candidate] = margins.cpu()

    def _renew(self, rows: Tensor) -> None:
        """Bring up to date the drops that an earlier release began, or that began on other blocks.

        Their rivals are then today's, and all of a drop's candidates are scored alike.
        """
        state, plan = self.state, self.plan
        outdated, redrawn = (
            state.edition[rows] != EDITION,
            (state.draws[rows] != self._draws()) & (state.status[rows] != DONE),
        )
        if not len(rows := rows[outdated | redrawn]):
            return
        running, old = rows[state.status[rows] == RUNNING], rows[outdated[outdated | redrawn]]
        for some in rows.split(self.problem.chunk_size):
            self._score_rivals(some)
            # A sampled score of a drop that is done stays, since its margins were found on those blocks.
            if len(some := some[(state.status[some] == RUNNING) | (not plan.scoring.sampled)]):
                for n, candidate in enumerate(self.task.candidates):
                    if n >= self.task.num_baselines and not candidate.classical:
                        self._score(self.drops(some, n), n, state.powers[some, n])
        if len(optimising := running[state.phase[running] >= 0]):
            anew = state.variables.new_ones(1, dtype=torch.bool)
            state.remember(optimising, restarted(state.recall(optimising), anew))
        # An earlier release had other phases.
        state.phase[running] = state.phase[running].clamp_max(len(plan.phases) - 1)
        if self.task.targets is not None:
            state.phase[running[torch.isin(running, old)]] = -1
        state.draws[rows] = self._draws()

    def _draws(self) -> int:
        if not (self.plan.scoring.sampled or self.plan.training.sampled):
            return 0
        return derive_seed(capacity(self.state.variables), self.state.variables.device.type)
