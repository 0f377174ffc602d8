"""Faster ways to a precoder's table of moments: a closed form, or in the paper's model blocks without antennas."""

import copy
from collections.abc import Sequence

from torch import Tensor

from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.products import column_powers, without_scale
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import group_sum, safe_divide, safe_sqrt, sum_of_others, take, without_diagonal
from mmimo_torch.efficiency.bounds import hardening
from mmimo_torch.efficiency.closed_forms import array_gains, channel_parts, closed_form, has_closed_form, on_channels
from mmimo_torch.efficiency.downlink import DownlinkSE, of_all_blocks, tables
from mmimo_torch.efficiency.moment_table import MomentTable, Use
from mmimo_torch.efficiency.moments import as_rows
from mmimo_torch.efficiency.reception import Reception
from mmimo_torch.efficiency.sampled_moments import means_of, measured, table_size
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.fast.combiners import form_of
from mmimo_torch.fast.monte_carlo import drawn_estimates
from mmimo_torch.fast.received import Received
from mmimo_torch.link.block_loop import Blocks, Powers, Statistic, Tile, over_blocks
from mmimo_torch.link.combiners.combiner import AnyCombiner, our_name
from mmimo_torch.network.clusters import Listing
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free

_LONG_ARRAY = 50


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


def rates_without_a_table(
    layer: DownlinkSE, blocks: Blocks, net: Network, powers: Powers, errors: bool
) -> list[list[Tensor]]:
    """The closed forms under i.i.d. fading, where each base station precodes alone.

    Their moments are products of small factors, so the sums over the users go through the pilots.
    """
    links, p = Links(net), powers["p"]
    amplitude, error = channel_parts(links, p)
    served, pilots = Listing(links.served, links.own(links.serves())), links.own(links.pilots)
    coherent = _coherent_over_links if is_cell_free(net) else _coherent_in_cells

    def of(precoder: AnyCombiner) -> list[Tensor]:
        gains = array_gains(precoder, links, p, served, layer._form.unit_norm)
        rho = powers["rho"].double() * (gains.norm > 0)
        signal, contamination = coherent(links, rho, gains.amplitude, amplitude)
        # Σ_v ρ_av·f² on each pilot: from the vectors of the other pilots that do not null it, and from its own.
        matched, forced, own = (
            group_sum(rho * part, pilots, net.num_pilots)
            for part in (gains.forced.logical_not(), gains.forced, gains.own_share)
        )
        through = sum_of_others(matched) + sum_of_others(forced) * gains.nulled.logical_not() + own
        spread = (rho.sum(-1, keepdim=True) * error + take(through, links.pilots) * amplitude.square()).sum(-2)
        sinr = hardening(signal, contamination + spread).unflatten(-1, net.gains.shape[-2:])
        return jackknife(sinr.log1p().unsqueeze(0), net, errors)

    return [of(precoder) for precoder in layer._layers]


def _coherent_over_links(links: Links, rho: Tensor, gain: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
    """(Σ_a √(ρ_av·G_av·φ_au))² for v = u, and its sum over the other users v of u's pilot. Both are [..., U]."""
    coherent = ((safe_sqrt(rho) * gain).mT @ amplitude).square() * (links.pilots.mT == links.pilots)
    return diagonal(coherent), without_diagonal(coherent).sum(-2)


def _coherent_in_cells(links: Links, rho: Tensor, gain: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
    """The same where one base station a serves each user, so that it is linear in ρ."""
    sent, known, pilots, count = rho * gain.square(), amplitude.square(), links.own(links.pilots), links.net.num_pilots
    from_afar = links.foreign(take(group_sum(sent, pilots, count), links.pilots) * known).sum(-2)
    signal, from_the_cell = ((x * links.own(known)).flatten(-2) for x in (sent, sum_of_others(sent, pilots, count)))
    return signal, from_afar + from_the_cell


def received_by_table(layer: DownlinkSE, blocks: Blocks, views: Sequence[Network], powers: Powers) -> list[Tensor]:
    """From a table that needs no antennas. On long arrays M-MMSE's equivalent errs less than the blocks would."""
    net, form = views[0], layer._form

    def heard(table: MomentTable, tile: Tile) -> list[Tensor]:
        rho = as_rows(tile.powers["rho"], form.by_link)
        norm = group_sum(table.norm, table.stations, net.num_stations if form.by_link else 1).mT.select(0, 0)
        return [norm.reshape(tile.powers["rho"].shape), *of_all_blocks(Reception.of_table(table, rho, net), tile)]

    layer = copy.copy(layer)
    layer.deterministic = our_name(layer._layers[0]) == "m-mmse" and net.num_antennas >= _LONG_ARRAY
    (norm, *first), *later = (layer._tables(blocks, powers, heard, view)[0] for view in views)
    root = safe_sqrt(powers["rho"].double())
    factors = root if form.unit_norm else safe_divide(root, safe_sqrt(norm * net.noise_power))
    return [factors, *first, *(part for parts in later for part in parts[1:])]
