"""Monte Carlo on estimates that are drawn directly, without the channels."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mmimo_torch.base.chunks import Size
from mmimo_torch.base.random import RandomStream, bartlett
from mmimo_torch.efficiency.correlated_equivalent import links_in_any_basis
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE, MonteCarloSE, mean_rate
from mmimo_torch.fast.combiners import FastForm, FastMultiCellMMSE, form_of, received_with
from mmimo_torch.fast.estimators import mmse_statistics
from mmimo_torch.fast.received import NoiseKind, Received, interference_of
from mmimo_torch.link.block_loop import Blocks, Draw, Powers, Source, Tile, over_blocks, with_clusters
from mmimo_torch.link.combiners.combiner import AnyCombiner, our_name
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.link.sinr import checked_vectors
from mmimo_torch.network.links import Links, matrix_entries
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_iid


def rates_of_estimates(
    layer: MonteCarloSE, net: Network, powers: Powers, blocks: Blocks, errors: bool
) -> list[list[Tensor]]:
    forms = [form_of(one) if our_name(one) else None for one in layer._layers]
    source = drawn_estimates(net, layer._book, layer._layers, ["noise", *(form.assumes for form in forms if form)])

    def rates(combiner: AnyCombiner, form: FastForm | None, y: Received) -> dict[str, Tensor]:
        if form is None:
            tau = y.interference.payload_power
            assert y.estimate is not None and tau is not None
            vectors = y.rescaled(checked_vectors(combiner(y.estimate, tau), y.estimate, tau))
        elif type(layer) is FirstOrderMonteCarloSE and type(form) is FastMultiCellMMSE and torch.is_grad_enabled():
            with torch.no_grad():  # M-MMSE maximises the SINR, so its own change has no first-order effect.
                vectors = replace(y).vectors_of(form)  # A copy, since what it caches here has no graph.
        else:
            return {"rate": form.sinr(y).log1p()}
        return {"rate": y.sinr(vectors)[0].log1p()}

    statistics = [mean_rate(partial(rates, *pair), errors) for pair in zip(layer._layers, forms, strict=True)]
    return over_blocks(source, statistics, blocks, net, powers)


def drawn_estimates(
    net: Network,
    book: PilotBook,
    combiners: Sequence[AnyCombiner],
    noises: Collection[NoiseKind],
    held: bool = False,
    apart: bool = False,
) -> Source:
    """`Received` blocks of MMSE estimates. The whitened pilots are CN(0, I), so no channel need be drawn.

    Under i.i.d. fading our combiners see only the pilots' Gram matrix. Its triangular factor then stands for the
    antennas, and the cost does not grow with M. With `held` the estimates stay those at the pilots. With
    `apart` the base stations of a cell-free network work alone, so they can go a few at a time.
    """
    ours, simple, sizes = all(map(our_name, combiners)), is_iid(net), (net.num_antennas, net.num_pilots)
    triangular = ours and simple

    def prepare(tile: Tile) -> Draw:
        links = (links_in_any_basis if ours else Links)(tile.net, tile.stations)
        p, tau = tile.powers["p"], tile.powers["tau"]
        estimator = mmse_statistics(links, p, book, None if held else tile.net._ageing)
        interference = interference_of(estimator, tau, noises)

        def draw(blocks: range, seed: int) -> Received:
            stream = RandomStream(seed, p, "blocks")
            batch = (len(blocks), *stream.over(tile.net.batch_shape), links.num_stations)
            white = bartlett(stream, batch, *sizes) if triangular else stream.normal(*batch, *sizes)
            return received_with(estimator.estimate(white), interference)

        return draw

    rows = min(sizes) if triangular else net.num_antennas
    # Unless the estimates on a pilot are parallel, each user has a direction, and a block has their covariance.
    width = net.num_pilots + (
        0
        if simple and book.is_orthogonal(net) and (held or net._ageing is None)
        else net.gains.shape[-2:].numel() + rows
    )
    size = Size(matrix_entries(net), rows * width, 1 if simple else 20)
    size = size._replace(least_blocks=200) if apart else with_clusters(size, net, rows)
    return Source(prepare, size, own_parts=not ours)
