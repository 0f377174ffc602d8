"""The plan of a search in a cell-free network. It has no deterministic equivalent, so a few blocks stand for one."""

import math
from typing import ClassVar

from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE
from mmimo_torch.efficiency.sampling_layer import SampledSE, without_warnings_of_bias
from mmimo_torch.link.combiners.combiner import is_distributed, our_name
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import in_float32
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.baselines import BASELINES
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Baselines, Phase
from mmimo_torch.power.search.uplink import UplinkPlan, scoring_layer


class CellFreePlan(UplinkPlan):
    # Channel inversion is the fractional rule's last exponent. Nobody takes it as the reference here.
    baselines: ClassVar[tuple[str, ...]] = BASELINES[2:]

    def __init__(self, problem: Problem, net: Network) -> None:
        if problem.direction == "downlink":
            raise ValueError(
                "The downlink's search keeps a limit for each cell, and a cell-free network has none. Optimise the "
                "uplink, and take ρ from DownlinkSE.duality_powers. Or optimise DownlinkSE under a limit of your own."
            )
        problem.refuse("is for networks of cells. A cell-free one keeps its pilots", "pilot_allocation")
        if problem.train_on in ("exact", "deterministic"):
            raise ValueError(f'A cell-free network has no {problem.train_on} SE. Set train_on to "monte-carlo".')
        super().__init__(problem, net)

    def tuned_baselines(self, drops: Drops) -> Baselines:
        powers, margins = super().tuned_baselines(drops)
        return Baselines(powers[2:], {number - 2: margin for number, margin in margins.items() if number >= 2})

    def _equivalent(self, net: Network) -> SE:
        name, seed = self.problem.combiner, derive_seed(self.problem.seed, "guide")
        if is_distributed(name):
            return SE(without_warnings_of_bias(EmpiricalSE(name, num_blocks=16, seed=seed)), self._working(net))
        return SE(FirstOrderMonteCarloSE(name, 8, seed), self._working(net))

    def _working(self, net: Network) -> Network:
        """A user's combiner may hold weights in the network's own precision."""
        return in_float32(net) if our_name(self.problem.combiner) else net

    def _in_the_model(self, net: Network) -> None:
        problem = self.problem
        blocks = 64 if problem.training_blocks is None else problem.training_blocks
        self.training = SE(
            FirstOrderMonteCarloSE(problem.combiner, blocks, derive_seed(problem.seed, "training")), self._working(net)
        )
        self.scoring = SE(scoring_layer(problem, net), net, not problem.score_on)
        self.cost, self.skips_equivalent, self.equivalent_fits = "matrices", problem.train_on == "monte-carlo", False

    def _optimise(self, sharpens: bool) -> list[Phase]:
        """Max-min optimises a smooth minimum. An exact one would overfit the few blocks that the search sees."""

        def phase(se: SE) -> Phase:
            return Phase(
                se, 10 * math.sqrt(se.layer.num_blocks) if isinstance(se.layer, SampledSE) else 300, 1e-3, 4, 1
            )

        return [phase(se) for se in ([] if self.skips_equivalent else [self.equivalent]) + [self.training]]
