"""Fast forms of the hardening bound.

Under i.i.d. fading in cells its cost does not grow with M, and MF and M-ZF are closed forms.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mmimo_torch.base.chunks import Size, how_many
from mmimo_torch.base.products import column_powers, unit_columns, without_scale
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import squared, take
from mmimo_torch.efficiency.coupling import Coupling, Moments
from mmimo_torch.efficiency.downlink import DownlinkSE, Use, normalized_moments
from mmimo_torch.efficiency.link_coupling import LinkCoupling, link_statistic
from mmimo_torch.efficiency.received_powers import Variances, pilot_variances
from mmimo_torch.efficiency.sampling_layer import jackknife
from mmimo_torch.efficiency.sources import antennas
from mmimo_torch.fast.combiners import form_of
from mmimo_torch.fast.monte_carlo import drawn_estimates
from mmimo_torch.fast.received import Received
from mmimo_torch.link.block_loop import Blocks, Source, Statistic, Tile, over_blocks
from mmimo_torch.link.combiners.combiner import AnyCombiner, our_name
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network

_NO_BLOCKS = Source(lambda tile: lambda blocks, seed: {}, Size(0))


def couplings_without_antennas(
    layer: DownlinkSE, use: Use, blocks: Blocks, net: Network, powers: Sequence[Tensor]
) -> list[list[Tensor]]:
    return [_coupling(layer, precoder, use, blocks, net, powers) for precoder in layer._layers]


def _coupling(
    layer: DownlinkSE, precoder: AnyCombiner, use: Use, blocks: Blocks, net: Network, powers: Sequence[Tensor]
) -> list[Tensor]:
    """From the responses along the pilots' directions."""
    form, name, unit_norm = form_of(precoder), our_name(precoder), layer.normalization == "block"
    known, width = name in ("mf", "m-zf"), net.gains.shape[-2:].numel() ** 2

    def measure(y: Received) -> dict[str, Tensor]:
        assert y.estimate is not None
        vectors, scale = without_scale(form.solve(y) * (form.scale(y.estimate, y) > 0).unsqueeze(-2))
        response = vectors.mH @ y.directions
        own = take(response, y.per_pilot.index.unsqueeze(-1)).squeeze(-1)
        return normalized_moments(unit_norm, own, squared(response), column_powers(vectors), scale.double())

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        links, p = Links(tile.net), tile.powers[0]
        if known:
            return use(Coupling.of(closed_form(links, p, name == "m-zf", unit_norm)), tile)
        return use(Coupling.of(on_channels(Moments.of(sums), links, pilot_variances(links, p))), tile)

    if known:
        return over_blocks(_NO_BLOCKS, [Statistic(dict, result, width=width)], Blocks(1), net, powers)[0]
    layer._warn_of_few_blocks()
    source = drawn_estimates(net, layer.pilots.pilot_book, [precoder], [form.assumes])
    return over_blocks(source, [Statistic(measure, result, ["own"], width)], blocks, net, powers)[0]


def closed_form(links: Links, p: Tensor, nulls: bool, unit_norm: bool) -> Moments:
    """MF or M-ZF under i.i.d. fading, where wᴴu_b has a known law along the user's own direction."""
    net = links.net
    order = net.num_antennas - net.num_pilots + 1 if nulls else net.num_antennas
    if unit_norm:  # wᴴu_b = √Gamma(order)
        mean, square = math.exp(math.lgamma(order + 0.5) - math.lgamma(order)), order
    else:  # For M-ZF it is constant, and for MF it is Gamma(M)/√M.
        mean, square = (math.sqrt(order - 1), order - 1) if nulls else (math.sqrt(order), order + 1)
    variances = pilot_variances(links, p)
    heard = (links.own(variances.known) > 0).double().unsqueeze(0)
    leaks = torch.where(unit_columns(links.own(links.pilots), net.num_pilots).mT, square, heard.new_full((), 1 - nulls))
    moments = Moments(mean**2 * heard, max(0, square - mean**2) * heard, leaks * heard.unsqueeze(-1), heard)
    return on_channels(moments, links, variances)


def on_channels(moments: Moments, links: Links, variances: Variances) -> Moments:
    """From moments on the directions of MMSE estimates to those on the channels, whose white errors add c·‖w‖²."""
    gains = links.gains.double() / links.net.noise_power
    known, unknown = gains * variances.known, gains * variances.unknown
    along = take(moments.leaks, links.pilots.unsqueeze(-2)) * known.unsqueeze(-2)
    leaks = along + moments.norm.unsqueeze(-1) * unknown.unsqueeze(-2)
    return Moments(
        moments.gain * links.own(known),
        moments.variance * links.own(known) + moments.norm * links.own(unknown),
        leaks.masked_fill(unit_columns(links.served, gains.shape[-1]).mT, 0),
        moments.norm,
    )


def rates_of_independent_stations(
    layer: DownlinkSE, blocks: Blocks, net: Network, powers: Sequence[Tensor], errors: bool
) -> list[list[Tensor]]:
    """Distributed precoders in one pass over the blocks, a few base stations at a time."""

    def rates(coupling: LinkCoupling, tile: Tile) -> list[Tensor]:
        return jackknife(coupling.nats(tile.powers[-1].unsqueeze(-2)), tile.net, errors)

    layer._warn_of_few_blocks()
    wanted = [link_statistic(n, layer.normalization == "block", net, rates) for n in range(len(layer._layers))]
    groups = min(blocks.groups, max(8, how_many(wanted[0].width, net.gains)))  # Each keeps moments of its own.
    return over_blocks(
        antennas(net, layer, layer._layers, apart=True), wanted, blocks._replace(groups=groups), net, powers
    )
