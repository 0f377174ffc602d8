"""The plan of a search in a cell-free network. It has no deterministic equivalent, so a few blocks stand for one."""

import math
from typing import ClassVar

from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE
from mmimo_torch.efficiency.sampling_layer import SampledSE
from mmimo_torch.link.combiners.combiner import named_combiner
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
                "uplink, and take ρ from DownlinkSE.duality_powers. Or climb DownlinkSE under a limit of your own."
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
        if named_combiner(name).distributed:
            return SE(EmpiricalSE(name, num_blocks=16, seed=seed), in_float32(net))
        return SE(FirstOrderMonteCarloSE(name, 8, seed), in_float32(net))

    def _in_the_model(self, net: Network) -> None:
        problem = self.problem
        blocks = 64 if problem.training_blocks is None else problem.training_blocks
        self.training = SE(
            FirstOrderMonteCarloSE(problem.combiner, blocks, derive_seed(problem.seed, "training")), in_float32(net)
        )
        self.scoring = SE(scoring_layer(problem, net), net, not problem.score_on)
        self.cost, self.direct, self.close = "heavy", problem.train_on == "monte-carlo", False

    def _climb(self, sharpens: bool) -> list[Phase]:
        """A minimum that is sharper than the sampling error would only level the luck of these blocks."""

        def phase(se: SE) -> Phase:
            return Phase(
                se, 10 * math.sqrt(se.layer.num_blocks) if isinstance(se.layer, SampledSE) else 300, 1e-3, 4, 1
            )

        return [phase(se) for se in ([] if self.direct else [self.equivalent]) + [self.training]]
