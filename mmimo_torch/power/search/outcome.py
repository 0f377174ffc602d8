"""From the state of a search to its allocations and its result."""

import math
from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.efficiency.deterministic import DeterministicSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.sampling_layer import SampledSE
from mmimo_torch.fast.choice import has_control_variate
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, with_pilots
from mmimo_torch.power.allocation import About, Allocation, metrics
from mmimo_torch.power.limits import by_user
from mmimo_torch.power.objectives.energy_efficiency import EnergyEfficiency
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.se_choice import describe, is_ours
from mmimo_torch.power.search.candidates import shares_in_a_cell
from mmimo_torch.power.search.state import DONE, RUNNING, SearchState
from mmimo_torch.power.search.task import Task
from mmimo_torch.power.with_targets import WithTargets


def allocation(task: Task, state: SearchState, candidate: int | Tensor, rows: Tensor) -> Allocation:
    """In float64 on the CPU. A tensor names a candidate for each drop."""
    powers, se, net = state.powers[rows, candidate], state.se[rows, candidate], _network(task, state, rows, candidate)
    there = se.to(net.device), powers.to(net.device)
    figures = metrics(net, task.active[rows], *by_user(powers), se)
    if task.problem.consumption is not None:
        downlink = task.problem.direction == "downlink"
        efficiency = EnergyEfficiency(net, net.active, consumption=task.problem.consumption, downlink=downlink)
        figures["bits_per_joule"] = efficiency.value(*there).cpu()
    value = task.objective(state, rows, net).value(*there).cpu()
    return Allocation(*task.apart(powers), se, value, figures, net)


def standing(task: Task, state: SearchState, rows: Tensor) -> Allocation:
    """The candidate that each of these drops has come to."""
    if not task.optimised:
        return allocation(task, state, task.subject_number, rows)
    candidate, optimised = state.candidate[rows], torch.tensor([0, *task.optimised], device="cpu")
    before = optimised[torch.searchsorted(optimised, candidate) - 1]
    return allocation(task, state, torch.where(state.phase[rows] < 0, before, candidate), rows)


def watched(state: SearchState) -> Tensor:
    """Large runs are watched by their first drops, so that a step does not grow slower as they go."""
    return state.where(RUNNING, DONE)[:256]


def result_of(task: Task, state: SearchState, by_policy: bool) -> PowerResult:
    """For a state whose candidates are all scored."""
    rows, candidates, base = torch.arange(len(task.net), device="cpu"), task.candidates, task.net.serving

    def shaped(tensor: Tensor) -> Tensor:
        tensor = tensor.to(task.net.dtype) if tensor.is_floating_point() else tensor
        return tensor.reshape((*task.whole.batch_shape, *tensor.shape[1:])).to(task.net.device)

    def of_candidate(candidate: int | Tensor) -> Allocation:
        flat = allocation(task, state, candidate, rows)
        p, tau, se, value = map(shaped, (flat.pilot_power, flat.payload_power, flat.se, flat.objective))
        net = with_pilots(task.whole, shaped(state.pilots[rows, candidate].long()), flat.network.num_pilots)
        if (serving := flat.network.serving) is not None and not checks.holds(serving == cast(Tensor, base)):
            own = isinstance(candidate, int) and candidates[candidate].own
            serving = shaped(serving.expand(len(rows), -1, -1))
            net = net._with(serving=serving, clusters_by_rule=net.clusters_by_rule and not own)
        figures = {name: shaped(figure) for name, figure in flat.metrics.items()}
        if task.targets is not None:
            figures["target_share"] = shaped(share(candidate).clamp_max(1))
        return Allocation(p, tau, se, value, figures, net)

    def share(candidate: int | Tensor) -> Tensor:
        objective = cast(WithTargets, task.objective(state, rows, task.plan.gains))
        return objective.share(_sure_se(task, state, rows, candidate))

    shown, kept = list(range(task.best_rule + 1)), torch.zeros_like(rows, dtype=torch.bool)
    others, winners, length = list(range(task.best_rule + 1, len(candidates))), {}, task.net.num_pilots
    named: dict[str, int | Tensor] = {}
    if task.optimised:
        signed_values = torch.stack([_signed_value(task, state, rows, n) for n in range(len(candidates))], dim=1)
        lengths = task.problem.pilot_lengths or [length]
        asked = {length: max(n for n in task.optimised if candidates[n].num_pilots == length) for length in lengths}
        winners = {length: _winners(task, state, signed_values, n, not by_policy) for length, n in asked.items()}
        length = max(lengths, key=lambda length: float(signed_values[rows, winners[length]].mean()))
        named["policy" if by_policy else "optimised"], kept = winners[length], winners[length] != asked[length]
    others = [n for n in others if not task.optimised or n != asked[length]]
    others = [n for n in others if candidates[n].pilots in ("fixed", "own") or candidates[n].num_pilots == length]
    shown += sorted(others, key=lambda n: n != task.classical)
    subject = task.subject.name if task.subject else next(iter(named))
    beside = tuple(name for name in (*task.own, *named) if name != subject)
    named = {candidates[n].name: n for n in shown} | named
    chosen, unmet, problem = named.pop(subject), None, task.problem
    if task.targets is not None:
        unmet = shaped((_sure_se(task, state, rows, chosen).clamp_min(0).cpu() < task.targets) & task.active)
    found, consumption = of_candidate(chosen), str(problem.consumption or "")
    return PowerResult(
        **vars(found),
        baselines={name: of_candidate(candidate) for name, candidate in named.items()},
        converged=shaped(state.converged == len(task.optimised)),
        iterations=shaped(state.iterations.clone()),
        kept_baseline=shaped(kept & (task.subject is None)),
        by_pilot_length={n: shaped(allocation(task, state, winner, rows).objective) for n, winner in winners.items()},
        target_share=found.metrics.get("target_share"),
        unmet=unmet,
        _about=About(subject, task.kind.name, problem.weights is not None, _scoring(task), beside, consumption),
    )


