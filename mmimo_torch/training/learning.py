"""Lightning modules that train the power policy and the receiver on fresh drops, without labels."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.link.learned import LearnedReceiver
from mmimo_torch.link.simulator import LinkSimulator
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.objectives import smooth_value
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.problem import Problem
from mmimo_torch.training.data import FreshDrops
from mmimo_torch.training.fitting import Job

_LONGEST_GRADIENT = 0.1


@dataclass(frozen=True)
class Schedule:
    """A short warm-up to the learning rate, then a cosine decay."""

    num_steps: int
    learning_rate: float

    def __post_init__(self) -> None:
        checks.check_count("num_steps", self.num_steps, 10**9)
        checks.check_positive("learning_rate", self.learning_rate)

    def at(self, step: int) -> float:
        done = (step + 0.5) / self.num_steps
        return self.learning_rate * min(20 * done, 1) * math.cos(math.pi / 2 * done) ** 2


class _Learner(Job):
    """Adam on clipped gradients. Logs the loss, and held-out figures twenty times."""

    unit = "step"

    def __init__(self, drops: FreshDrops, schedule: Schedule) -> None:
        super().__init__()
        self.drops, self.schedule, self.num_steps = drops, schedule, schedule.num_steps
        self.remark = ""

    def loss(self, net: Network, seed: int) -> Tensor:
        raise NotImplementedError

    def held_out_figures(self, net: Network) -> dict[str, float]:
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())

    def on_train_start(self) -> None:
        self._validate()

    def training_step(self, *_: Any) -> Tensor:
        net, seed = self.drops.training(self.global_step, self.global_rank)
        loss = self.loss(net.to(self.device), seed)
        if self.logger and self.global_step % 10 == 0:
            self.logger.log_metrics({"training/loss": loss.item()}, self.global_step)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not torch.nn.utils.clip_grad_norm_(self.parameters(), _LONGEST_GRADIENT).isfinite():
            raise ValueError(f"Training diverged at step {self.global_step}. Lower learning_rate.")
        optimizer.param_groups[0]["lr"] = self.schedule.at(self.global_step)

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step % max(10, self.num_steps // 20) == 0 or self.global_step == self.num_steps:
            self._validate()

    def progress(self) -> tuple[int, int, str]:
        return self.global_step, self.num_steps, self.remark

    @torch.no_grad()
    def _validate(self) -> None:
        if self.logger and self.trainer.is_global_zero:
            figures = self.held_out_figures(self.drops.held_out("validation", 32).to(self.device))
            self.logger.log_metrics({f"validation/{name}": value for name, value in figures.items()}, self.global_step)
            self.remark = "{} {:.4f}".format(*next(iter(figures.items())))


class PolicyTraining(_Learner):
    """Climbs the policy's objective on the deterministic equivalent."""

    def __init__(self, policy: PowerPolicy, drops: FreshDrops, schedule: Schedule) -> None:
        super().__init__(drops, schedule)
        self.policy = policy
        self.problem = Problem(policy.objective, policy.combiner, policy.budget, policy.control)

    def loss(self, net: Network, seed: int) -> Tensor:
        se = self.problem.surrogate(net, *self.policy(net))
        return -smooth_value(self.problem.objective, se, net.active.to(se.dtype), 0).mean()

    def held_out_figures(self, net: Network) -> dict[str, float]:
        return {"objective": math.exp(-self.loss(net, 0))}


class ReceiverTraining(_Learner):
    """Lowers the cross-entropy of the bits. Each step has one base station, and an SNR for each drop from a range."""

    def __init__(
        self,
        receiver: LearnedReceiver,
        drops: FreshDrops,
        schedule: Schedule,
        snr_range_db: tuple[float, float],
    ) -> None:
        super().__init__(drops, schedule)
        self.link = LinkSimulator(receiver, receiver.bits_per_symbol)
        self.snr_range_db = snr_range_db

    def loss(self, net: Network, seed: int) -> Tensor:
        power = self._power(net)
        return self.link(net, power, power, seed=seed, stations=seed % net.num_cells).loss()

    def held_out_figures(self, net: Network) -> dict[str, float]:
        power = self._power(net)
        report = self.link.evaluate(net, power, power, 1, stations=0)
        return {"ber": report.ber.mean, "rate": report.rate.mean}

    def _power(self, net: Network) -> Tensor:
        low, high = self.snr_range_db
        spread = (torch.arange(len(net.gains), device=net.device, dtype=net.dtype) + 0.5) / len(net.gains)
        return channel_inversion(net) * 10 ** ((low + (high - low) * spread[:, None, None]) / 10)
