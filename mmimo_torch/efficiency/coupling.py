"""How fixed precoders couple the users of a downlink: SINR_u = a_u·ρ_u / (Σ_v b_vu·ρ_v + 1), with gains over σ²."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, squared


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