def _network(task: Task, state: SearchState, rows: Tensor, candidate: int | Tensor) -> Network:
    """The gains of these drops, with the pilots and the clusters of each one's candidate."""
    if isinstance(candidate, int):
        return task.network(state, rows, candidate)
    net = task.network(state, rows, int(candidate[0]), state.pilots[rows, candidate].long())
    for number in candidate.unique().tolist() if is_cell_free(net) else ():
        chosen, theirs = as_matrix(candidate == number).to(net.device), task.network(state, rows, number).serving
        net = net._with(serving=torch.where(chosen, cast(Tensor, theirs), cast(Tensor, net.serving)))
    return net


def _signed_value(task: Task, state: SearchState, rows: Tensor, candidate: int) -> Tensor:
    net = task.network(state, rows, candidate)
    se, powers = _sure_se(task, state, rows, candidate), state.powers[:, candidate].to(net.device)
    return task.objective(state, rows, net).signed_value(se, powers).cpu()


def _sure_se(task: Task, state: SearchState, rows: Tensor, candidate: int | Tensor) -> Tensor:
    """Less any margins for the sampling error."""
    margins = 0 if task.targets is None else state.margins[rows, candidate]
    return (state.se[rows, candidate] - margins).to(task.net.device)


def _scoring(task: Task) -> str:
    """For the caption: how the SE was found, and by which bound."""
    layer, problem = task.plan.scoring.layer, task.problem
    if not is_ours(layer):
        return getattr(layer, "_scored_on", "the SE that was given")
    if isinstance(layer, SampledSE) and task.plan.scoring.sampled:
        true = isinstance(getattr(layer, "channel", None), Tensor)
        method = f"{layer.num_blocks} {'unseen channel samples' if true else 'fresh Monte Carlo blocks'}"
        method += " behind the hardware" * (isinstance(layer, EmpiricalSE) and not layer._ideal)
        method += " with a control variate" * has_control_variate(layer, task.net)
    elif isinstance(layer, DeterministicSE) or getattr(layer, "deterministic", False):
        method = "the deterministic equivalent"
    else:
        method = "the exact closed form" if getattr(layer, "bound", None) else "the exact SE"
        method += " (so the count of blocks played no part)" * (problem.scoring_blocks is not None)
    return f"{method}, {describe(layer)}"


def _winners(task: Task, state: SearchState, signed_values: Tensor, asked: int, keep_better: bool) -> Tensor:
    """For each drop, the best candidate among those with the kind of pilots that was asked for."""
    wanted = task.candidates[asked]
    fits = [
        one.num_pilots == wanted.num_pilots and wanted.pilots in ("optimize", one.pilots) and not one.own
        for one in task.candidates
    ]
    allowed = torch.tensor(fits, device="cpu").expand_as(signed_values) & keep_better
    if task.problem.distinct_pilots:
        allowed = allowed & ~shares_in_a_cell(state.pilots, task.active.unsqueeze(1))
    best, candidate = signed_values.masked_fill(~allowed, -math.inf).max(-1)
    return torch.where(signed_values[:, asked] >= best, asked, candidate)
