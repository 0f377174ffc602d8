"""Large-scale fading decoding: each base station combines alone, and weights x join a user's base stations.

With m_v[a] = E g_aᴴh_av, and base stations that fade independently, the use-and-then-forget bound is

    SINR_u = τ_u·|xᴴm_u|² / xᴴQx,    Q = Σ_{v ≠ u} τ_v·m_v·m_vᴴ + diag(Σ_v τ_v·var g_aᴴh_av + σ²·E‖g_a‖²)

"optimal" takes x = Q⁻¹·m_u, "partial" takes that Q over the users who share a base station with u, and "none" is x = 1.
"""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import diagonal, loaded_solve
from mmimo_torch.base.products import column_powers, unit_columns, without_scale
from mmimo_torch.base.sums import Product, Sums
from mmimo_torch.base.tensors import group_sum, safe_divide, squared
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.efficiency.sources import TrueBlocks
from mmimo_torch.link.block_loop import Statistic, Tile
from mmimo_torch.network.clusters import Clusters
from mmimo_torch.network.links import Links, clusters_of
from mmimo_torch.network.network import Network

DECODING = {
    "optimal": "optimal large-scale fading decoding",
    "partial": "partial large-scale fading decoding",
    "none": "equal weights for the base stations",
}
LSFD = tuple(DECODING)
_ADVICE = "Check the units of the powers, or use more blocks."


def lsfd_bound(lsfd: str, number: int, errors: bool, net: Network) -> Statistic:
    """For the combiner of this number. τ is the last of the powers."""

    def measure(block: TrueBlocks) -> dict[str, Tensor | Product]:
        clusters, tau = clusters_of(block.links), block.powers[-1].unsqueeze(-2)
        unit, scale = without_scale(clusters.of_served_users(block.vectors[number]))
        g, h, scale = unit.mH / math.sqrt(net.noise_power), block.channel.flatten(-3, -2).mT, scale.double()
        own, heard = (g * clusters.of_served_users(h).mT).sum(-1), squared(g @ h)
        others, noise = _others(clusters, tau), column_powers(unit)
        counted = {"rest": others} | (
            {"near": others * clusters.neighbours_of_served_users()} if lsfd == "partial" else {}
        )
        found = {name: ((heard * power).sum(-1) + noise) * scale.square() for name, power in counted.items()}
        return {"own": own * scale, "means": Product(g * scale.unsqueeze(-1), h), **found}

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        clusters, tau = clusters_of(Links(tile.net, tile.stations)), tile.powers[-1].double()
        own, spread = (clusters.by_user(x.unsqueeze(-1)) for x in (sums.mean("own"), sums.variance("own")))
        means = clusters.by_user(sums.mean("means"))  # [..., U, n, U]
        coherent, others = squared(means), tau * (1 - torch.eye(tau.shape[-1], device=tau.device))

        def diagonal_of(name: str, powers: Tensor) -> Tensor:
            rest = clusters.by_user(sums.mean(name).unsqueeze(-1)) - coherent @ powers.unsqueeze(-1)
            return (rest.clamp_min(0) + tau.mT.unsqueeze(-1) * spread).squeeze(-1)

        x = torch.ones_like(own)
        if lsfd != "none":
            name, powers = ("rest", others) if lsfd == "optimal" else ("near", others * clusters.neighbours)
            x = _solved((means * powers.unsqueeze(-2)) @ means.mH, diagonal_of(name, powers), own)
        rest = (squared(x.mH @ means).squeeze(-2) * others).sum(-1)
        rest = rest + (squared(x).squeeze(-1) * diagonal_of("rest", others)).sum(-1)
        sinr = safe_divide(tau * squared(x.mH @ own).flatten(-3).unsqueeze(-2), rest.unsqueeze(-2))
        return jackknife(sinr.log1p(), tile.net, errors, with_bias=lsfd != "none")

    return Statistic(measure, result, ["own"], sums_of_drop(net))


def warn_of_fitted_weights(num_blocks: int, net: Network) -> None:
    """The SE is too high by about 1% times the number of a user's weights over the number of blocks."""
    serving = net.serving
    if (
        serving is not None
        and checks.has_values(serving)
        and num_blocks < 2 * (count := float(serving.sum(-2).float().mean()))
    ):
        checks.warn(
            f"Each user's {count:.0f} decoding weights are fitted on the {num_blocks} blocks that score them, so the "
            "SE is "
            f"about {count / num_blocks:.1f}% too high. Use at least {10 * count:.0f} blocks for a figure to publish."
        )


def sums_of_drop(net: Network) -> int:
    """About how many entries the means m have."""
    return net.gains.shape[-3:].numel() * min(net.num_pilots, net.users_per_cell)


def measured_weights(number: int) -> Statistic:
    """Behind hardware: x = (E z·zᴴ)⁻¹·E z·s* [..., J, U], for the base stations' outputs z and the symbols s."""

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        assert block.payload is not None
        clusters, (symbols, signal) = clusters_of(block.links), block.payload
        z = clusters.by_user((clusters.of_served_users(block.vectors[number]).mH @ signal).to(torch.complex128))
        return {"cross": z @ symbols.squeeze(-3).unsqueeze(-1).conj().to(z.dtype), "covariance": z @ z.mH}

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        clusters, covariance = clusters_of(Links(tile.net)), sums.mean("covariance").squeeze(0)
        x = _solved(covariance, 1e-9 * diagonal(covariance).real, sums.mean("cross").squeeze(0))
        x = safe_divide(x.squeeze(-1), x.abs().amax(-2))
        return [group_sum(x, clusters.stations.numbers, tile.net.num_stations).mT.to(tile.net.dtype.to_complex())]

    return Statistic(measure, result)


def _others(clusters: Clusters, tau: Tensor) -> Tensor:
    """[..., J, S, U]: the powers, without that of each served user."""
    return tau * unit_columns(clusters.users.numbers, tau.shape[-1]).mT.logical_not()


def _solved(matrix: Tensor, ridge: Tensor, rhs: Tensor) -> Tensor:
    """A base station that hears nothing of the user has an empty row, and gets the weight 0."""
    return loaded_solve(matrix, ridge + (ridge == 0), rhs, "The covariance of the base stations' outputs", _ADVICE)
