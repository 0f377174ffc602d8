"""What is particular to the uplink in a search."""

from typing import ClassVar

import torch
from torch import Tensor

from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import in_beamspace
from mmimo_torch.power.budget import Budget, Limits
from mmimo_torch.power.search.baselines import BASELINES, baseline_powers
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.phases import route_of
from mmimo_torch.power.search.starts import best_start
from mmimo_torch.power.search.targets import meeting


class UplinkDrops(Drops):
    baselines: ClassVar[tuple[str, ...]] = BASELINES
    route_of, rough_of = staticmethod(route_of), staticmethod(in_beamspace)

    @staticmethod
    def num_controls(net: Network) -> int:
        return 2 * net.num_cells * net.users_per_cell

    def limits_of(self, net: Network, budget: Budget) -> Limits:
        return Limits(net, budget, self.problem.control)

    def baseline_powers(self) -> Tensor:
        return baseline_powers(self)

    def first_controls(self, controls: Tensor) -> Tensor:
        several_peaks = self.problem.objective == "sum" and self.route.cost != "heavy"
        return best_start(self, controls) if several_peaks else controls

    def levelled(self, controls: Tensor) -> Tensor:
        """Max-min leaves open what the users above the minimum get, and rounding would decide. They come down to it."""
        if self.problem.control == "pilot" or self.route.cost != "formula":
            return controls
        guide, powers = self.route.guide, self.limits.powers
        lowest = self.values(guide, powers(controls))
        level = meeting(self, guide, controls, as_matrix(lowest) * (1 + 2e-4), upwards=False)
        return torch.where((self.values(guide, powers(level)) >= lowest * (1 - 1e-6)).unsqueeze(-1), level, controls)
