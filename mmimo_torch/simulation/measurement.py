"""The BER, the rate and the block errors of a link, with their intervals."""

import copy
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.intervals import Interval, error_interval, for_table, ratio_interval
from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.tensors import group_sum, squared
from mmimo_torch.link.agreement import warn_of_wrong_noise
from mmimo_torch.link.block_loop import Blocks, Powers, Source, Statistic, Tile, over_blocks
from mmimo_torch.link.channel import of_one_element
from mmimo_torch.link.sample_order import independent_groups
from mmimo_torch.network.links import Links, Stations
from mmimo_torch.network.network import Network
from mmimo_torch.simulation.coding import LDPC


class LinkReport(NamedTuple):
    """Means over users, with 95% confidence intervals over drops, or over blocks if there is one drop.

    An error rate has no interval unless errors were seen in three drops or blocks.

    Attributes:
        ber: the bit error rate before decoding.
        rate: the bit-metric rate (1 − B/S)·m·(1 − cross-entropy) of a user, in bit/s/Hz.
        bler: the block error rate after decoding, or None for an uncoded link.
        samples: the same figures for each drop or block, by name, for paired comparisons.
    """

    ber: Interval
    rate: Interval
    bler: Interval | None
    samples: dict[str, Tensor]

    def __repr__(self) -> str:
        coded = "" if self.bler is None else f", bler={for_table(self.bler, '.2%')}"
        return f"LinkReport(ber={for_table(self.ber, '.2%')}, rate={for_table(self.rate, '.3f')} bit/s/Hz{coded})"


def measure_link(
    link: Any, net: Network, powers: Powers, num_blocks: int, seed: int, stations: Stations, code: LDPC | None
) -> LinkReport:
    links, symbols = Links(net, stations), net.coherence_symbols
    if not links.active.any():
        raise ValueError("These base stations serve no user, so there is nothing to measure.")
    names, one_drop = ("ber", "rate", "bler")[: 3 if code else 2], net.batch_shape.numel() == 1
    source = Source(lambda tile: partial(_send, link, tile, code), link._size(net, stations))
    sums = Statistic(dict, lambda sums, _: [sums.by_group(name).sum(-1).mT for name in ("users", "misfit", *names)])
    blocks = Blocks(num_blocks, seed, num_blocks if one_drop else 1, common=False)
    counts, misfit, *totals = (x.flatten() for x in over_blocks(source, [sums], blocks, net, powers, stations)[0])
    if link._first("noise") and symbols - net.num_pilots >= 8:
        warn_of_wrong_noise(float(misfit.sum() / counts.sum()))

    groups = len(counts)
    if one_drop and isinstance(link.channel, Tensor):
        groups = independent_groups(
            links.select(of_one_element(link.channel[:num_blocks], link._elements), -4), links, groups
        )
    group = torch.arange(len(counts), device=counts.device) * groups // len(counts)
    found = {
        name: (ratio_interval if name == "rate" else error_interval)(
            *(group_sum(x, group, groups) for x in (total, counts))
        )
        for name, total in zip(names, totals, strict=True)
    }
    samples = {name: (total / counts)[counts > 0] for name, total in zip(names, totals, strict=True)}
    return LinkReport(found["ber"], found["rate"], found.get("bler"), samples)


def _send(link: Any, tile: Tile, code: LDPC | None, blocks: range, seed: int) -> dict[str, Tensor]:
    """Sums [blocks, drops, J] over the users. The "misfit" is ln(measured error / reported noise)."""
    net, p, bits, equalised, link = tile.net, tile.powers["p"], None, [], copy.copy(link)
    link._known = {name: x for name, x in tile.powers.items() if name not in ("p", "tau", "rho")}
    powers, keywords = link._arguments(tile.powers, tile.stations)
    if isinstance(samples := link.channel, Tensor):  # Each sample is used once, by its own drop.
        own = tile.of_samples(samples, rank := 4 + len(link._elements), blocks)
        link.channel = lambda net, _, *, seed, stations: Links(net, stations).select(own, -rank).to(net.device)
    if code is not None:
        stream = RandomStream(seed, p, "information")
        information = stream.bits(len(blocks), *p.shape, code.num_information_bits).to(p.dtype)
        bits = code.encode(information)
    with link.demapper.register_forward_pre_hook(lambda _, inputs: equalised.extend(inputs)):
        output = link(net, *powers, len(blocks), seed=seed, bits=bits, **keywords)
    errors, rate = output.errors(), net.prelog * link.bits_per_symbol * (1 - output.cross_entropy())
    figures = {"users": torch.ones_like(errors), "ber": errors, "rate": rate, "misfit": torch.zeros_like(errors)}
    if len(equalised) == 2:
        symbols, noise = equalised[0], torch.as_tensor(equalised[1])
        ratio = squared(symbols - link.mapper(output.bits)) / (
            noise if noise.ndim == symbols.ndim else noise[..., None]
        )
        figures["misfit"] = ratio.mean(-1).log().nan_to_num(0, 0, 0)  # A silent user has infinite noise.
    if code is not None:
        figures["bler"] = (code.decode(output.llr) != Links(net, tile.stations).of_served(information, -3)).any(-1)
    return {name: (values.double() * output.active).sum(-1) for name, values in figures.items()}
