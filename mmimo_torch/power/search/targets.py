"""Powers that give each user a chosen SE, by the fixed point of Yates (1995), and the phases of min-energy."""

import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.efficiency.sampling_layer import confirming
from mmimo_torch.power.min_energy import MARGIN, MinEnergy, Prices
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Phase

_SAFETY = 3.0  # Standard errors between a target and the SE that confirms it.


def slack_of(se: SE) -> float:
    """Targets are aimed above by this share, which is more than the last step leaves open."""
    return 4e-3 if se.sampled else MARGIN


def confirmed_margins(drops: Drops, se: SE, powers: Tensor) -> Tensor:
    """By how much a sampled score must pass each target for the true SE to meet it, near these powers.

    Many other blocks show how far the score errs for each user.
    """
    if not se.sampled:
        return torch.zeros_like(powers.select(-3, 0))
    # A wider margin is dear for a rule whose worst user is held back by interference, so small networks get more.
    blocks = min(max(3200, 40_000_000 // (drops.net.gains[0].numel() * drops.net.num_antennas)), 25_600)
    truth, error, _ = replace(se, layer=confirming(se.layer, blocks)).estimate(drops, powers)
    return (se(drops, powers) - truth + _SAFETY * error).clamp_min(0)


def plain_margins(drops: Drops, se: SE, powers: Tensor) -> Tensor:
    """The same from the score's own error, for powers that are not moved onto the targets."""
    return _SAFETY * se.estimate(drops, powers).standard_error.double() if se.sampled else 0 * powers.select(-3, 0)


def meeting(drops: Drops, se: SE, variables: Tensor, targets: Tensor, upwards: bool = True, rounds: int = 40) -> Tensor:
    """Scale each user's power by the ratio of the wanted SINR to the present one, until they agree."""

    def sinr(rate: Tensor) -> Tensor:
        return torch.expm1(rate * (math.log(2) / drops.net.prelog))

    for _ in range(rounds):
        ratio = sinr(targets) / sinr(se(drops, drops.limits.powers(variables)))
        step = torch.where(drops.objective.weights > 0, ratio.log(), 0).clamp(-3, 3 * upwards)
        step = step * (step.abs().amax((-2, -1), keepdim=True) > 1e-5)  # A solved drop stays put.
        if checks.holds(step == 0):
            break
        variables = drops.limits.scaled(variables, step)
    return variables


def next_energy_phase(drops: Drops, phase: Phase, following: Phase, variables: Tensor) -> tuple[Tensor, Prices]:
    """Between two phases: the variables to go on from, and the new prices. A drop that is not `saving` ends here."""
    objective = cast(MinEnergy, drops.objective)
    se = phase.se(drops, drops.limits.powers(variables))
    goes_on = (objective.share(se) >= 1) | phase.saves
    if not phase.saves:
        met = meeting(drops, following.se, variables, objective.targets * (1 + MARGIN))
        variables = torch.where(goes_on.unsqueeze(-1), met, variables)
    return variables, objective.repriced(se, drops.limits.powers(variables), following.sharpness, goes_on.double())


def on_target(drops: Drops, se: SE, variables: Tensor, feasible: Tensor) -> tuple[Tensor, Tensor]:
    """The end of an optimisation, moved to where it meets the targets on the score, and its margins there.

    `feasible` are the variables of the first phases, which met the targets with room.
    """
    objective, powers = cast(MinEnergy, drops.objective), drops.limits.powers
    margins, saving = confirmed_margins(drops, se, powers(variables)), (objective.prices.saving > 0).unsqueeze(-1)
    met = meeting(
        drops, se, variables, (objective.targets + margins) * (1 + slack_of(se)), rounds=16 if se.sampled else 40
    )
    # Where the limits stop that, move towards the feasible powers.
    best = safe = torch.where(saving, feasible, variables)
    for share in (0.5, 0.25, 0.1, 0.03, 0.01, 0.001, 0.0):
        trial = torch.lerp(met, safe, share)
        good = objective.share(se(drops, powers(trial)) - margins) >= 1
        best = torch.where((saving | (share == 0)) & good.unsqueeze(-1), trial, best)
    return best, margins
