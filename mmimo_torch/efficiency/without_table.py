"""The downlink SE where no table of moments holds: for precoders that are sent as they are, for distributed ones on
base stations that need not fade independently, and for users who know their gains.

With the responses r of reception.py, the hardening bound is

    SINR_u = |E r_uu|² / (Σ_{v ≠ u} E|r_vu|² + var r_uu + σ²)

The genie's rate has the same ratio in each block, without the means and the variance.
"""

from collections.abc import Sequence

from torch import Tensor

from mmimo_torch.base.tensors import squared
from mmimo_torch.efficiency.bounds import hardening
from mmimo_torch.efficiency.moment_table import Form
from mmimo_torch.efficiency.reception import Reception, amplitudes, receptions
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.link.block_loop import Blocks, Powers, Source, Tile
from mmimo_torch.network.network import Network


def rates_without_table(
    source: Source, forms: Sequence[Form], genie: bool, blocks: Blocks, net: Network, powers: Powers, errors: bool
) -> list[list[Tensor]]:
    """For each precoder, the SE and any errors.

    Where E‖g‖² stands inside the responses, the same blocks are drawn twice.
    """

    def bound(heard: Reception, tile: Tile) -> list[Tensor]:
        return mean(hardening(squared(heard.gain), heard.others + heard.variance).log1p(), tile)

    def mean(nats: Tensor, tile: Tile) -> list[Tensor]:
        return jackknife(nats, tile.net, errors)

    factors = amplitudes(source, forms, blocks, net, powers)
    return receptions(source, factors, forms, mean if genie else bound, blocks, net, powers, genie)
