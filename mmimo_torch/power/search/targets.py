"""Powers that give each user a chosen SE, by the fixed point of Yates (1995), and the phases of min-energy."""

import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.efficiency.sampling_layer import reseeded
from mmimo_torch.power.min_energy import MARGIN, MinEnergy, Prices
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Phase

_SAFETY = 4.0  # Standard errors between an aim and its target, where the score is sampled.


def meeting(drops: Drops, se: SE, controls: Tensor, targets: Tensor, upwards: bool = True, rounds: int = 40) -> Tensor:
    """Scale each user's power by the ratio of the wanted SINR to the present one, until they agree."""

    def sinr(rate: Tensor) -> Tensor:
        return torch.expm1(rate * (math.log(2) / drops.net.prelog))

    for _ in range(rounds):
        ratio = sinr(targets) / sinr(se(drops, drops.limits.powers(controls)))
        step = torch.where(drops.objective.weights > 0, ratio.log(), 0).clamp(-3, 3 * upwards)
        step = step * (step.abs().amax((-2, -1), keepdim=True) > 1e-5)  # A solved drop stays put.
        if checks.holds(step == 0):
            break
        controls = drops.limits.scaled(controls, step)
    return controls


def next_energy_phase(drops: Drops, phase: Phase, following: Phase, controls: Tensor) -> tuple[Tensor, Prices]:
    """Between two phases: the controls to go on from, and the new prices. A drop that is not `saving` ends here."""
    objective = cast(MinEnergy, drops.objective)
    se = phase.se(drops, drops.limits.powers(controls))
    goes_on = (objective.share(se) >= 1) | phase.saves
    if not phase.saves:
        met = meeting(drops, following.se, controls, objective.targets * (1 + MARGIN))
        controls = torch.where(goes_on.unsqueeze(-1), met, controls)
    return controls, objective.repriced(se, drops.limits.powers(controls), following.sharpness, goes_on.double())


def on_target(drops: Drops, se: SE, controls: Tensor, feasible: Tensor) -> Tensor:
    """The end of a climb, moved to where it meets the targets on the SE that scores. `feasible` met them with room."""
    objective = cast(MinEnergy, drops.objective)
    powers, aims, rounds = drops.limits.powers, objective.targets * (1 + MARGIN), 40
    if se.sampled:  # The blocks that score stay unseen, so aim higher by the error of both draws.
        se, rounds = replace(se, layer=reseeded(se.layer, "calibration")), 8
        aims = aims + _SAFETY * 2**0.5 * se.standard_error(drops, powers(controls))
    saving = (objective.prices.saving > 0).unsqueeze(-1)
    met = meeting(drops, se, controls, aims, rounds=rounds)
    # Where the limits stop that, move towards the feasible powers.
    best = safe = torch.where(saving, feasible, controls)
    for share in (0.1, 0.01, 0.001, 0.0):
        trial = torch.lerp(met, safe, share)
        good = objective.share(se(drops, powers(trial))) >= 1
        best = torch.where(saving & good.unsqueeze(-1), trial, best)
    return best
