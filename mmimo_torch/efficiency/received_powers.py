"""The power that a base station receives on each pilot, under i.i.d. fading. The closed forms of the SE start here.

All quantities are ratios to the noise, so no unit of power enters.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mmimo_torch.base.tensors import group_sum, safe_sqrt, sum_of_others, take
from mmimo_torch.network.links import Links
from mmimo_torch.network.mobility import aged_variance
from mmimo_torch.network.network import Network


@dataclass(frozen=True)
class Variances:
    """How much of each channel the pilots reveal. An estimate is √(d·known) times the direction that it lies along."""

    gains: Tensor  # d, or any scale for an estimate that is not MMSE, [..., J, U]
    known: Tensor  # φ/d, [..., J, U]
    unknown: Tensor  # c/d, [..., J, U]
    direction: Tensor  # the number of each user's direction, [..., 1, U]
    num_directions: int
    distinct: bool = False  # Each user's direction has its own number.
    complete: bool = False  # φ + c = d for the network's own gains, as for an MMSE estimate

    @classmethod
    def apart(cls, gains: Tensor, known: Tensor, unknown: Tensor) -> "Variances":
        """For estimates that each have a direction of their own."""
        num_users = known.shape[-1]
        return cls(
            gains, known, unknown, torch.arange(num_users, device=known.device).unsqueeze(0), num_users, distinct=True
        )

    def amplitudes(self) -> Tensor:
        return safe_sqrt(self.gains) * safe_sqrt(self.known)


def pilot_variances(links: Links, pilot_power: Tensor) -> Variances:
    """The variances φ = p·d²·B·α and c = d − φ of the paper's MMSE estimate and of its error, over d."""
    snr = links.snr(pilot_power * links.net.num_pilots)
    rest = 1 + sum_of_others(snr, links.pilots, links.net.num_pilots)
    total = rest + snr
    return Variances(links.gains, snr / total, rest / total, links.pilots, links.net.num_pilots, complete=True)


def payload_variances(links: Links, pilot_power: Tensor) -> Variances:
    """The same at the instant that the network stands for. Ageing turns φ into ρ²·φ."""
    variances, rho = pilot_variances(links, pilot_power), links.ageing
    if rho is None:
        return variances
    return replace(
        variances, known=aged_variance(rho, variances.known, 0), unknown=aged_variance(rho, variances.unknown, 1)
    )


@dataclass(frozen=True)
class ReceivedPowers:
    """The payload power along each estimated direction, relative to the noise plus estimation error, n = σ² + Σ τ·c."""

    weights: Tensor  # a, [..., J, D]
    signal: Tensor  # s, [..., J, K]
    contamination: Tensor  # i = a − s, [..., J, K]
    index: Tensor  # the direction of each served user, [..., J, K]
    active: Tensor  # [..., J, K]
    estimated: Tensor  # those of them who have an estimate, which takes a pilot power
    noise_level: Tensor  # n/σ², [..., J, 1]
    cell_noise_level: Tensor  # (σ² + Z)/n for a white Z, the paper's (21), [..., J, 1]

    @property
    def floor(self) -> Tensor:
        """The name of `noise_level` in a released `assumed_floor`."""
        return self.noise_level

    @property
    def cell_floor(self) -> Tensor:
        """Likewise."""
        return self.cell_noise_level

    def own_directions(self) -> Tensor:
        """[..., J, D]: True where the estimate of a served user lies. ZF nulls those."""
        return self._directions_of(self.estimated)

    def _directions_of(self, users: Tensor) -> Tensor:
        return group_sum(users.long(), self.index, self.weights.shape[-1]) > 0

    def own_last(self) -> "ReceivedPowers":
        """The same, with the served users' directions moved to the end, where they take min(K, D) positions."""
        order = self._directions_of(self.active).to(torch.uint8).argsort(dim=-1, stable=True)
        first = max(0, order.shape[-1] - self.index.shape[-1])
        index = take(order.argsort(dim=-1), self.index).clamp_min(first)
        return replace(self, weights=take(self.weights, order), index=index)


def received_powers(links: Links, variances: Variances, payload_power: Tensor, white: bool = True) -> ReceivedPowers:
    """For these payload powers. Unless `white`, the errors are held apart in a covariance, and n = σ²."""
    snr = links.snr(payload_power, variances.gains)
    along = snr * variances.known
    errors = snr * variances.unknown
    noise_level = 1 + errors.sum(-1, keepdim=True) if white else torch.ones_like(along.narrow(-1, 0, 1))
    index = links.own(variances.direction)
    own = links.own(along)
    outside = group_sum(links.foreign(along), variances.direction, variances.num_directions)
    if variances.complete:
        cell_noise_level = 1 + outside.sum(-1, keepdim=True) / noise_level
    else:
        foreign = links.foreign(links.snr(payload_power)).sum(-1, keepdim=True)
        cell_noise_level = (1 + links.own(errors).sum(-1, keepdim=True) + foreign) / noise_level
    return ReceivedPowers(
        weights=(outside + group_sum(own, index, variances.num_directions)) / noise_level,
        signal=own / noise_level,
        contamination=(take(outside, index) + sum_of_others(own, index, variances.num_directions)) / noise_level,
        index=index.expand(own.shape),
        active=links.active.expand(own.shape),
        estimated=(links.active & (links.own(variances.known) > 0)).expand(own.shape),
        noise_level=noise_level,
        cell_noise_level=cell_noise_level,
    )


def received_powers_of(net: Network, pilot_power: Tensor, payload_power: Tensor) -> ReceivedPowers:
    """The received powers at every base station under i.i.d. fading, for checked powers."""
    links = Links(net)
    return received_powers(links, payload_variances(links, pilot_power), payload_power)


def received_powers_by_sums(net: Network, pilot_power: Tensor, payload_power: Tensor) -> ReceivedPowers:
    """The same from sums over each pilot, in fewer passes. It loses as many digits as the highest SNR has.

    That suits a search in float64, and no figure that is reported.
    """
    links = Links(net)
    if links.ageing is not None:
        return received_powers_of(net, pilot_power, payload_power)
    snr, index = links.gains / net.noise_power, links.own(links.pilots)
    pilot, payload = (x.flatten(-2).unsqueeze(-2) for x in (net.num_pilots * pilot_power, payload_power))
    total = 1 + group_sum(snr * pilot, links.pilots, net.num_pilots)
    known = group_sum(snr.square() * (pilot * payload), links.pilots, net.num_pilots) / total  # Σ τ·φ on each pilot
    own = links.own(snr).square() * links.own(pilot * payload) / take(total, index)
    noise_level = 1 + (torch.einsum("...ju,...u->...j", snr, payload.squeeze(-2)) - known.sum(-1)).unsqueeze(-1).relu()
    weights, signal = known / noise_level, own / noise_level
    return ReceivedPowers(
        weights=weights,
        signal=signal,
        contamination=(take(weights, index) - signal).relu(),
        index=index.expand(own.shape),
        active=links.active.expand(own.shape),
        estimated=(links.active & (links.own(pilot) > 0)).expand(own.shape),
        noise_level=noise_level,
        cell_noise_level=1 + weights.sum(-1, keepdim=True) - signal.sum(-1, keepdim=True),
    )
