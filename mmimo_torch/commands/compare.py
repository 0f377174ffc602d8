"""Score your own rules of power control beside the baselines. It is the job of `power-opt` with another subject."""

from mmimo_torch.commands.power_opt import main

__all__ = ["main"]
