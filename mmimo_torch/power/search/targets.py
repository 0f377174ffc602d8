"""The margins by which a sampled SE must pass its targets, and the phases of a search with targets."""

from functools import partial
from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.search.algorithms import target_tracking, through_guide
from mmimo_torch.power.search.drops import SE, Drops, on_many_blocks
from mmimo_torch.power.search.plan import Phase
from mmimo_torch.power.with_targets import MARGIN, Prices, WithTargets

_SAFETY = 3.0  # Standard errors between a target and the SE that confirms it.


def slack_of(se: SE) -> float:
    """Targets are aimed above by this share, which is more than the last step leaves open."""
    return 3e-4 if se.sampled else MARGIN


def confirmed_margins(drops: Drops, se: SE, powers: Tensor) -> Tensor:
    """By how much a sampled score must pass each target for the true SE to meet it, near these powers.

    Many other blocks show how far the score errs for each user.
    """
    if not se.sampled:
        return torch.zeros_like(drops.limits.full)
    truth, error, _ = on_many_blocks(se).estimate(drops, powers)
    return (drops.at(se, powers) - truth + _SAFETY * error).clamp_min(0)


def with_plain_margins(drops: Drops, se: SE, powers: Tensor) -> tuple[Tensor, Tensor]:
    """The score, and the same margins from its own error, for powers that are not moved onto the targets."""
    if not se.sampled:
        return (rates := se(drops, powers)), torch.zeros_like(rates)
    rates, error, _ = se.estimate(drops, powers)
    return rates.double(), _SAFETY * error.double()


def meeting(drops: Drops, guide: SE, se: SE, variables: Tensor, targets: Tensor) -> Tensor:
    """On the targets by target tracking, as far as the limits allow."""
    objective = cast(WithTargets, drops.objective)
    algorithm = partial(target_tracking, targets * objective.aimed, lowers=objective.ends_on_targets)
    return through_guide(algorithm, drops, guide, se, variables, slack_of(se) / 4, 16 if se.sampled else 40)[0]


def next_phase(
    drops: Drops, phase: Phase, following: Phase, variables: Tensor, feasible: bool
) -> tuple[Tensor, Prices]:
    """Between two phases: the variables to go on from, and the new prices. A drop that is not `saving` ends here."""
    objective = cast(WithTargets, drops.objective)
    se = phase.se(drops, drops.limits.powers(variables))
    goes_on = (objective.share(se) >= 1) | phase.holds_targets | feasible
    if not phase.holds_targets:
        met = meeting(drops, following.se, following.se, variables, objective.targets * (1 + MARGIN))
        variables = torch.where(goes_on.unsqueeze(-1), met, variables)
    return variables, objective.repriced(se, drops.limits.powers(variables), following.sharpness, goes_on.double())


def on_target(drops: Drops, guide: SE, se: SE, variables: Tensor, feasible: Tensor | None) -> tuple[Tensor, Tensor]:
    """The end of an optimisation, moved to where it meets the targets on the score, and its margins there.

    `feasible` are the variables of the first phases, which met the targets with room.
    """
    objective, powers = cast(WithTargets, drops.objective), drops.limits.powers
    margins, saving = confirmed_margins(drops, se, powers(variables)), (objective.prices.saving > 0).unsqueeze(-1)
    met = meeting(drops, guide, se, variables, (objective.targets + margins) * (1 + slack_of(se)))
    if feasible is None:
        return met, margins
    # Where the limits stop that, move towards the feasible powers.
    best = safe = torch.where(saving, feasible, variables)
    done = torch.zeros_like(saving)
    for share in (0.0, 0.001, 0.01, 0.03, 0.1, 0.25, 0.5):
        trial = torch.lerp(met, safe, share)
        good = (objective.share(drops.at(se, powers(trial)) - margins) >= 1).unsqueeze(-1)
        best, done = torch.where(good & ~done, trial, best), done | good | ~saving
        if checks.holds(done):
            break
    return best, margins
