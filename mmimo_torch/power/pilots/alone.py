"""The search for pilots alone, at the users' usual powers, on a formula for the uplink.

That serves the downlink and cell-free networks. Pilots that keep the users' channels apart do so in both directions.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.random import cpu_generator, derive_seed
from mmimo_torch.network.network import fading_of
from mmimo_torch.network.views import in_beamspace, is_cell_free, with_pilots
from mmimo_torch.power.limits import pair, pilot_row
from mmimo_torch.power.objectives.max_min import MaxMin
from mmimo_torch.power.objectives.proportional_fair import ProportionalFair
from mmimo_torch.power.pilots.moves import BeamGroups, Groups, Guided, StationGroups, sweep
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import Scheme
from mmimo_torch.power.search.candidates import ruled_pilots
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.task import Task
from mmimo_torch.power.stand_ins import contaminated_se, uplink_formula

_SHARPNESS = 4.0  # Of the soft minimum. The powers see to the rest of the fairness.
_RANDOM_STARTS = 6


def pilots_on_stand_in(task: Task, drops: Drops, starts: list[Tensor]) -> Tensor:
    """The best pilots [n, L, K] that moves and swaps reach from these, and without cells from random ones too."""
    net, plan, problem, kind = drops.net, task.plan, task.problem, task.kind
    if is_cell_free(net):
        guide = SE(contaminated_se, plan.gains)
        seeds = (replace(problem, seed=derive_seed(problem.seed, "start", n)) for n in range(_RANDOM_STARTS))
        starts = starts + [
            ruled_pilots("random", net, net.num_pilots, one, 0 * drops.rows).to(net.device) for one in seeds
        ]
    else:
        guide = SE(uplink_formula(net, Scheme(problem.combiner)), in_beamspace(plan.scoring.net))
    # The powers are fixed here, so an objective that depends on them needs a stand-in too.
    if kind.ends_on_targets or kind.counts_watts or callable(problem.objective):
        kind = MaxMin if kind.ends_on_targets else ProportionalFair
    power = pilot_row(drops.limits.first_rule)
    size = how_many(64 * net.gains[0].numel() * net.users_per_cell, power)
    ends = []
    for some in torch.arange(len(net), device="cpu").split(size):
        part = Drops(drops.rows[some], net[some], drops.limits, kind(net[some], drops.objective.weights[some]))
        found = [_descended(problem, guide, part, pair(power[some], power[some]), pilots[some]) for pilots in starts]
        pilots, values = map(torch.stack, zip(*found, strict=True))
        ends.append(pilots[values.argmax(0), torch.arange(len(some), device=net.device)])
    return torch.cat(ends)


def _descended(problem: Problem, guide: SE, drops: Drops, powers: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
    """The best pilots that sweeps of moves pass through, and their value."""
    kind = StationGroups if is_cell_free(drops.net) else Groups if fading_of(guide.net).white else BeamGroups
    generator = cpu_generator(problem.seed, "moves")
    best, highest = pilots, powers.new_full((len(pilots),), -torch.inf)
    for number in range(kind.most_sweeps + 1):
        drops = replace(drops, net=with_pilots(drops.net, pilots, drops.net.num_pilots), cache={})
        value = drops.objective.smooth(guide(drops, powers), powers, _SHARPNESS)
        best, highest = torch.where((value > highest)[:, None, None], pilots, best), value.maximum(highest)
        groups = kind(Guided(guide, problem.combiner), drops, powers, _SHARPNESS)
        if number == kind.most_sweeps:
            break
        before, pilots = pilots, sweep(groups, pilots, drops.net, problem.distinct_pilots, generator)
        if pilots.equal(before):
            break
    return best, highest
