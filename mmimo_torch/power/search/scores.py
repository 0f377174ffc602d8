"""Scoring the candidates of a search, all on the same blocks, into its state's tables of powers and SE."""

from functools import cache

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import capacity
from mmimo_torch.base.random import derive_seed
from mmimo_torch.power.limits import rounded_down
from mmimo_torch.power.search.candidates import ruled_pilots
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.lbfgs import restarted
from mmimo_torch.power.search.plan import Row
from mmimo_torch.power.search.state import DONE, EDITION, RUNNING, SearchState
from mmimo_torch.power.search.targets import with_plain_margins
from mmimo_torch.power.search.task import Task


def score(task: Task, state: SearchState, drops: Drops, candidate: int, row: Row) -> None:
    se, rows, margins = task.plan.scoring, drops.rows, row.margins
    state.powers[rows, candidate] = rounded_down(row.powers.cpu(), task.net.dtype).double()
    powers = state.powers[rows, candidate].to(drops.net.device)
    if task.targets is not None and margins is None:
        rates, margins = with_plain_margins(drops, se, powers)
    else:
        rates = drops.at(se, powers)
    state.se[rows, candidate] = rates.cpu()
    if margins is not None:
        state.margins[rows, candidate] = margins.cpu()


def score_baselines(task: Task, state: SearchState, rows: Tensor) -> Tensor:
    """Score each candidate that needs no optimisation, and fill the others from those.

    Returns the powers of the last rule.
    """
    best_rule = _score_rivals(task, state, rows)
    ruled = cache(lambda rule, length: ruled_pilots(rule, task.net[rows], length, task.problem, rows).short())
    for n, candidate in list(enumerate(task.candidates))[task.best_rule + 1 :]:
        if candidate.own and (pilots := task.own[candidate.name].pilots) is not None:
            state.pilots[rows, n] = pilots[rows]
        elif candidate.pilots != "fixed":
            state.pilots[rows, n] = ruled(candidate.pilots.replace("optimize", "greedy"), candidate.num_pilots)
        if n == task.classical:
            continue
        drops = task.drops(state, rows, n)
        powers = best_rule if candidate.pilots in ("fixed", "own") else drops.limits.first_rule
        if candidate.optimised or candidate.pilots == "optimize":
            state.powers[rows, n], state.se[rows, n] = powers.cpu(), state.se[rows, task.best_rule]
        else:
            score(task, state, drops, n, Row(task.own[candidate.name].powers[rows] if candidate.own else powers))
    state.draws[rows] = _draws(task, state)
    return best_rule


def classical_row(task: Task, drops: Drops, start: Tensor) -> Row:
    row = task.kind.classical(task.plan, drops, start)
    if not row.converged:
        checks.warn(f"The baseline {task.kind.rival!r} did not converge. Raise max_iterations.", RuntimeWarning)
    return row


def _score_rivals(task: Task, state: SearchState, rows: Tensor) -> Tensor:
    """The rules, and the classical algorithm from the last of them, whose powers it returns."""
    rules = task.plan.tune(task.plan, drops := task.drops(state, rows, 0))
    for n, row in enumerate(rules):
        score(task, state, drops, n, row)
    if task.classical is not None:
        score(task, state, drops, task.classical, classical_row(task, drops, rules[task.best_rule].powers))
    state.edition[rows] = EDITION
    return rules[task.best_rule].powers


def renew(task: Task, state: SearchState, rows: Tensor) -> None:
    """Bring up to date the drops that an earlier release began, or that began on other blocks.

    Their rivals are then today's, and all of a drop's candidates are scored alike.
    """
    outdated = state.edition[rows] != EDITION
    stale = outdated | (state.draws[rows] != _draws(task, state)) & (state.status[rows] != DONE)
    old, rows = rows[outdated], rows[stale]
    if not len(rows):
        return
    running = rows[state.status[rows] == RUNNING]
    for some in rows.split(task.problem.chunk_size):
        _score_rivals(task, state, some)
        # A sampled score of a drop that is done stays, since its margins were found on those blocks.
        if len(some := some[(state.status[some] == RUNNING) | (not task.plan.scoring.sampled)]):
            for n in (n for n in range(task.best_rule + 1, len(task.candidates)) if n != task.classical):
                score(task, state, task.drops(state, some, n), n, Row(state.powers[some, n]))
    if len(optimising := running[state.phase[running] >= 0]):
        anew = state.variables.new_ones(1, dtype=torch.bool)
        state.remember(optimising, restarted(state.recall(optimising), anew))
    # An earlier release had other phases.
    state.phase[running] = state.phase[running].clamp_max(len(task.plan.phases) - 1)
    if task.targets is not None:
        state.phase[running[torch.isin(running, old)]] = -1
    state.draws[rows] = _draws(task, state)


def _draws(task: Task, state: SearchState) -> int:
    sampled = task.plan.scoring.sampled or task.plan.training.sampled
    return derive_seed(capacity(state.variables), state.variables.device.type) if sampled else 0
