"""The table of moments as means over blocks, for any vectors on any channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mmimo_torch.base.products import column_powers, responses_of, without_scale
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, safe_sqrt
from mmimo_torch.efficiency.moment_table import Form, MomentTable, StationMoments, Use
from mmimo_torch.efficiency.sources import TrueBlocks
from mmimo_torch.link.block_loop import Statistic, Tile
from mmimo_torch.network.links import Links, clusters_of
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free


def moment_statistic(number: int, form: Form, net: Network, use: Use) -> Statistic:
    """What is wanted of the table of the combiner of this number."""
    centralised = is_cell_free(net) and not form.by_link

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        service, g, h = block.links.service, block.vectors[number], block.channel.flatten(-3, -2).mT
        if form.by_link:
            g, scale = without_scale(clusters_of(block.links).of_served_users(g))
            return measured(responses_of(g / math.sqrt(net.noise_power), h), column_powers(g), scale, form)
        g, scale = service.without_scale(g)
        parts = column_powers(g)
        found = measured(service.combined(g / math.sqrt(net.noise_power), h), service.summed(parts), scale, form)
        if centralised:
            found["parts"] = found["norm"] * safe_divide(parts.double(), parts.double().sum(-2, keepdim=True))
        return found

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        if form.by_link:
            return use(MomentTable.of_links(means_of(sums), Links(tile.net, tile.stations)), tile)
        return use(MomentTable.of_users(means_of(sums), _shares(sums) if centralised else ()), tile)

    return Statistic(measure, result, ["response", "parts"], table_size(net, form))


def measured(response: Tensor, norm: Tensor, scale: Tensor, form: Form) -> dict[str, Tensor]:
    """A block's gᴴh [..., S, U] and ‖g‖² [..., S] in float64, from those of g/scale. With unit norm, those of g/‖g‖."""
    norm = norm.double()
    scale = safe_divide(torch.ones_like(norm), safe_sqrt(norm)) if form.unit_norm else scale.double()
    return {"response": response * scale.unsqueeze(-1), "norm": norm * scale.square()}


def means_of(sums: Sums) -> StationMoments:
    """From the sums of what is `measured`."""
    return StationMoments.normalised(sums.mean("response"), sums.variance("response"), sums.mean("norm"))


def table_size(net: Network, form: Form) -> int:
    """About how many entries one drop's table has."""
    if form.by_link:
        return 2 * net.gains.shape[-3:].numel() * clusters_of(Links(net)).users.numbers.shape[-1]
    return net.gains.shape[-2:].numel() ** 2


def _shares(sums: Sums) -> list[Tensor]:
    whole = sums.mean("norm")
    variance = sums.variance("parts") / sums.num_blocks
    return [safe_divide(sums.mean("parts"), whole).mT, safe_divide(variance, whole.square()).mT]
