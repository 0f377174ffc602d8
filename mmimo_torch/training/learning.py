"""Lightning modules that train a power policy or any link on fresh drops, without labels."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import lightning
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import as_integer, derive_seed
from mmimo_torch.base.shapes import Power
from mmimo_torch.efficiency.sampling_layer import Rate, reseeded
from mmimo_torch.link.simulator import LinkSimulator
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.objectives import smooth_value
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.search.phases import surrogate_of

Networks: TypeAlias = Network | Callable[[int, int], Network]
Powers: TypeAlias = float | tuple[float, float] | Callable[[Network], tuple[Power, Power]]

_LONGEST_GRADIENT = 0.1
_STEPS_IN_EPOCH = 100
_VALIDATION_DROPS = 32


class _Learner(lightning.LightningModule):
    """Adam on clipped gradients, with a short warm-up and then a cosine decay.

    A batch follows from the step number, so a resumed run needs no loader state.
    """

    def __init__(
        self, networks: Networks | None, num_steps: int | None, batch_size: int, learning_rate: float, seed: int
    ) -> None:
        super().__init__()
        self._networks, self._seed = networks, as_integer(seed)
        self._num_steps = math.inf if num_steps is None else checks.check_count("num_steps", num_steps, 10**9)
        self._batch_size = checks.check_count("batch_size", batch_size, checks.MAX_DROPS)
        self._learning_rate = checks.check_positive("learning_rate", learning_rate)

    def _loss(self, net: Network, seed: int) -> Tensor:
        raise NotImplementedError

    def _figures(self, net: Network, seed: int) -> dict[str, float]:
        raise NotImplementedError

    def train_dataloader(self) -> range:
        if self._networks is None:
            raise ValueError("There is nothing to train on. Give `networks`, or pass a DataLoader of networks to fit.")
        return range(_STEPS_IN_EPOCH)

    def val_dataloader(self) -> range:
        return range(self._networks is not None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if not list(self.parameters()):
            raise ValueError("There is nothing to train: no part is an nn.Module with parameters.")
        limit = self.trainer.estimated_stepping_batches  # Negative or infinite for an endless run.
        self._last_step = min(self._num_steps, limit if limit >= 0 else math.inf)
        if self._last_step == math.inf:
            raise ValueError("The learning rate decays to the last step. Give num_steps, or the Trainer's max_steps.")
        return torch.optim.Adam(self.parameters(), self._learning_rate)

    def training_step(self, batch: Network | int, index: int) -> Tensor:
        seed = derive_seed(self._seed, "training", self.global_step, self.global_rank)
        if accumulated := index % self.trainer.accumulate_grad_batches:
            seed = derive_seed(seed, accumulated)
        loss = self._loss(self._network(batch, self._batch_size, seed), seed)
        self.log("training/loss", loss, batch_size=1)
        return loss

    def validation_step(self, batch: Network | int, index: int) -> None:
        seed = derive_seed(self._seed, "validation", index)
        net = self._network(batch, _VALIDATION_DROPS, seed)
        figures = {f"validation/{name}": value for name, value in self._figures(net, seed).items()}
        self.log_dict(figures, prog_bar=True, batch_size=net.batch_shape.numel(), sync_dist=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Under float16, the gradient scaler expects some steps to overflow, and skips them.
        longest = _LONGEST_GRADIENT if self.trainer.gradient_clip_val is None else math.inf
        finite = torch.nn.utils.clip_grad_norm_(self.parameters(), longest).isfinite()
        if not finite and not getattr(self.trainer.precision_plugin, "scaler", None):
            raise ValueError(f"Training diverged at step {self.global_step}. Lower learning_rate.")
        done = (self.global_step + 0.5) / self._last_step
        optimizer.param_groups[0]["lr"] = self._learning_rate * min(20 * done, 1) * math.cos(math.pi / 2 * done) ** 2

    def on_train_batch_end(self, *_: Any) -> None:
        self.trainer.should_stop |= self.global_step >= self._last_step

    def _network(self, batch: Network | int, num_drops: int, seed: int) -> Network:
        """On the module's device and in its precision."""
        net: Any = self._networks if isinstance(batch, int) else batch
        net = net(num_drops, seed) if callable(net) else net
        if not isinstance(net, Network):
            raise TypeError(f"A batch must be a Network, got {type(net).__name__}.")
        weight = next(self.parameters())
        return net.to(weight.device, weight.dtype.to_real())


