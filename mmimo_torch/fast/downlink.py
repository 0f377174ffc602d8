"""Faster ways to a precoder's table of moments: a closed form, or in the paper's model blocks without antennas."""

from collections.abc import Sequence

from torch import Tensor

from mmimo_torch.base.products import column_powers, without_scale
from mmimo_torch.base.sums import Sums
from mmimo_torch.efficiency.closed_forms import closed_form, has_closed_form, on_channels
from mmimo_torch.efficiency.downlink import DownlinkSE, tables
from mmimo_torch.efficiency.moment_table import MomentTable, Use
from mmimo_torch.efficiency.sampled_moments import means_of, measured, table_size
from mmimo_torch.fast.combiners import form_of
from mmimo_torch.fast.monte_carlo import drawn_estimates
from mmimo_torch.fast.received import Received
from mmimo_torch.link.block_loop import Blocks, Powers, Statistic, Tile, over_blocks
from mmimo_torch.link.combiners.combiner import AnyCombiner
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network


def tables_in_closed_form(
    layer: DownlinkSE, precoders: Sequence[AnyCombiner], use: Use, blocks: Blocks, net: Network, powers: Powers
) -> list[list[Tensor]]:
    """For those precoders that have one. The others still share their blocks."""
    known = [has_closed_form(one, net, layer._form) for one in precoders]
    others = [one for one, closed in zip(precoders, known, strict=True) if not closed]
    sampled = iter(tables(layer, others, use, blocks, net, powers) if others else ())
    return [
        closed_form(one, layer._form, use, net, powers) if closed else next(sampled)
        for one, closed in zip(precoders, known, strict=True)
    ]


def tables_without_antennas(
    layer: DownlinkSE, precoders: Sequence[AnyCombiner], use: Use, blocks: Blocks, net: Network, powers: Powers
) -> list[list[Tensor]]:
    """From the responses along the pilots' directions, at a cost that does not grow with M."""
    layer._warn_of_few_blocks()

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        return use(MomentTable.of_users(on_channels(means_of(sums), Links(tile.net), tile.powers["p"])), tile)

    def of(precoder: AnyCombiner) -> list[Tensor]:
        fast = form_of(precoder)

        def measure(y: Received) -> dict[str, Tensor]:
            assert y.estimate is not None
            vectors, scale = without_scale(fast.solve(y) * (fast.scale(y.estimate, y) > 0).unsqueeze(-2))
            return measured(vectors.mH @ y.directions, column_powers(vectors), scale, layer._form)

        source = drawn_estimates(net, layer.pilots.pilot_book, [precoder], [fast.assumes], held=True)
        statistic = Statistic(measure, result, ["response"], table_size(net, layer._form))
        return over_blocks(source, [statistic], blocks, net, powers)[0]

    return [of(precoder) for precoder in precoders]
