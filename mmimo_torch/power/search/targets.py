"""Powers that give each user a chosen SE, by the fixed point of Yates (1995), and the stages of min-energy."""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.efficiency.sampling_layer import Rate, SampledSE, reseeded
from mmimo_torch.power.min_energy import MARGIN, MinEnergy
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.phases import Stage

_SAFETY = 4.0  # Standard errors between an aim and its target, where the score is sampled.


def settled(drops: Drops, controls: Tensor) -> Tensor:
    """The end of a climb, made unique for max-min and feasible for min-energy."""
    if isinstance(drops.objective, MinEnergy):
        return _on_target(drops, drops.objective, controls)
    return drops.levelled(controls) if drops.problem.objective == "max-min" else controls


def meeting(
    drops: Drops, rate: Rate, controls: Tensor, targets: Tensor, upwards: bool = True, rounds: int = 40
) -> Tensor:
    """Scale each user's power by the ratio of the wanted SINR to the present one, until they agree."""

    def sinr(se: Tensor) -> Tensor:
        return torch.expm1(se * (math.log(2) / drops.net.prelog))

    for _ in range(rounds):
        ratio = sinr(targets) / sinr(drops.se(rate, drops.limits.powers(controls)))
        step = torch.where(drops.weights > 0, ratio.log(), 0).clamp(-3, 3 * upwards)
        step = step * (step.abs().amax((-2, -1), keepdim=True) > 1e-5)  # A solved drop stays put.
        if checks.holds(step == 0):
            break
        controls = drops.limits.scaled(controls, step)
    return controls


def next_energy_stage(drops: Drops, stage: Stage, following: Stage, controls: Tensor) -> tuple[Tensor, Tensor]:
    """Between two stages: which drops go on, and from which controls. It updates the objective's state."""
    objective = drops.objective
    assert isinstance(objective, MinEnergy)
    se = drops.se(stage.rate, drops.limits.powers(controls))
    goes_on = (objective.share(se) >= 1) | stage.saves
    if not stage.saves:
        objective.state["feasible_controls"] = controls
        met = meeting(drops, following.rate, controls, objective.targets * (1 + MARGIN))
        controls = torch.where(goes_on.unsqueeze(-1), met, controls)
    objective.reprice(se, drops.limits.powers(controls), following.sharpness)
    objective.state["saving"] = goes_on.double()
    return goes_on, controls


def _on_target(drops: Drops, objective: MinEnergy, controls: Tensor) -> Tensor:
    rate, powers, aims, rounds = drops.route.scorer, drops.limits.powers, objective.targets * (1 + MARGIN), 40
    if isinstance(rate, SampledSE):  # The blocks that score stay unseen, so aim higher by the error of both draws.
        rate, rounds = reseeded(rate, "calibration"), 8
        aims = aims + _SAFETY * 2**0.5 * drops.standard_error(rate, powers(controls))
    saving = (objective.state["saving"] > 0).unsqueeze(-1)
    met = meeting(drops, rate, controls, aims, rounds=rounds)
    # Where the limits stop that, move towards the powers of the first stages, which met every target.
    safe = torch.where(saving, objective.state["feasible_controls"], controls)
    best = safe
    for share in (0.1, 0.01, 0.001, 0.0):
        trial = torch.lerp(met, safe, share)
        good = objective.share(drops.se(rate, powers(trial))) >= 1
        best = torch.where(saving & good.unsqueeze(-1), trial, best)
    return best
