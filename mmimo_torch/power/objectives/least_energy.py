"""The least energy that gives every user its target SE. The value is that of the mean user in one block."""

from dataclasses import replace
from functools import partial
from typing import cast

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.power.limits import block_energy, by_user
from mmimo_torch.power.objectives.objective import Objective
from mmimo_torch.power.search.algorithms import converged, target_tracking, through_guide
from mmimo_torch.power.search.classical import with_best_share
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.link_split import split_among_links
from mmimo_torch.power.search.plan import Plan, Row
from mmimo_torch.power.search.targets import confirmed_margins, slack_of
from mmimo_torch.power.with_targets import WithTargets


class LeastEnergy(Objective):
    name, title, axis, rival = "min-energy", "energy", "Energy of a user in a block", "target tracking"
    unit, exponent = "the energy is that of a user in a block", -1.0
    has_column = takes_targets = ends_on_targets = is_cost = True

    def value(self, se: Tensor, powers: Tensor) -> Tensor:
        return block_energy(self.net, *by_user(powers)).sum((-2, -1)) / self.weights.sum((-2, -1))

    def signed_value(self, se: Tensor, powers: Tensor) -> Tensor:
        return -self.value(se, powers).log()

    def smooth(self, se: Tensor, powers: Tensor, sharpness: float) -> Tensor:
        return self.signed_value(se, powers)

    def stakes(self, se: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Every target binds, and its multiplier is near twice the user's share of the energy."""
        energy = block_energy(self.net, *by_user(powers))
        shares = energy / energy.sum((-2, -1), keepdim=True)
        return 2 * shares, shares + 0.02 / self.weights.sum((-2, -1), keepdim=True)

    @staticmethod
    def classical(plan: Plan, drops: Drops, start: Tensor) -> Row:
        objective, guide, se = cast(WithTargets, drops.objective), plan.cheapest, plan.scoring
        targets = objective.targets * (objective.weights > 0)
        start, rough = split_among_links(plan, drops, start, targets), partial(target_tracking, targets * (1 + 2e-3))
        model = drops.corrected(guide, se, start)
        if plan.frees_pilot_share:
            start = with_best_share(rough, drops, model, start, 1e-3)
        drops = replace(drops, limits=drops.limits.with_pilots_of(start))
        variables = converged(rough(drops, model, drops.limits.variables(start)), 1e-3, 300)[0]
        margins = confirmed_margins(drops, se, drops.limits.powers(variables))
        aimed = partial(target_tracking, (targets + margins * (targets > 0)) * (1 + slack_of(se)))
        variables, done = through_guide(aimed, drops, guide, se, variables, slack_of(se) / 2, plan.max_iterations)
        return Row(drops.limits.powers(variables), margins, checks.holds(done))
