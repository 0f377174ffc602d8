"""Distributed precoders on base stations that need not fade independently, so that no table of moments holds.

With the responses r of reception.py, the hardening bound is

    SINR_u = |E r_uu|² / (Σ_{v ≠ u} E|r_vu|² + var r_uu + σ²)
"""

from torch import Tensor

from mmimo_torch.base.tensors import squared
from mmimo_torch.efficiency.bounds import hardening
from mmimo_torch.efficiency.moment_table import Form
from mmimo_torch.efficiency.reception import Reception, amplitudes, receptions
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.link.block_loop import Blocks, Powers, Source, Tile
from mmimo_torch.network.network import Network


def distributed_se(
    source: Source, count: int, unit_norm: bool, blocks: Blocks, net: Network, powers: Powers, errors: bool
) -> list[list[Tensor]]:
    """For each of `count` precoders, the SE and any errors, at ρ [..., A, U].

    E‖g‖² stands inside the responses, so the same blocks are drawn twice.
    """

    def bound(heard: Reception, tile: Tile) -> list[Tensor]:
        return jackknife(hardening(squared(heard.gain), heard.others + heard.variance).log1p(), tile.net, errors)

    form = Form(by_link=True, unit_norm=unit_norm)
    return receptions(source, amplitudes(source, count, form, blocks, net, powers), form, bound, blocks, net, powers)
