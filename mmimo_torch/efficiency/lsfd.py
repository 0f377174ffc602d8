"""Large-scale fading decoding from blocks: how many it needs, and its weights behind hardware.

bounds.py has the weights for a linear link.
"""

from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import group_sum, safe_divide
from mmimo_torch.efficiency.bounds import LSFD, solved_weights
from mmimo_torch.efficiency.sources import TrueBlocks
from mmimo_torch.link.block_loop import Statistic, Tile
from mmimo_torch.link.combiners.combiner import is_distributed
from mmimo_torch.network.links import Links, clusters_of
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free


def check_lsfd(lsfd: str | None, bound: str | None, net: Network | None = None) -> None:
    if lsfd is None:
        return
    if checks.check_choice("lsfd", lsfd, LSFD) != "none" and bound == "genie":
        raise ValueError(
            f'lsfd="{lsfd}" belongs to the use-and-then-forget bound. With the genie bound, set it to "none".'
        )
    if net is not None and not is_cell_free(net):
        raise ValueError("lsfd weighs the base stations that serve a user, and in cells there is one. Leave it out.")


def decoding_of(combiner: Any, lsfd: str | None) -> str | None:
    """A distributed combiner takes the optimal weights unless it is given others."""
    return lsfd or ("optimal" if is_distributed(combiner) else None)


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
            f"SE is about {count / num_blocks:.1f}% too high. Use at least {10 * count:.0f} blocks for a figure to "
            "publish."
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
        ridge = 1e-9 * diagonal(covariance).real  # A base station that hears nothing of the user has an empty row.
        x = solved_weights(covariance, ridge + (ridge == 0), sums.mean("cross").squeeze(0).squeeze(-1))
        x = safe_divide(x, x.abs().amax(-1, keepdim=True))
        return [group_sum(x, clusters.stations.numbers, tile.net.num_stations).mT.to(tile.net.dtype.to_complex())]

    return Statistic(measure, result)
