"""Proportional fairness: the geometric mean of the users' SE."""

from torch import Tensor

from mmimo_torch.power.objectives.objective import Objective
from mmimo_torch.power.search.classical import by_weighted_mmse
from mmimo_torch.power.utility import geometric_mean


class ProportionalFair(Objective):
    name, title, axis = "proportional-fair", "geometric mean", "Geometric mean of the SE (bit/s/Hz)"
    rival, classical = "weighted MMSE", staticmethod(by_weighted_mmse)
    has_column = takes_weights = True

    def value(self, se: Tensor, powers: Tensor) -> Tensor:
        return geometric_mean(se, self.weights)
