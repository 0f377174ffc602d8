"""The ergodic SE as a mean over random blocks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power, Seed
from mmimo_torch.efficiency.gram_factors import (
    blocks_per_sample,
    gram_factors,
    mmse_rates,
    whitened_factors,
    with_slopes,
)
from mmimo_torch.efficiency.sampling_layer import SampledEstimate, SampledSE, check_two_blocks
from mmimo_torch.efficiency.sources import estimates
from mmimo_torch.efficiency.units import to_bits
from mmimo_torch.link.block_loop import Blocks, Statistic, over_blocks
from mmimo_torch.link.combiners.combiner import (
    AnyCombiner,
    Combiner,
    check_combiners,
    detect,
    is_distributed,
    is_optimal,
    noises_for,
    plain,
)
from mmimo_torch.link.combiners.received import Received
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.link.sums import Sums
from mmimo_torch.link.tiles import Tile
from mmimo_torch.network.network import Network
from mmimo_torch.network.powers import check_powers
from mmimo_torch.network.views import has_iid_cells


class MonteCarloSE(SampledSE):
    """SE = (1 − B/S)·mean of log₂(1 + SINR) over random blocks, for the model's SINR (15) under any fading.

    Works in chunks, so memory does not grow with the blocks. Under i.i.d. fading the cost does not grow with M.
    The draws do not depend on the powers, so the gradient is that of the returned mean. Every drop of a batch sees the
    same draws: its result does not depend on the batch, and averaging over drops does not replace blocks.

    Args:
        combiner: "m-mmse", "s-mmse", "m-zf", "mf", "zf", "rzf", or any combiner layer or function. A cell-free
            network takes "m-mmse", "p-mmse", "p-rzf" and "mf". A list adds a first axis to the result, and under
            correlation shares the costly estimation.
        num_blocks: blocks for each drop.
        seed: an integer gives the same draws on each call, a `torch.Generator` new ones.
        pilot_book: as for `PilotSignal`. Every orthogonal book gives the same SE.
        memory_gb: a bound on the memory of a chunk. By default a chunk fits a CPU's cache, or half of the free memory
            of a GPU. Another bound gives other draws.
    """

    def __init__(
        self,
        combiner: str | AnyCombiner | Sequence[str] = "m-mmse",
        num_blocks: int = 1000,
        seed: Seed = 0,
        *,
        pilot_book: str | Tensor = "dft",
        memory_gb: float | None = None,
        **parts: Any,
    ) -> None:
        super().__init__()
        for name in parts:
            raise TypeError(
                f"MonteCarloSE has no argument {name}: it is for Rayleigh fading and the MMSE estimate. "
                "EmpiricalSE takes a channel, an estimator and other parts."
            )
        self._set_up(combiner, num_blocks, seed, memory_gb)
        self._book = PilotBook(pilot_book)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.combiner!r}, num_blocks={self.num_blocks})"

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return self._average(net, pilot_power, payload_power, errors=False)[0]

    @guarded
    def estimate(self, net: Network, pilot_power: Power, payload_power: Power) -> SampledEstimate:
        """The same SE, with its standard errors."""
        check_two_blocks(self.num_blocks)
        return SampledEstimate(*self._average(net, pilot_power, payload_power, errors=True))

    def _average(self, net: Network, pilot_power: Power, payload_power: Power, errors: bool) -> list[Tensor]:
        powers, blocks, layers = check_powers(net, pilot_power, payload_power), self._blocks(), self._layers
        check_combiners(layers, net)
        self._book.check(net)
        if any(map(is_distributed, layers)):
            raise ValueError(
                "MonteCarloSE needs a decoder that knows all estimates, and a distributed combiner has none. Use "
                "EmpiricalSE, with its large-scale fading decoding."
            )
        shortcuts = [ours for ours in map(plain, layers) if ours and ours.suppresses]
        with memory_bound(self.memory_gb):
            if has_iid_cells(net) and self._book.is_orthogonal(net) and len(shortcuts) == len(layers):
                return self._stacked([_without_antennas(one, blocks, net, powers, errors) for one in shortcuts])
            source = estimates(net, self._book, layers, noises_for(*layers))
            statistics = [_mean_rate(partial(self._measure, layer), errors) for layer in layers]
            return self._stacked(over_blocks(source, statistics, blocks, net, powers))

    def _measure(self, combiner: AnyCombiner, received: Received) -> dict[str, Tensor]:
        return _rates(combiner, received)


class FirstOrderMonteCarloSE(MonteCarloSE):
    """For a search. M-MMSE maximises the SINR, so its own change has no first-order effect, and needs no graph."""

    def _measure(self, combiner: AnyCombiner, received: Received) -> dict[str, Tensor]:
        if not (ours := plain(combiner)) or not is_optimal(ours):
            return _rates(combiner, received)
        with torch.no_grad():
            vectors = replace(received).vectors_of(ours)  # A copy, since what it caches here has no graph.
        return {"rate": received.sinr(vectors)[0].log1p()}


def _rates(combiner: AnyCombiner, received: Received) -> dict[str, Tensor]:
    return {"rate": detect(combiner, received)[1].log1p()}


def _without_antennas(
    combiner: Combiner, blocks: Blocks, net: Network, powers: Sequence[Tensor], errors: bool
) -> list[Tensor]:
    source, rates = gram_factors(net, combiner), partial(_rates, combiner)
    if is_optimal(combiner):
        shared = blocks_per_sample(combiner, net.num_antennas, net.num_pilots, net.users_per_cell, blocks.total)
        source, blocks = whitened_factors(net, shared), blocks._replace(total=blocks.total // shared)
        rates = partial(mmse_rates, combiner, needs_gradient(*powers, net.gains))
    return over_blocks(source, [_mean_rate(rates, errors)], blocks, net, powers)[0]


def _mean_rate(rates: Callable[[Any], dict[str, Tensor]], errors: bool) -> Statistic:
    """The SE from each block's "rate", and with `errors` its standard errors."""

    def measure(block: Any) -> dict[str, Tensor]:
        values = rates(block)
        return values | {"cell": values["rate"].detach().sum(-1)} if errors else values

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        mean = sums.mean("rate")
        found = [with_slopes(mean, sums.mean("slopes"), tile) if "slopes" in sums else mean]
        found += [(sums.variance(name).detach() / (sums.num_blocks - 1)).sqrt() for name in varying]
        return [to_bits(part.squeeze(0), tile.net) for part in found]

    varying = ("rate", "cell") if errors else ()
    return Statistic(measure, result, varying)
