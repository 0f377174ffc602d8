"""How fixed precoders couple the users of a downlink: SINR_u = a_u·ρ_u / (Σ_v b_vu·ρ_v + 1), with gains over σ²."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.products import unit_columns
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.tensors import safe_divide, squared, take
from mmimo_torch.link.links import Links
from mmimo_torch.link.loads import Variances, pilot_variances
from mmimo_torch.link.sums import Sums


class Moments(NamedTuple):
    """Means over blocks in float64, for the vectors g of the served users and channels over σ."""

    gain: Tensor  # |E gᴴh_own|², [..., J, K]
    variance: Tensor  # of gᴴh_own
    leaks: Tensor  # E|gᴴh_v|² for each other user v, [..., J, K, U]
    norm: Tensor  # E‖g‖²

    @classmethod
    def of(cls, sums: Sums) -> "Moments":
        return cls(squared(sums.mean("own")), sums.variance("own"), sums.mean("leaks"), sums.mean("norm"))


class Coupling(NamedTuple):
    """In float64, with users on one axis."""

    gains: Tensor  # a_u = |E w_uᴴh_u|², [..., U]
    leaks: Tensor  # b_vu = E|w_vᴴh_u|², which for v = u is the variance, [..., U, U]

    @classmethod
    def of(cls, moments: Moments) -> "Coupling":
        """With each user's vectors scaled to unit mean power."""
        leaks = safe_divide(moments.leaks, moments.norm.unsqueeze(-1)).flatten(-3, -2)
        own = torch.diag_embed(safe_divide(moments.variance, moments.norm).flatten(-2))
        return cls(safe_divide(moments.gain, moments.norm).flatten(-2), leaks + own)

    def interference(self, rho: PerUser) -> Tensor:
        """With the noise, [..., U]."""
        return 1 + torch.einsum("...v,...vu->...u", rho.double().flatten(-2), self.leaks)

    def nats(self, rho: PerUser) -> PerUser:
        return (self.gains * rho.double().flatten(-2) / self.interference(rho)).log1p().unflatten(-1, rho.shape[-2:])

    def dual(self, payload_power: PerUser) -> PerUser:
        """The ρ that gives each user the use-and-then-forget SINR which these vectors give it in the uplink."""
        tau = payload_power.double().flatten(-2)
        heard = self.leaks * tau.unsqueeze(-2)
        system = torch.diag_embed(1 + heard.sum(-1)) - self.leaks.mT * tau.unsqueeze(-2)
        # It is not symmetric, so it takes LU: one at a time, since the batched form breaks under threads.
        shares = [torch.linalg.solve(one, one.new_ones(len(one))) for one in system.reshape(-1, *system.shape[-2:])]
        rho = tau * (torch.stack(shares) if shares else tau).reshape(system.shape[:-1]).clamp_min(0)
        return rho.unflatten(-1, payload_power.shape[-2:])


def closed_form(links: Links, p: Tensor, nulls: bool, unit_norm: bool) -> Moments:
    """MF or M-ZF under i.i.d. fading, where wᴴu_b has a known law along the user's own direction."""
    net = links.net
    order = net.num_antennas - net.num_pilots + 1 if nulls else net.num_antennas
    if unit_norm:  # wᴴu_b = √Gamma(order)
        mean, square = math.exp(math.lgamma(order + 0.5) - math.lgamma(order)), order
    else:  # For M-ZF it is constant, and for MF it is Gamma(M)/√M.
        mean, square = (math.sqrt(order - 1), order - 1) if nulls else (math.sqrt(order), order + 1)
    variances = pilot_variances(links, p)
    heard = (links.own(variances.known) > 0).double().unsqueeze(0)
    leaks = torch.where(unit_columns(links.own(links.pilots), net.num_pilots).mT, square, heard.new_full((), 1 - nulls))
    moments = Moments(mean**2 * heard, max(0, square - mean**2) * heard, leaks * heard.unsqueeze(-1), heard)
    return on_channels(moments, links, variances)


def on_channels(moments: Moments, links: Links, variances: Variances) -> Moments:
    """From moments on the directions of MMSE estimates to those on the channels, whose white errors add c·‖w‖²."""
    gains = links.gains.double() / links.net.noise_power
    known, unknown = gains * variances.known, gains * variances.unknown
    along = take(moments.leaks, links.pilots.unsqueeze(-2)) * known.unsqueeze(-2)
    leaks = along + moments.norm.unsqueeze(-1) * unknown.unsqueeze(-2)
    return Moments(
        moments.gain * links.own(known),
        moments.variance * links.own(known) + moments.norm * links.own(unknown),
        leaks.masked_fill(unit_columns(links.served, gains.shape[-1]).mT, 0),
        moments.norm,
    )