class PolicyTraining(_Learner):
    """Trains a `PowerPolicy` on the deterministic equivalent. Logs "training/loss" and "validation/objective".

    Args:
        policy: trained in place.
        networks: a function from (num_drops, seed) to fresh drops, or one `Network`. An epoch is then 100 batches.
            Leave it out to pass a DataLoader of networks to `fit`. They take the precision of the weights.
        num_steps: after these it stops the Trainer. By default the Trainer's own limit.
        batch_size: the drops that `networks` is asked for, on each rank.
        learning_rate: of Adam, at its peak. Gradients are clipped to 0.1, unless the Trainer has its own limit.
        seed: of all draws. Steps, ranks, accumulated batches and validation never share one.
    """

    def __init__(
        self,
        policy: PowerPolicy,
        networks: Networks | None = None,
        *,
        num_steps: int | None = None,
        batch_size: int = 4,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__(networks, num_steps, batch_size, learning_rate, seed)
        self.policy, self._surrogate = policy, surrogate_of(policy.combiner)

    def _loss(self, net: Network, seed: int) -> Tensor:
        return _negative_log(self.policy.objective, self._surrogate(net, *self.policy(net)), net)

    def _figures(self, net: Network, seed: int) -> dict[str, float]:
        return {"objective": math.exp(-self._loss(net, seed))}


class LinkTraining(_Learner):
    """Trains whatever a link holds: its receiver, combiner, estimator, pilots or powers. Each step has new blocks.

    It logs "training/loss", and "validation/ber" and "validation/rate", or "validation/geometric_mean" for an SE layer.

    Args:
        link: a `LinkSimulator`, to lower the cross-entropy of its bits at one base station in each step. Or an SE
            layer such as `EmpiricalSE`, to raise the geometric mean of its SE.
        networks: as for `PolicyTraining`, like the arguments after `powers`.
        powers: the target of channel inversion in dB; a range of it, which is spread over the drops of a batch; or a
            function or module from a network to (p, τ).
    """

    def __init__(
        self,
        link: LinkSimulator | Rate,
        networks: Networks | None = None,
        *,
        powers: Powers = 0.0,
        num_steps: int | None = None,
        batch_size: int = 8,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__(networks, num_steps, batch_size, learning_rate, seed)
        self.link: Any = link
        self.powers = powers

    def _loss(self, net: Network, seed: int) -> Tensor:
        if isinstance(self.link, LinkSimulator):
            return self.link(net, *self._powers(net), seed=seed, stations=seed % net.num_stations).loss()
        return _negative_log("proportional-fair", reseeded(self.link, seed)(net, *self._powers(net)), net)

    def _figures(self, net: Network, seed: int) -> dict[str, float]:
        if not isinstance(self.link, LinkSimulator):
            return {"geometric_mean": math.exp(-self._loss(net, seed))}
        report = self.link.evaluate(net, *self._powers(net), 1, seed=seed, stations=0)
        return {"ber": report.ber.mean, "rate": report.rate.mean}

    def _powers(self, net: Network) -> tuple[Any, Any]:
        if callable(self.powers):
            return self.powers(net)
        low, high = self.powers if isinstance(self.powers, Sequence) else (self.powers, self.powers)
        count = net.batch_shape.numel()
        spread = (torch.arange(count, device=net.device, dtype=net.dtype) + 0.5) / count
        power = channel_inversion(net) * 10 ** ((low + (high - low) * spread.reshape(*net.batch_shape, 1, 1)) / 10)
        return power, power


def _negative_log(objective: str, se: Tensor, net: Network) -> Tensor:
    return -smooth_value(objective, se, net.active.to(se.dtype), 0).mean()
