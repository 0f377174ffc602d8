"""Lightning modules that train a power policy or any link on fresh drops, without labels."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.shapes import Power
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.sampling_layer import Rate, reseeded
from mmimo_torch.link.acquisition import Hardware
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.link.simulator import LinkSimulator
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.objectives import smooth_value
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.search.uplink import equivalent_of
from mmimo_torch.training.learner import Learner, Networks

Powers: TypeAlias = float | tuple[float, float] | Callable[[Network], tuple[Power, Power]]


class PolicyTraining(Learner):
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
        self.policy, self._surrogate = policy, equivalent_of(policy.combiner)

    def _loss(self, net: Network, seed: int) -> Tensor:
        return _negative_log(self.policy.objective, self._surrogate(net, *self.policy(net)), net)

    def _figures(self, net: Network, seed: int) -> dict[str, float]:
        return {"objective": math.exp(-self._loss(net, seed))}


class LinkTraining(Learner):
    """Trains whatever a link holds: its receiver, combiner, estimator, pilots or powers. Each step has new blocks.

    It logs "training/loss", and "validation/ber" and "validation/rate", or "validation/geometric_mean" for an SE layer.

    Args:
        link: a `LinkSimulator`, to lower the cross-entropy of its bits at one base station in each step. Or an SE
            layer such as `EmpiricalSE`, to raise the geometric mean of its SE.
        networks: as for `PolicyTraining`, like the arguments after `powers`.
        powers: the target of channel inversion in dB; a range of it, which is spread over the drops of a batch; or a
            function or module from a network to (p, τ).
        transmitter: hardware to train behind, as for `LinkSimulator`, where the link has none of its own.
        front_end: likewise.
    """

    def __init__(
        self,
        link: LinkSimulator | Rate,
        networks: Networks | None = None,
        *,
        powers: Powers = 0.0,
        transmitter: Hardware = None,
        front_end: Hardware = None,
        num_steps: int | None = None,
        batch_size: int = 8,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__(networks, num_steps, batch_size, learning_rate, seed)
        self.link: Any = link
        for name, part in {"transmitter": transmitter, "front_end": front_end}.items():
            if part is not None:
                uatf = isinstance(link, EmpiricalSE) and link.bound == "uatf"
                if not (uatf or isinstance(link, LinkSimulator)) or getattr(link, name) is not None:
                    raise ValueError(
                        f"{name} applies to a LinkSimulator or an EmpiricalSE that has none. Leave it out."
                    )
                self.link = copy.copy(self.link)
                self.link._modules = dict(self.link._modules)
                setattr(self.link, name, part)
        self.powers = powers

    def _loss(self, net: Network, seed: int) -> Tensor:
        if isinstance(self.link, LinkSimulator):
            return self.link(net, *self._powers(net), seed=seed, stations=seed % net.num_stations).loss()
        return _negative_log("proportional-fair", reseeded(self.link, seed)(net, *self._powers(net)), net)

    def _figures(self, net: Network, seed: int) -> dict[str, float]:
        if not isinstance(self.link, LinkSimulator):
            return {"geometric_mean": math.exp(-self._loss(net, seed))}
        looked, self.link._looked = (
            self.link._looked,
            self.link._looked | {"noise", "estimate"},
        )  # It is still learning.
        report = self.link.evaluate(net, *self._powers(net), 1, seed=seed, stations=0)
        self.link._looked = looked
        return {"ber": report.ber.mean, "rate": report.rate.mean}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["snr_ranges"] = [receiver.snr_range for receiver in self._receivers()]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        for receiver, known in zip(self._receivers(), checkpoint.get("snr_ranges", ()), strict=False):
            receiver.snr_range = known

    def _receivers(self) -> list[LearnedReceiver]:
        return [part for part in self.modules() if isinstance(part, LearnedReceiver)]

    def on_fit_start(self) -> None:
        for receiver in self._receivers():
            receiver._in_training = True

    def on_fit_end(self) -> None:
        for receiver in self._receivers():
            receiver._in_training = False
        super().on_fit_end()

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
