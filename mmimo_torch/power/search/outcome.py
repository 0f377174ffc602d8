"""From the state of a search to its allocations and its result."""

import math
from typing import cast

import torch
from torch import Tensor

from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.sampling_layer import SampledSE
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import with_pilots
from mmimo_torch.power.min_energy import MinEnergy
from mmimo_torch.power.objectives import metrics
from mmimo_torch.power.result import About, Allocation, PowerResult
from mmimo_torch.power.search.schemes import shares_in_a_cell
from mmimo_torch.power.search.state import DONE, RUNNING, SearchState
from mmimo_torch.power.search.task import Task


def allocation(task: Task, state: SearchState, scheme: int | Tensor, rows: Tensor) -> Allocation:
    """In float64 on the CPU. A tensor names a scheme for each drop."""
    powers, se = state.powers[rows, scheme], state.se[rows, scheme]
    net = _of_length(task, scheme if isinstance(scheme, int) else int(scheme[0]))
    value = task.objective(state, rows, net).value(se.to(net.device), powers.to(net.device)).cpu()
    p, tau = powers.unbind(1)
    return Allocation(p, tau, se, value, metrics(net, task.active[rows], p, tau, se), net)


def standing(task: Task, state: SearchState, rows: Tensor) -> Allocation:
    """The scheme that each of these drops has come to."""
    scheme, climbed = state.scheme[rows], torch.tensor([0, *task.climbed], device="cpu")
    before = climbed[torch.searchsorted(climbed, scheme) - 1]
    return allocation(task, state, torch.where(state.phase[rows] < 0, before, scheme), rows)


def watched(state: SearchState) -> Tensor:
    """Large runs are watched by their first drops, so that a step does not grow slower as they go."""
    return state.where(RUNNING, DONE)[:256]


def distinct_baselines(task: Task, state: SearchState, rows: Tensor) -> list[int]:
    """The tuned baselines that equal no plainer one."""
    powers, order = state.powers[rows], sorted(range(task.num_baselines), key=lambda n: "best" in task.schemes[n].name)
    return sorted(
        n
        for rank, n in enumerate(order)
        if not any(torch.allclose(powers[:, n], powers[:, m], rtol=1e-6, atol=0) for m in order[:rank])
    )


def result_of(task: Task, state: SearchState, by_policy: bool) -> PowerResult:
    """For a state whose schemes are all scored."""
    rows, schemes = torch.arange(len(task.net), device="cpu"), task.schemes

    def shaped(tensor: Tensor) -> Tensor:
        tensor = tensor.to(task.net.dtype) if tensor.is_floating_point() else tensor
        return tensor.reshape((*task.whole.batch_shape, *tensor.shape[1:])).to(task.net.device)

    def of_scheme(scheme: int | Tensor) -> Allocation:
        flat = allocation(task, state, scheme, rows)
        p, tau, se, value = map(shaped, (flat.pilot_power, flat.payload_power, flat.se, flat.objective))
        net = with_pilots(task.whole, shaped(state.pilots[rows, scheme].long()), flat.network.num_pilots)
        figures = {name: shaped(figure) for name, figure in flat.metrics.items()}
        if task.targets is not None:
            figures["target_share"] = shaped(share(scheme).clamp_max(1))
        return Allocation(p, tau, se, value, figures, net)

    def share(scheme: int | Tensor) -> Tensor:
        return cast(MinEnergy, task.objective(state, rows, task.net)).share(_sure_se(task, state, rows, scheme))

    merits = torch.stack([_merit(task, state, rows, n) for n in range(len(schemes))], dim=1)
    lengths = task.problem.pilot_lengths or [task.net.num_pilots]
    asked = {length: max(n for n in task.climbed if schemes[n].num_pilots == length) for length in lengths}
    winners = {length: _winners(task, state, merits, n, not by_policy) for length, n in asked.items()}
    best = max(lengths, key=lambda length: float(merits[rows, winners[length]].mean()))
    others = [n for n in range(task.num_baselines, len(schemes)) if n != asked[best]]
    shown = distinct_baselines(task, state, rows)
    shown += [n for n in others if schemes[n].pilots == "fixed" or schemes[n].num_pilots == best]
    found, unmet, problem = of_scheme(winners[best]), None, task.problem
    if task.targets is not None:
        short = _sure_se(task, state, rows, winners[best]).clamp_min(0).cpu() < task.targets
        unmet = shaped(short & task.active)
    objective = problem.objective if isinstance(problem.objective, str) else "own"
    return PowerResult(
        **vars(found),
        baselines={schemes[n].name: of_scheme(n) for n in shown},
        converged=shaped(state.converged == len(task.climbed)),
        iterations=shaped(state.iterations.clone()),
        kept_baseline=shaped(winners[best] != asked[best]),
        by_pilot_length={n: shaped(allocation(task, state, winner, rows).objective) for n, winner in winners.items()},
        target_share=found.metrics.get("target_share"),
        unmet=unmet,
        _about=About(
            "policy" if by_policy else "optimised",
            objective,
            problem.weights is not None,
            _scoring(task),
            tuple(task.own),
        ),
    )


def _of_length(task: Task, scheme: int) -> Network:
    return with_pilots(task.net, task.net.pilots, task.schemes[scheme].num_pilots)


def _merit(task: Task, state: SearchState, rows: Tensor, scheme: int) -> Tensor:
    net = _of_length(task, scheme)
    se, powers = _sure_se(task, state, rows, scheme), state.powers[:, scheme].to(net.device)
    return task.objective(state, rows, net).merit(se, powers).cpu()


def _sure_se(task: Task, state: SearchState, rows: Tensor, scheme: int | Tensor) -> Tensor:
    """Less any margins for the sampling error."""
    return (state.se[rows, scheme] - (0 if task.targets is None else state.margins[rows, scheme])).to(task.net.device)


def _scoring(task: Task) -> str:
    if not isinstance(layer := task.plan.scoring.layer, SampledSE):
        return "the exact SE" if isinstance(layer, ExactSE) else "the SE that was given"
    true = isinstance(getattr(layer, "channel", None), Tensor)
    bound = {"uatf": "use-and-then-forget", "genie": "genie"}[layer.bound] if isinstance(layer, EmpiricalSE) else ""
    bound = layer.bound if isinstance(layer, DownlinkSE) else bound
    blocks = f"{layer.num_blocks} {'unseen channel samples' if true else 'fresh Monte Carlo blocks'}"
    blocks += " behind the hardware" * (isinstance(layer, EmpiricalSE) and not layer._ideal)
    return f"{blocks}, by the {bound} bound" if bound else blocks


def _winners(task: Task, state: SearchState, merits: Tensor, asked: int, keep_better: bool) -> Tensor:
    """For each drop, the best scheme among those with the kind of pilots that was asked for."""
    wanted = task.schemes[asked]
    fits = [one.num_pilots == wanted.num_pilots and wanted.pilots in ("optimize", one.pilots) for one in task.schemes]
    fits = [fit and not one.own for fit, one in zip(fits, task.schemes, strict=True)]
    allowed = torch.tensor(fits, device="cpu").expand_as(merits) & keep_better
    if task.problem.distinct_pilots:
        allowed = allowed & ~shares_in_a_cell(state.pilots, task.active.unsqueeze(1))
    best, scheme = merits.masked_fill(~allowed, -math.inf).max(-1)
    return torch.where(merits[:, asked] >= best, asked, scheme)
