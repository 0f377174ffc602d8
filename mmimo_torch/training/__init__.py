"""Lightning modules, for your own Trainer, logger and callbacks. The names in `__all__` are public."""

from mmimo_torch.training.link import LinkTraining
from mmimo_torch.training.policy import PolicyTraining
from mmimo_torch.training.power import PowerOptimization

__all__ = ["LinkTraining", "PolicyTraining", "PowerOptimization"]
