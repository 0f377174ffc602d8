"""The Lightning module that trains any part of a link on fresh drops."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.shapes import Power
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.moments import check_downlink_power
from mmimo_torch.efficiency.sampling_layer import Rate, reseeded
from mmimo_torch.link.acquisition import Hardware
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.link.simulator import LinkSimulator
from mmimo_torch.network.links import check_power, check_powers
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.objectives import CustomObjective
from mmimo_torch.training.goals import checked_objective, figure_of, loss_of
from mmimo_torch.training.learner import Figure, Learner, Networks
from mmimo_torch.training.settings import link_options

Powers: TypeAlias = float | tuple[float, float] | Callable[[Network], Sequence[Power]]


class LinkTraining(Learner):
    """Trains whatever a link holds: its receiver, combiner, estimator, pilots or powers. Each step has new blocks.

    It logs "training/loss", and "validation/ber" and "validation/rate", or for an SE layer "validation/geometric_mean"
    and "validation/objective".

    Args:
        link: a `LinkSimulator`, to lower the cross-entropy of its bits at one base station in each step. Or an SE
            layer such as `EmpiricalSE`, or a `DownlinkSE` around a precoder, to raise the objective.
        objective: for an SE layer, as for `PolicyTraining`.
        networks: as for `PolicyTraining`, like the arguments after `powers`.
        powers: the target of channel inversion in dB; a range of it, which is spread over the drops of a batch; or a
            function or module from a network to (p, τ). For a `DownlinkSE` that may give (p, τ, ρ), and by default the
            sum of τ is shared equally.
        transmitter: hardware to train behind, as for `LinkSimulator`, where the link has none of its own.
        front_end: likewise.
    """

    def __init__(
        self,
        link: LinkSimulator | Rate,
        networks: Networks | None = None,
        *,
        objective: str | CustomObjective | None = None,
        powers: Powers = 0.0,
        transmitter: Hardware = None,
        front_end: Hardware = None,
        num_steps: int | None = None,
        batch_size: int = 8,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__(networks, num_steps, batch_size, learning_rate, seed)
        if objective is not None and isinstance(link, LinkSimulator):
            raise ValueError(
                "objective applies to an SE layer. A LinkSimulator learns by the cross-entropy of its bits."
            )
        given = {"objective": objective, "transmitter": transmitter, "front_end": front_end}
        self._named = {name for name, value in given.items() if value is not None} | (
            {"powers"} if powers != 0.0 else set()
        )
        self._named |= {"objective"} if isinstance(link, LinkSimulator) else set()
        self.link: Any = link
        self._hardware = {"transmitter": transmitter, "front_end": front_end}
        self._objective = checked_objective(objective)
        for name, part in self._hardware.items():
            self._restore(name, part)
        self.powers = powers

    @property
    def options(self) -> dict[str, Any]:
        """For an SE layer, the keywords with which `compare` scores on that layer's SE, by this job's objective."""
        if isinstance(self.link, LinkSimulator):
            raise ValueError("compare scores an SE, and this job trains a LinkSimulator. Use its method evaluate.")
        return {"objective": self._objective} | link_options(self.link)

    @property
    def _trained_for(self) -> tuple[Any, None]:
        return self.link, None

    def forward(self, net: Network) -> tuple[Tensor, ...]:
        """The powers that the link is trained at: p and τ [..., L, K], and for a `DownlinkSE` also ρ."""
        p, tau, *rest = self._powers(net)
        p, tau = check_powers(net, check_power("pilot_power", p, net), check_power("payload_power", tau, net))
        if not isinstance(self.link, DownlinkSE):
            return p, tau, *rest
        rho = check_downlink_power(rest[0] if rest else self.link._equal_shares(net, tau), net, self.link._by_link())
        return p, tau, rho.unsqueeze(-2) if self.link._by_link() else rho

    def _settings(self) -> dict[str, Any]:
        return {"objective": self._objective, "powers": self.powers} | self._hardware

    def _restore(self, name: str, value: Any) -> None:
        if name == "objective":
            self._objective = value
        elif name == "powers":
            self.powers = value
        elif value is not None:
            uatf = isinstance(self.link, EmpiricalSE) and self.link.bound == "uatf"
            if not (uatf or isinstance(self.link, LinkSimulator)) or getattr(self.link, name) is not None:
                raise ValueError(f"{name} applies to a LinkSimulator or an EmpiricalSE that has none. Leave it out.")
            self.link = copy.copy(self.link)
            self.link._modules = dict(self.link._modules)
            setattr(self.link, name, value)
            self._hardware[name] = value

    def _loss(self, net: Network, seed: int) -> Tensor:
        if isinstance(self.link, LinkSimulator):
            return self.link(net, *self._powers(net), seed=seed, stations=seed % net.num_stations).loss()
        return loss_of(self._objective, *self._rates(net, seed), net)

    def _rates(self, net: Network, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """The SE, with p, and τ or in the downlink ρ. Those are what `compare` hands an objective too."""
        p, *others = powers = self(net)
        return reseeded(self.link, seed)(net, *powers), p, others[-1]

    def _figures(self, net: Network, seed: int) -> dict[str, Figure]:
        if not isinstance(self.link, LinkSimulator):
            named, rates = {"geometric_mean": "proportional-fair", "objective": self._objective}, self._rates(net, seed)
            return {name: figure_of(objective, *rates, net) for name, objective in named.items()}
        looked, self.link._looked = (
            self.link._looked,
            self.link._looked | {"noise", "estimate"},
        )  # It is still learning.
        p, tau = self._powers(net)
        report = self.link.evaluate(net, p, tau, 1, seed=seed, stations=0)
        self.link._looked = looked
        return {"ber": Figure(report.ber.mean), "rate": Figure(report.rate.mean)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["seen"] = [receiver._seen for receiver in self._receivers()]
        checkpoint["snr_ranges"] = [receiver.snr_range for receiver in self._receivers()]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        for receiver, known in zip(self._receivers(), checkpoint.get("snr_ranges", ()), strict=False):
            receiver.snr_range = known
        for receiver, seen in zip(self._receivers(), checkpoint.get("seen", ()), strict=False):
            receiver._seen = seen

    def _receivers(self) -> list[LearnedReceiver]:
        return [part for part in self.modules() if isinstance(part, LearnedReceiver)]

    def on_fit_start(self) -> None:
        for receiver in self._receivers():
            receiver._in_training = True

    def on_fit_end(self) -> None:
        for receiver in self._receivers():
            receiver._in_training = False
        super().on_fit_end()

    def _powers(self, net: Network) -> Sequence[Any]:
        if callable(self.powers):
            return self.powers(net)
        low, high = self.powers if isinstance(self.powers, Sequence) else (self.powers, self.powers)
        count = net.batch_shape.numel()
        spread = (torch.arange(count, device=net.device, dtype=net.dtype) + 0.5) / count
        power = channel_inversion(net) * 10 ** ((low + (high - low) * spread.reshape(*net.batch_shape, 1, 1)) / 10)
        return power, power
