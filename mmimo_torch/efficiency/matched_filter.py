"""The moments of the matched filter g = ĥ, under any Gaussian law h = h̄ + CN(0, R). Everything here is float64.

With σ² = 1 and R including the gain, let Ψ = I + B·Σ p·R over the users on v's pilot. The estimates of v and of a user
u on that pilot have the covariance Φ_uv = B·√(p_u·p_v)·R_u·Ψ⁻¹·R_v. With Φ_v = Φ_vv:

    E gᴴh_u = h̄_vᴴh̄_u + [same pilot]·tr Φ_uv        E‖g‖² = ‖h̄_v‖² + tr Φ_v
    var gᴴh_u = tr(Φ_v·R_u) + h̄_vᴴ·R_u·h̄_v + h̄_uᴴ·Φ_v·h̄_u

These are the closed forms of Özdogan, Björnson and Larsson (2019), which hold for each base station of any network.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal, cholesky
from mmimo_torch.base.products import columns, mix
from mmimo_torch.base.tensors import as_matrix, safe_sqrt, squared, take
from mmimo_torch.efficiency.moment_table import StationMoments
from mmimo_torch.efficiency.received_powers import pilot_variances
from mmimo_torch.network.links import Links
from mmimo_torch.network.mobility import aged_value


class _Traces(NamedTuple):
    """For the served users v and all users u, [..., J, S, U]. Those with a mean are 0 without one."""

    shared: Tensor  # tr Φ_uv, as if they were on one pilot
    fading: Tensor  # tr(Φ_v·R_u)
    own_mean: Tensor | float = 0.0  # h̄_vᴴ·R_u·h̄_v
    other_mean: Tensor | float = 0.0  # h̄_uᴴ·Φ_v·h̄_u


def matched_filter_moments(links: Links, p: Tensor, held: bool) -> StationMoments:
    """At the instant that the network stands for. Unless it is `held`, g follows the estimate as that ages."""
    users, mean = links.served_users, links.mean()
    if mean is not None:
        mean = mean.to(torch.complex128) / math.sqrt(links.net.noise_power)
    traces = (_white_traces if links.fading.white else _matrix_traces)(links, p.double(), mean)

    of_channel = torch.ones_like(links.pilots).double() if links.ageing is None else links.ageing.double()
    of_vector = take(torch.ones_like(of_channel) if held else of_channel, users.numbers).unsqueeze(-1)
    gain = aged_value(of_vector * of_channel.unsqueeze(-2), traces.shared * _same_pilot(links))
    variance = of_vector.square() * (traces.fading + traces.other_mean) + traces.own_mean
    norm = (of_vector.square() * take(traces.shared, users.numbers.unsqueeze(-1)).real).squeeze(-1)
    if mean is not None:
        own = _of_served(links, mean)
        gain, norm = gain + torch.einsum("...vm,...um->...vu", own.conj(), mean), norm + squared(own).sum(-1)
    return StationMoments.normalised(gain, variance.clamp_min(0), norm.clamp_min(0) * users.valid)


def _matrix_traces(links: Links, p: Tensor, mean: Tensor | None) -> _Traces:
    net, users = links.net, links.served_users.numbers
    R, energy = links.covariance(net.num_pilots * p) / net.noise_power, net.num_pilots * p.flatten(-2).unsqueeze(-2)
    Psi = add_to_diagonal(mix(_same_pilot(links) * energy.unsqueeze(-2), R), 1.0)
    # Scaled by √(B·p), these give Φ_uv = R_u·Ψ⁻¹·R_v.
    own = _of_served(links, R.flatten(-2)).unflatten(-1, R.shape[-2:]) * as_matrix(safe_sqrt(take(energy, users)))
    factor = cholesky(Psi, "The pilot covariance", "Check the units of the powers, gains and noise.")
    solved = torch.cholesky_solve(own, factor)
    Phi = own @ solved

    def traces(left: Tensor) -> Tensor:
        """tr(left_v·R_u)."""
        return left.mT.flatten(-2) @ R.flatten(-2).mT

    found = _Traces(traces(solved) * safe_sqrt(energy).unsqueeze(-2), traces(Phi).real)
    if mean is None:
        return found
    own_mean = _of_served(links, mean)
    return found._replace(
        own_mean=traces(own_mean.unsqueeze(-1) * own_mean.conj().unsqueeze(-2)).real,
        other_mean=(Phi.flatten(-2) @ (mean.conj().unsqueeze(-1) * mean.unsqueeze(-2)).flatten(-2).mT).real,
    )


def _white_traces(links: Links, p: Tensor, mean: Tensor | None) -> _Traces:
    """The same for R = d·I and Φ = φ·I, without a matrix."""
    size, users = links.net.num_antennas, links.served_users.numbers
    d = links.scattered.double() / links.net.noise_power
    phi = d * pilot_variances(links.without_mean(), p).known
    direct = torch.zeros_like(d) if mean is None else squared(mean).sum(-1)

    def outer(of_served: Tensor, of_all: Tensor) -> Tensor:
        return take(of_served, users).unsqueeze(-1) * of_all.unsqueeze(-2)

    shared = size * outer(safe_sqrt(phi), safe_sqrt(phi))
    return _Traces(shared, size * outer(phi, d), outer(direct, d), outer(phi, direct))


def _same_pilot(links: Links) -> Tensor:
    """[..., J, S, U]."""
    return take(links.pilots, links.served_users.numbers).unsqueeze(-1) == links.pilots.unsqueeze(-2)


def _of_served(links: Links, per_link: Tensor) -> Tensor:
    """[..., J, S, x] out of [..., J, U, x]."""
    return columns(per_link.mT, links.served_users.numbers).mT
