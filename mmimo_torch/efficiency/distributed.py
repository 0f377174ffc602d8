"""Distributed precoders on base stations that need not fade independently, so that no table of moments holds.

User v's precoder has the parts √ρ_av·w_av, with w_av = g_av/√E‖g_av‖², or g_av/‖g_av‖ in each block. With the responses
r_uv = Σ_a √ρ_av·h_auᴴw_av, the hardening bound is

    SINR_u = |E r_uu|² / (Σ_{v ≠ u} E|r_uv|² + var r_uu + σ²)
"""

from functools import partial

import torch
from torch import Tensor

from mmimo_torch.base.products import column_powers, without_scale
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared
from mmimo_torch.efficiency.bounds import hardening
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.efficiency.sources import TrueBlocks, responses
from mmimo_torch.link.block_loop import Blocks, Powers, Source, Statistic, Tile, over_blocks
from mmimo_torch.network.network import Network


def distributed_se(
    source: Source, count: int, unit_norm: bool, blocks: Blocks, net: Network, powers: Powers, errors: bool
) -> list[list[Tensor]]:
    """For each of `count` precoders, the SE and any errors, at ρ [..., A, U].

    E‖g‖² stands inside the responses, so the same blocks are drawn twice.
    """
    width = net.gains.shape[-2:].numel() ** 2
    norms = [
        Statistic(partial(_norms, n, unit_norm), lambda sums, _: [sums.mean("norm")[0]], width=width)
        for n in range(count)
    ]
    amplitudes = {
        f"amplitude {n}": safe_divide(safe_sqrt(powers["rho"].double()), safe_sqrt(norm))
        for n, (norm,) in enumerate(over_blocks(source, norms, blocks, net, powers))
    }
    bounds = [
        Statistic(partial(_responses, n, unit_norm), partial(_bound, errors), ["own"], width) for n in range(count)
    ]
    return over_blocks(source, bounds, blocks, net, {**powers, **amplitudes})


def _local_parts(number: int, unit_norm: bool, block: TrueBlocks) -> tuple[Tensor, Tensor]:
    """The vectors as parts of a size near 1, and a scale in float64. With `unit_norm`, of g/‖g‖."""
    unit, scale = without_scale(block.links.service.masked(block.vectors[number]))
    norm = column_powers(unit).double()
    return unit, safe_divide(torch.ones_like(norm), safe_sqrt(norm)) if unit_norm else scale.double()


def _norms(number: int, unit_norm: bool, block: TrueBlocks) -> dict[str, Tensor]:
    unit, scale = _local_parts(number, unit_norm, block)
    return {"norm": column_powers(unit) * scale.square()}


def _responses(number: int, unit_norm: bool, block: TrueBlocks) -> dict[str, Tensor]:
    unit, scale = _local_parts(number, unit_norm, block)
    sent = unit * (scale * block.powers[f"amplitude {number}"]).to(block.links.net.dtype).unsqueeze(-2)
    own, leaks, _, scale = responses(block._replace(vectors=[sent]), 0)
    return {"own": own * scale, "others": (leaks * scale.square().unsqueeze(-1)).sum(-2)}


def _bound(errors: bool, sums: Sums, tile: Tile) -> list[Tensor]:
    sinr = hardening(squared(sums.mean("own")), sums.mean("others") + sums.variance("own"))
    return jackknife(sinr.log1p(), tile.net, errors)
