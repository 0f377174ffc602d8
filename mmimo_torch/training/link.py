"""The Lightning module that trains any part of a link on fresh drops."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base.shapes import Power
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.moments import check_downlink_power
from mmimo_torch.efficiency.sampling_layer import Rate, reseeded
from mmimo_torch.link.acquisition import Hardware
from mmimo_torch.link.combiners.combiner import title_of
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.network.links import check_power, check_powers
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.power.budget import Budget, station_limits, within_budget
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.limits import Limits, usual_power
from mmimo_torch.power.objectives.listed import objective_on
from mmimo_torch.power.objectives.objective import CustomObjective
from mmimo_torch.power.problem import Problem
from mmimo_torch.simulation.downlink import DownlinkSimulator
from mmimo_torch.simulation.simulator import Simulator
from mmimo_torch.simulation.uplink import LinkSimulator
from mmimo_torch.training.goals import checked_objective, figure_of, loss_of
from mmimo_torch.training.learner import Figure, Learner, Networks
from mmimo_torch.training.settings import link_options, plain

Powers: TypeAlias = float | tuple[float, float] | Callable[[Network], Sequence[Power] | Tensor]

_STATISTICS_BLOCKS = 32  # in each step, unless the link has its own count. Their noise averages out over the steps.


class LinkTraining(Learner):
    """Trains whatever a link holds: its receiver, combiner, precoder, estimator, pilots or powers.

    Each step has new blocks. It logs "training/loss", and "validation/ber" and "validation/rate", or for an SE layer
    "validation/geometric_mean" and "validation/objective".

    Args:
        link: a `LinkSimulator` or a `DownlinkSimulator`, to lower the cross-entropy of its bits. In the uplink of cells
            each step takes one base station. Or an SE layer such as `EmpiricalSE`, or a `DownlinkSE` around a precoder,
            to raise the objective.
        objective: for an SE layer: "proportional-fair", the default, "sum", "max-min", or a function of your own.
        networks: as for `PolicyTraining`, like the arguments after `powers`.
        powers: the target of channel inversion in dB; a range of it, which is spread over the drops of a batch; or a
            function or module from a network to (p, τ). In the downlink that may give (p, τ, ρ), or ρ alone. By default
            the sum of τ is shared equally.
        budget: the powers go through its `clip` and `clip_downlink`. Powers that are not given are then those of
            `compare`, with equal shares of each base station's limit. Powers that learn on the downlink's bits need
            one. A `Precoder` is sent at ρ = 1, and is refused if it exceeds the budget in any block.
        transmitter: hardware to train behind, as for `LinkSimulator`, where the link has none of its own.
        front_end: likewise.
    """

    _newer = ("budget",)

    def __init__(
        self,
        link: Simulator | Rate,
        networks: Networks | None = None,
        *,
        objective: str | CustomObjective | None = None,
        powers: Powers = 0.0,
        budget: Budget | None = None,
        transmitter: Hardware = None,
        front_end: Hardware = None,
        num_steps: int | None = None,
        batch_size: int = 8,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__(networks, num_steps, batch_size, learning_rate, seed)
        if objective is not None and isinstance(link, Simulator):
            raise ValueError("objective applies to an SE layer. A simulator learns by the cross-entropy of its bits.")
        powers = plain(powers)
        learned = isinstance(powers, nn.Module) and any(weight.requires_grad for weight in powers.parameters())
        self._needs_budget = learned and isinstance(link, DownlinkSimulator)
        if budget is not None and not (isinstance(budget, Budget) and _sends_as_is(link)):
            Problem(budget=budget, direction="uplink" if _precoders(link) is None else "downlink")  # Its checks
        self._budget = budget
        given = {"objective": objective, "budget": budget, "transmitter": transmitter, "front_end": front_end}
        self._named = {name for name, value in given.items() if value is not None} | (
            {"powers"} if powers != 0.0 else set()
        )
        self._named |= {"objective"} if isinstance(link, Simulator) else set()
        self.link: Any = link
        self._hardware = {"transmitter": transmitter, "front_end": front_end}
        self._objective = checked_objective(objective)
        for name, part in self._hardware.items():
            self._restore(name, part)
        self.powers = powers

    @property
    def options(self) -> dict[str, Any]:
        """For an SE layer, the keywords with which `compare` scores on that layer's SE, by this job's objective."""
        if isinstance(self.link, Simulator):
            raise ValueError("compare scores an SE, and this job trains on the bits. Use the link's method evaluate.")
        return (
            {"objective": self._objective}
            | link_options(self.link)
            | ({"budget": self._budget} if self._budget else {})
        )

    @property
    def _trained_for(self) -> tuple[Any, Budget | None]:
        return self.link, self._budget

    def forward(self, net: Network) -> tuple[Tensor, ...]:
        """The powers that the link is trained at: p and τ [..., L, K], and in the downlink also ρ."""
        return self._within_budget(net, self.link)

    def _within_budget(self, net: Network, link: Any) -> tuple[Tensor, ...]:
        budget, layer, given = self._budget, _precoders(link, net), self._powers(net)
        if self._needs_budget and budget is None:
            raise ValueError(
                "Powers that learn on the bits would grow without end. Give a budget, such as mm.Budget()."
            )
        if isinstance(given, Tensor) and layer is not None:
            given = *[self._held(net)] * 2, given
        p, tau, *rest = given
        if budget is not None:
            p, tau = replace(budget, station_watts=None, station_dbm=None).clip(net, p, tau)
        p, tau = check_powers(net, check_power("pilot_power", p, net), check_power("payload_power", tau, net))
        if layer is None:
            return p, tau, *rest
        if budget is not None and layer._form.as_sent:
            if rest:
                raise ValueError("A Precoder keeps the budget itself, at ρ = 1. Let powers give only p and τ.")
        elif budget is not None:
            # Far too much for everyone, so that the clipping leaves equal shares of the limit.
            ample = 1e4 * station_limits(Limits(net, budget, "payload", usual_power(net)), budget).max()
            return p, tau, within_budget(budget, net, rest[0] if rest else ample, layer, {"p": p, "tau": tau})
        rho = check_downlink_power(rest[0] if rest else layer._equal_shares(net, tau), net, layer._by_link())
        return p, tau, rho.unsqueeze(-2) if layer._by_link() else rho

    def _held(self, net: Network) -> Tensor:
        return Limits(net, self._budget or Budget(), "payload", usual_power(net) if self._budget else "inversion").held

    def _settings(self) -> dict[str, Any]:
        return {"objective": self._objective, "powers": self.powers, "budget": self._budget} | self._hardware

    def _restore(self, name: str, value: Any) -> None:
        if name == "objective":
            self._objective = value
        elif name == "powers":
            self.powers = value
        elif name == "budget":
            self._budget = value
        elif value is not None:
            uatf = isinstance(self.link, EmpiricalSE) and self.link.bound == "uatf"
            if not (uatf or isinstance(self.link, LinkSimulator)) or getattr(self.link, name) is not None:
                raise ValueError(f"{name} applies to a LinkSimulator or an EmpiricalSE that has none. Leave it out.")
            self.link = copy.copy(self.link)
            self.link._modules = dict(self.link._modules)
            setattr(self.link, name, value)
            self._hardware[name] = value

    def _loss(self, net: Network, seed: int) -> Tensor:
        if isinstance(self.link, Simulator):
            link = copy.copy(self.link)
            link.statistics_blocks = link.statistics_blocks or _STATISTICS_BLOCKS
            with self._watching(net):
                return link(net, *self._within_budget(net, link), seed=seed, **self._listening(net, seed)).loss()
        return loss_of(objective_on(self._objective, net), *self._rates(net, seed))

    def _rates(self, net: Network, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """The SE, with p, and τ or in the downlink ρ. Those are what `compare` hands an objective too."""
        p, *others = powers = self(net)
        with self._watching(net):
            return reseeded(self.link, seed)(net, *powers), p, others[-1]

    @contextmanager
    def _watching(self, net: Network) -> Iterator[None]:
        """Refuse a precoder that is sent as it is, once it exceeds the budget."""
        with ExitStack() as hooks:
            if self._budget is not None and (layer := _precoders(self.link)) is not None and layer._sends_as_is:
                limits, masked = self._budget._on_precoders(net), lambda estimate: estimate._links.service.masked
                for one in layer._layers:
                    if not isinstance(one, nn.Module):
                        raise TypeError(f"To be held to a budget, {title_of(one)} must be a Precoder.")
                    hooks.enter_context(
                        one.register_forward_hook(
                            lambda one, given, w: limits.check(masked(given[0])(w), title_of(one))
                        )
                    )
            yield

    def _figures(self, net: Network, seed: int) -> dict[str, Figure]:
        if not isinstance(self.link, Simulator):
            named, rates = {"geometric_mean": "proportional-fair", "objective": self._objective}, self._rates(net, seed)
            return {name: figure_of(objective_on(objective, net), *rates) for name, objective in named.items()}
        link: Any = copy.copy(self.link)
        link._looked = link._looked | {"noise", "estimate"}  # It is still learning, so these would warn.
        link.statistics_blocks = link.statistics_blocks or 4 * _STATISTICS_BLOCKS
        with self._watching(net):
            report = link.evaluate(net, *self._within_budget(net, link), 1, seed=seed, **self._listening(net, 0))
        return {"ber": Figure(report.ber.mean), "rate": Figure(report.rate.mean)}

    def _listening(self, net: Network, number: int) -> dict[str, int]:
        """One base station stands for all, where each decodes its own users."""
        alone = isinstance(self.link, LinkSimulator) and self.link._picks_stations and not is_cell_free(net)
        return {"stations": number % net.num_stations} if alone else {}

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

    def _powers(self, net: Network) -> Any:
        if callable(self.powers):
            return self.powers(net)
        if self._budget is not None and self.powers == 0.0:
            return [self._held(net)] * 2
        low, high = self.powers if isinstance(self.powers, Sequence) else (self.powers, self.powers)
        count = net.batch_shape.numel()
        spread = (torch.arange(count, device=net.device, dtype=net.dtype) + 0.5) / count
        power = channel_inversion(net) * 10 ** ((low + (high - low) * spread.reshape(*net.batch_shape, 1, 1)) / 10)
        return power, power


def _sends_as_is(link: Any) -> bool:
    return (layer := _precoders(link)) is not None and layer._sends_as_is


def _precoders(link: Any, net: Network | None = None) -> DownlinkSE | None:
    """The layer that says what a downlink's base stations send."""
    if isinstance(link, DownlinkSimulator):
        samples = link.channel if isinstance(link.channel, Tensor) else None
        return link._layer(**({} if net is None else link._parts(net, 0, samples)))
    return link if isinstance(link, DownlinkSE) else None
