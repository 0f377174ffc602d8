"""The downlink SE when each user learns its precoded channels a_v = √ρ_v·w_vᴴh from the T payload symbols.

    SE = (T/S)·E log₂(1 + |a_u|² / (Σ_{own cell, v ≠ u} |a_v|² + Σ_{other cells} E|a_v|² + σ²))
         − (1/S)·Σ_{own cell} log₂(1 + T·var(a_v)/σ²),        and at least 0

A mean stands inside the logarithm, so the same blocks are drawn twice.
"""

import math
from functools import partial

import torch
from torch import Tensor

from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.products import column_powers, columns, without_scale
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.efficiency.sources import TrueBlocks, responses
from mmimo_torch.link.block_loop import Blocks, Powers, Source, Statistic, Tile, over_blocks
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import require_cells


def estimation_bound(
    source: Source, count: int, unit_norm: bool, blocks: Blocks, net: Network, powers: Powers, errors: bool
) -> list[list[Tensor]]:
    """For each of `count` precoders, the SE and any errors."""
    require_cells(net, "The estimation bound", 'bound="hardening"')
    width = net.gains.shape[-2:].numel() ** 2
    first = [Statistic(partial(_leaks, n, unit_norm), _other_cells, width=width) for n in range(count)]
    means = over_blocks(source, first, blocks, net, powers)  # For each precoder [..., groups, L, K], and ρ/E‖g‖²
    given = dict(powers)
    for n, (outside, weights) in enumerate(means):
        given |= {f"other cells {n}": outside.select(-3, 0), f"weights {n}": weights}
    second = [Statistic(partial(_rates, n, unit_norm), _bound, ["own"]) for n in range(count)]
    found = []
    for (outside, _), (nats, slope) in zip(means, over_blocks(source, second, blocks, net, given), strict=True):
        # Leaving a group out also moves the other cells' mean.
        nats = nats + slope * (outside - outside.narrow(-3, 0, 1)).detach()
        found.append(jackknife(nats.clamp_min(0).movedim(-3, 0), net, errors))
    return found


def _leaks(number: int, unit_norm: bool, block: TrueBlocks) -> dict[str, Tensor]:
    _, leaks, norm, scale = responses(block, number)
    square = safe_divide(torch.ones_like(norm), norm) if unit_norm else scale.square()
    return {
        "leaks": leaks.masked_fill(block.links.serves().unsqueeze(-2), 0) * square.unsqueeze(-1),
        "norm": norm * square,
    }


def _other_cells(sums: Sums, tile: Tile) -> list[Tensor]:
    weights = safe_divide(tile.powers["rho"], sums.mean("norm"))
    outside = (sums.mean("leaks") * weights.unsqueeze(-1)).sum((-3, -2)).unflatten(-1, weights.shape[-2:])
    return [outside.movedim(0, -3), weights.select(0, 0)]


def _rates(number: int, unit_norm: bool, block: TrueBlocks) -> dict[str, Tensor]:
    links, (vectors, scale) = block.links, without_scale(block.vectors[number])
    outside, weights = (links.of_served(block.powers[f"{name} {number}"]) for name in ("other cells", "weights"))
    scale = safe_divide(torch.ones_like(scale), safe_sqrt(column_powers(vectors))) if unit_norm else scale
    served = columns(block.channel.flatten(-3, -2).mT, links.served) / math.sqrt(links.net.noise_power)
    own = (vectors.mH @ served) * (scale * safe_sqrt(weights)).unsqueeze(-1)  # a, [..., J, v, u]
    useful, heard = diagonal(squared(own)), squared(own)
    rest = 1 + outside + (heard * (1 - torch.eye(heard.shape[-1], device=heard.device))).sum(-2)
    return {"rate": (useful / rest).log1p(), "slope": (-useful / rest / (rest + useful)).detach(), "own": own}


def _bound(sums: Sums, tile: Tile) -> list[Tensor]:
    length = tile.net.coherence_symbols - tile.net.num_pilots
    nats = sums.mean("rate") - (length * sums.variance("own")).log1p().sum(-2) / length
    return [nats.movedim(0, -3), sums.mean("slope").movedim(0, -3)]
