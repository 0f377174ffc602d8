"""Faster ways to a precoder's table of moments: a closed form, or in the paper's model blocks without antennas."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.products import column_powers, unit_columns, without_scale
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import (
    as_real,
    dense,
    group_sum,
    safe_divide,
    safe_sqrt,
    scaled,
    squared,
    sum_of_others,
    take,
    without_diagonal,
)
from mmimo_torch.efficiency.bounds import hardening
from mmimo_torch.efficiency.closed_forms import array_gains, channel_parts, closed_form, has_closed_form, on_channels
from mmimo_torch.efficiency.correlated_equivalent import links_in_any_basis
from mmimo_torch.efficiency.downlink import DownlinkSE, of_all_blocks, tables
from mmimo_torch.efficiency.moment_table import MomentTable, StationMoments, Use
from mmimo_torch.efficiency.moments import as_rows
from mmimo_torch.efficiency.reception import Reception
from mmimo_torch.efficiency.sampled_moments import means_of, measured, scale_of, table_size, with_few_groups
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.fast.cell_free import Pooled
from mmimo_torch.fast.combiners import form_of
from mmimo_torch.fast.estimators import mmse_statistics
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


def tables_of_estimates(
    layer: DownlinkSE, precoders: Sequence[AnyCombiner], use: Use, blocks: Blocks, net: Network, powers: Powers
) -> list[list[Tensor]]:
    """For distributed precoders, without the channels. The error e = h − ĥ is independent of every estimate, so

    E[gᴴh] = E[gᴴĥ] and var(gᴴh) = var(gᴴĥ) + tr(C·E[g·gᴴ]).
    """
    layer._warn_of_few_blocks()
    book = layer.pilots.pilot_book

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        links, outer = links_in_any_basis(tile.net, tile.stations), sums.mean("outer")
        errors = mmse_statistics(links, tile.powers["p"], book)
        size, norm = errors.variances.gains * errors.variances.known, diagonal(outer).real.sum(-1)
        if errors.white:
            unknown = norm.unsqueeze(-1) * errors.variance().unsqueeze(-2)
        else:
            unknown = torch.einsum("...umn,...snm->...su", errors.covariance().to(outer.dtype), outer).real.relu()
        mean, own = sums.mean("response"), unit_columns(links.served_users.numbers, size.shape[-1]).mT
        known = torch.where(
            own, sums.variance("own"), (sums.mean("power").unflatten(-1, (-1, 2)).sum(-1) - squared(mean)).relu()
        )
        size = size.double().unsqueeze(-2) / net.noise_power
        moments = StationMoments.normalised(mean * safe_sqrt(size), known * size + unknown / net.noise_power, norm)
        return use(MomentTable.of_links(moments, links), tile)

    def of(precoder: AnyCombiner) -> list[Tensor]:
        fast = form_of(precoder)

        def measure(y: Pooled) -> dict[str, Tensor]:
            users = y.clusters.users
            g, scale = without_scale(fast.cooperate(y) * users.valid.unsqueeze(-2))
            g = scaled(dense(g.mH), scale_of(column_powers(g), scale, layer._form).to(scale.dtype).unsqueeze(-1))
            response = g @ y.directions_of_users
            return {
                "response": response,
                "power": as_real(response).square(),
                "own": take(response, users.numbers.unsqueeze(-1)),
                "outer": g.conj().unsqueeze(-1) * g.unsqueeze(-2),
            }

        source = drawn_estimates(net, book, [precoder], [fast.assumes], apart=True)
        statistic = Statistic(measure, result, ["own"], table_size(net, layer._form))
        return over_blocks(source, [statistic], with_few_groups(blocks, statistic, net), net, powers)[0]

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
