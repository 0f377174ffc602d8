"""How fixed precoders couple the users of a downlink: SINR_u = a_u·ρ_u / (Σ_v b_vu·ρ_v + 1), with gains over σ²."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.products import unit_columns
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, take
from mmimo_torch.efficiency.moments import Moments
from mmimo_torch.link.links import Links
from mmimo_torch.link.loads import Variances, pilot_variances


class Coupling(NamedTuple):
    """In float64, with users on one axis."""

    gains: Tensor  # a_u = |E w_uᴴh_u|², [..., U]
    leaks: Tensor  # b_vu = E|w_vᴴh_u|², which for v = u is the variance, [..., U, U]

    @classmethod
    def of(cls, moments: Moments) -> "Coupling":
        """With each user's vectors scaled to unit mean power."""
        power = moments.norm / moments.blocks
        leaks = safe_divide(moments.leaks, moments.norm.unsqueeze(-1)).flatten(-3, -2)
        own = torch.diag_embed(safe_divide(moments.variance(), power).flatten(-2))
        return cls(safe_divide(moments.gain(), power).flatten(-2), leaks + own)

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
        rho = tau * torch.stack(shares).reshape(system.shape[:-1]).clamp_min(0)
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
    ones = (links.own(variances.known) > 0).double()[None, None]
    own = unit_columns(links.own(links.pilots), net.num_pilots).mT
    leaks = torch.where(own, square, 1.0 - nulls * ones.unsqueeze(-1)) * ones.unsqueeze(-1)
    spread = max(0, square - mean**2) * ones
    return on_channels(
        Moments(ones.new_ones(1, 1, 1, 1), mean * ones + 0j, 0j * ones, spread, leaks, ones, 0 * ones), links, variances
    )


def on_channels(moments: Moments, links: Links, variances: Variances) -> Moments:
    """From moments on the directions of MMSE estimates to those on the channels, whose white errors add c·‖w‖²."""
    gains = links.gains.double() / links.net.noise_power
    known, unknown = gains * variances.known, gains * variances.unknown
    along = take(moments.leaks, links.pilots.unsqueeze(-2)) * known.unsqueeze(-2)
    leaks = (along + moments.norm.unsqueeze(-1) * unknown.unsqueeze(-2)) * ~unit_columns(
        links.served, gains.shape[-1]
    ).mT
    amplitude = safe_sqrt(links.own(known))
    spread = moments.spread * links.own(known) + moments.norm * links.own(unknown)
    return moments._replace(
        shift=moments.shift * amplitude, offset=moments.offset * amplitude, spread=spread, leaks=leaks
    )
