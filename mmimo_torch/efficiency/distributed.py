"""The downlink of a cell-free network in which each base station precodes alone, with a power ρ_au for each link.

User v's precoder has the parts √ρ_av·w_av, with w_av = g_av/√E‖g_av‖², or g_av/‖g_av‖ in each block. With the responses
r_uv = Σ_a √ρ_av·h_auᴴw_av, the hardening bound is

    SINR_u = |E r_uu|² / (Σ_{v ≠ u} E|r_uv|² + var r_uu + σ²)
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.products import column_powers, without_scale
from mmimo_torch.base.shapes import Power
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.efficiency.sources import TrueBlocks, responses
from mmimo_torch.link.block_loop import Blocks, Source, Statistic, Tile, over_blocks
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network, check_network


def distributed_se(
    source: Source, count: int, unit_norm: bool, blocks: Blocks, net: Network, powers: Sequence[Tensor], errors: bool
) -> list[list[Tensor]]:
    """For each of `count` precoders, the SE and any errors. ρ [..., A, U] is the last of the powers.

    E‖g‖² stands inside the responses, so the same blocks are drawn twice.
    """
    width = net.gains.shape[-2:].numel() ** 2
    norms = [
        Statistic(partial(_norms, n, unit_norm), lambda sums, _: [sums.mean("norm")[0]], width=width)
        for n in range(count)
    ]
    amplitudes = [
        safe_divide(safe_sqrt(powers[-1].double()), safe_sqrt(norm))
        for (norm,) in over_blocks(source, norms, blocks, net, powers)
    ]
    bounds = [
        Statistic(partial(_responses, n, unit_norm, n - count), partial(_bound, errors), ["own"], width)
        for n in range(count)
    ]
    return over_blocks(source, bounds, blocks, net, [*powers, *amplitudes])


def local_parts(vectors: Tensor, unit_norm: bool) -> tuple[Tensor, Tensor]:
    """Vectors [..., M, n] as parts of a size near 1 and a scale in float64. With `unit_norm`, of g/‖g‖."""
    unit, scale = without_scale(vectors)
    norm = column_powers(unit).double()
    return unit, safe_divide(torch.ones_like(norm), safe_sqrt(norm)) if unit_norm else scale.double()


def _norms(number: int, unit_norm: bool, block: TrueBlocks) -> dict[str, Tensor]:
    unit, scale = local_parts(block.links.service.masked(block.vectors[number]), unit_norm)
    return {"norm": column_powers(unit) * scale.square()}


def _responses(number: int, unit_norm: bool, position: int, block: TrueBlocks) -> dict[str, Tensor]:
    unit, scale = local_parts(block.links.service.masked(block.vectors[number]), unit_norm)
    sent = unit * (scale * block.powers[position]).to(block.links.net.dtype).unsqueeze(-2)
    own, leaks, _, scale = responses(block._replace(vectors=[sent]), 0)
    return {"own": own * scale, "rest": (leaks * scale.square().unsqueeze(-1)).sum(-2)}


def _bound(errors: bool, sums: Sums, tile: Tile) -> list[Tensor]:
    sinr = squared(sums.mean("own")) / (sums.mean("rest") + sums.variance("own") + 1)
    return jackknife(sinr.log1p(), tile.net, errors)


def check_link_power(name: str, power: Power, net: Network) -> Tensor:
    """A checked ρ [..., A, 1, U], with 0 where a base station does not serve the user. A number is each link's."""
    check_network(net)
    if net.serving is None:
        raise ValueError("Distributed precoding is for cell-free networks. In cells, leave distributed out.")
    shape = net.gains.shape[-3:]
    if isinstance(power, Tensor) and power.ndim:
        if power.shape[-3:] != shape:
            raise ValueError(
                f"A distributed precoder has a power for each link, so {name} must have the shape of the gains, "
                f"[..., {shape[0]}, 1, {shape[2]}], got {list(power.shape)}."
            )
        checks.broadcast_batch(**{"network": net.batch_shape, name: power.shape[:-3]})
        stacked = power.reshape((1,) * (net.gains.ndim - power.ndim) + power.shape).movedim(-3, 0)
        return check_power(name, stacked, net).movedim(0, -3) * net.serving.unsqueeze(-2)
    return check_power(name, power, net).unsqueeze(-3) * net.serving.unsqueeze(-2)
