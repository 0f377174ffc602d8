"""Lightning modules that train a power policy or any link on fresh drops, without labels."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import Power
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.sampling_layer import Rate, reseeded
from mmimo_torch.link.acquisition import Hardware
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.link.simulator import LinkSimulator
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network
from mmimo_torch.power.budget import Budget, pair
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.objectives import CustomObjective, Objective, OwnObjective
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import Scheme, choose_se
from mmimo_torch.training.learner import Learner, Networks

Powers: TypeAlias = float | tuple[float, float] | Callable[[Network], Sequence[Power]]


class PolicyTraining(Learner):
    """Trains a policy of power control, which is a module from a network to powers (p, τ), without labels.

    It logs "training/loss" and "validation/objective". Calling it on a network gives the policy's powers within the
    budget, so it is itself a rule for `compare`.

    Args:
        policy: your own module or a `PowerPolicy`, trained in place.
        objective: "proportional-fair", the default, "sum", "max-min", or a function as for `optimize_power`.
        se: the SE layer that judges the powers. It is not trained, and draws new blocks in each step. By default it is
            the deterministic equivalent of M-MMSE, or Monte Carlo on a few blocks where there is none.
        budget: the powers go through its `clip`. By default, each user's energy under channel inversion at 0 dB.
            A `PowerPolicy` brings its own objective, combiner and budget.
        networks: a function from (num_drops, seed) to fresh drops, or one `Network`. An epoch is then 100 batches.
            Leave it out to pass a DataLoader of networks to `fit`. They take the precision of the weights.
        num_steps: after these it stops the Trainer. By default the Trainer's own limit.
        batch_size: the drops that `networks` is asked for, on each rank.
        learning_rate: of Adam, at its peak. Gradients are clipped to 0.1, unless the Trainer has its own limit.
        seed: of all draws. Steps, ranks, accumulated batches and validation never share one.
    """

    def __init__(
        self,
        policy: nn.Module,
        networks: Networks | None = None,
        *,
        objective: str | CustomObjective | None = None,
        se: Rate | None = None,
        budget: Budget | None = None,
        num_steps: int | None = None,
        batch_size: int = 4,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__(networks, num_steps, batch_size, learning_rate, seed)
        if not isinstance(policy, nn.Module):
            raise TypeError(f"policy must be an nn.Module from a network to (p, tau), got {policy!r}.")
        if se is not None and (not callable(se) or isinstance(se, DownlinkSE)):
            raise TypeError("se must be an SE layer of the uplink. To learn in the downlink, use LinkTraining.")
        combiner = "m-mmse"
        if isinstance(policy, PowerPolicy):
            for name, value in {"objective": objective, "budget": budget}.items():
                if value is not None and repr(value) != repr(own := getattr(policy, name)):
                    raise ValueError(f"{name} is {value}, but this PowerPolicy was built for {own}. Build another.")
            objective, budget, combiner = policy.objective, policy.budget, policy.combiner
        self.policy, self._objective = policy, _checked_objective(objective)
        self._budget, self._combiner = Problem(budget=budget).budget, combiner  # type: ignore[arg-type]
        self._given = [se]  # In a list, so that it is no part of the weights.

    def forward(self, net: Network) -> tuple[Tensor, Tensor]:
        """Returns p and τ [..., L, K] in the network's precision, whatever that of the weights."""
        if isinstance(self.policy, PowerPolicy):
            return self.policy(net)
        weight = next(self.parameters())
        powers = self.policy(net.to(weight.device, weight.dtype.to_real()))
        if not isinstance(powers, tuple | list) or len(powers) != 2:
            raise TypeError(f"The policy must return the pair (p, tau), got {type(powers).__name__}.")
        return self._budget.clip(
            net, *(power.to(net.device, net.dtype) if isinstance(power, Tensor) else power for power in powers)
        )

    def _rates(self, net: Network, seed: int) -> tuple[Tensor, Sequence[Tensor]]:
        (layer,), powers = self._given, self(net)
        if layer is None:
            layer = choose_se(net, Scheme(self._combiner), "learning").layer
        elif isinstance(layer, nn.Module):
            layer.to(net.device)
        return reseeded(layer, seed)(net, *powers), powers

    def _loss(self, net: Network, seed: int) -> Tensor:
        return _loss_of(self._objective, *self._rates(net, seed), net)

    def _figures(self, net: Network, seed: int) -> dict[str, float]:
        return {"objective": _figure_of(self._objective, *self._rates(net, seed), net)}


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
        self.link: Any = link
        self._objective = _checked_objective(objective)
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
        return _loss_of(self._objective, *self._rates(net, seed), net)

    def _rates(self, net: Network, seed: int) -> tuple[Tensor, Sequence[Tensor]]:
        """The SE, with p and τ."""
        powers = [
            check_power("Each of the powers", power, net) if n < 2 else power
            for n, power in enumerate(self._powers(net))
        ]
        if isinstance(self.link, DownlinkSE) and len(powers) == 2:
            powers.append(self.link._equal_shares(net, powers[1]))
        return reseeded(self.link, seed)(net, *powers), powers[:2]

    def _figures(self, net: Network, seed: int) -> dict[str, float]:
        if not isinstance(self.link, LinkSimulator):
            named = {"geometric_mean": "proportional-fair", "objective": self._objective}
            se, powers = self._rates(net, seed)
            return {name: _figure_of(objective, se, powers, net) for name, objective in named.items()}
        looked, self.link._looked = (
            self.link._looked,
            self.link._looked | {"noise", "estimate"},
        )  # It is still learning.
        p, tau = self._powers(net)
        report = self.link.evaluate(net, p, tau, 1, seed=seed, stations=0)
        self.link._looked = looked
        return {"ber": report.ber.mean, "rate": report.rate.mean}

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


def _checked_objective(objective: str | CustomObjective | None) -> str | CustomObjective:
    if callable(objective):
        return objective
    return checks.check_choice("objective", objective or "proportional-fair", ("proportional-fair", "sum", "max-min"))


def _objective_on(objective: str | CustomObjective, net: Network) -> Objective:
    return (OwnObjective if callable(objective) else Objective)(objective, net.active.to(net.dtype))


def _loss_of(objective: str | CustomObjective, se: Tensor, powers: Sequence[Tensor], net: Network) -> Tensor:
    """Max-min takes a smooth minimum, so that every weak user has a gradient."""
    return -_objective_on(objective, net).smooth(se, pair(*powers), 20).mean()


def _figure_of(objective: str | CustomObjective, se: Tensor, powers: Sequence[Tensor], net: Network) -> float:
    """A named objective has its geometric mean over the drops."""
    values = _objective_on(objective, net).value(se, pair(*powers))
    return float(values.mean() if callable(objective) else values.log().mean().exp())
