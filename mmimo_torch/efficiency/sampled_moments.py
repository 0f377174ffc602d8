"""The table of moments as means over blocks, for any vectors on any channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.products import column_powers, unit_columns, without_scale
from mmimo_torch.base.sums import Product, Sums
from mmimo_torch.base.tensors import as_complex, as_real, safe_divide, safe_sqrt, squared, take
from mmimo_torch.efficiency.moment_table import Form, MomentTable, StationMoments, Use
from mmimo_torch.efficiency.sources import TrueBlocks
from mmimo_torch.link.block_loop import Blocks, Statistic, Tile
from mmimo_torch.network.links import Links, clusters_of
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free


def moment_statistic(number: int, form: Form, net: Network, use: Use) -> Statistic:
    """What is wanted of the table of the combiner of this number."""
    return (_of_links if form.by_link else _of_users)(number, form, net, use)


def _of_users(number: int, form: Form, net: Network, use: Use) -> Statistic:
    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        service, h = block.links.service, block.channel.flatten(-3, -2).mT
        g, scale = service.without_scale(block.vectors[number])
        parts = column_powers(g).double()
        found = measured(service.combined(g / math.sqrt(net.noise_power), h), service.summed(parts), scale, form)
        if is_cell_free(net):
            found["parts"] = found["norm"] * safe_divide(parts, parts.sum(-2, keepdim=True))
        return found

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        return use(MomentTable.of_users(means_of(sums), _shares(sums) if is_cell_free(net) else ()), tile)

    return Statistic(measure, result, ["response", "parts"], table_size(net, form))


def _of_links(number: int, form: Form, net: Network, use: Use) -> Statistic:
    """This table is large, so only each user's own variance is summed about its mean.

    Any other variance enters a bound beside its squared mean, which hides the rounding of a plain difference.
    """

    def measure(block: TrueBlocks) -> dict[str, Tensor | Product]:
        clusters, h = clusters_of(block.links), block.channel.flatten(-3, -2).mT
        g, scale = without_scale(clusters.of_served_users(block.vectors[number]))
        norm, g = column_powers(g).double(), g.mH / math.sqrt(net.noise_power)
        response, scale = g @ h, scale_of(norm, scale, form).unsqueeze(-1)
        return {
            "response": Product(g * scale, h),
            "power": squared(response).double().mul_(scale.square()),
            "own": take(response, clusters.users.numbers.unsqueeze(-1)) * scale,
            "norm": norm * scale.square().squeeze(-1),
        }

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        links, mean = Links(tile.net, tile.stations), sums.mean("response")
        own = unit_columns(links.served_users.numbers, mean.shape[-1]).mT
        variance = torch.where(own, sums.variance("own"), (sums.mean("power") - squared(mean)).clamp_min(0))
        return use(MomentTable.of_links(StationMoments.normalised(mean, variance, sums.mean("norm")), links), tile)

    return Statistic(measure, result, ["own"], table_size(net, form))


def measured(response: Tensor, norm: Tensor, scale: Tensor, form: Form) -> dict[str, Tensor]:
    """A block's gᴴh [..., S, U] and ‖g‖² [..., S] in float64, from those of g/scale. With unit norm, those of g/‖g‖."""
    norm = norm.double()
    scale = scale_of(norm, scale, form)
    wide = as_real(response).to(torch.float64, copy=True).mul_(scale.unsqueeze(-1))  # The largest tensor, copied once
    return {"response": as_complex(wide), "norm": norm * scale.square()}


def means_of(sums: Sums) -> StationMoments:
    """From the sums of what is `measured`."""
    return StationMoments.normalised(sums.mean("response"), sums.variance("response"), sums.mean("norm"))


def table_size(net: Network, form: Form) -> int:
    """About how many entries one drop's table has."""
    if form.by_link:
        return 2 * net.gains.shape[-3:].numel() * clusters_of(Links(net)).users.numbers.shape[-1]
    return net.gains.shape[-2:].numel() ** 2


def with_few_groups(blocks: Blocks, statistic: Statistic, net: Network) -> Blocks:
    """Each group of blocks keeps a table of its own, and those of links are large."""
    return blocks._replace(groups=min(blocks.groups, max(8, how_many(statistic.width, net.gains))))


def scale_of(norm: Tensor, scale: Tensor, form: Form) -> Tensor:
    return safe_divide(torch.ones_like(norm), safe_sqrt(norm)) if form.unit_norm else scale.double()


def _shares(sums: Sums) -> list[Tensor]:
    whole = sums.mean("norm")
    variance = sums.variance("parts") / sums.num_blocks
    return [safe_divide(sums.mean("parts"), whole).mT, safe_divide(variance, whole.square()).mT]
