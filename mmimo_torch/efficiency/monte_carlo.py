"""The ergodic SE as a mean over random blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power, Seed
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.sums import Sums
from mmimo_torch.efficiency.ageing import over_time
from mmimo_torch.efficiency.sampling_layer import Combiners, SampledEstimate, SampledSE, check_two_blocks
from mmimo_torch.link.block_loop import (
    Blocks,
    Powers,
    Source,
    Statistic,
    Tile,
    over_blocks,
    size_at_antennas,
    uplink_powers,
    with_clusters,
)
from mmimo_torch.link.channel import RicianChannel
from mmimo_torch.link.combiners.combiner import AnyCombiner, check_combiners, is_distributed, our_name
from mmimo_torch.link.estimation import ChannelEstimate, MMSEEstimator, aged
from mmimo_torch.link.signals import PilotBook, PilotSignal
from mmimo_torch.link.sinr import sinr
from mmimo_torch.network.network import Network, to_bits


@plain_form
def mean_rates(layer: "MonteCarloSE", net: Network, powers: Powers, blocks: Blocks, errors: bool) -> list[list[Tensor]]:
    """The paper's (14) for each of the layer's combiners, by the chain of our public layers."""
    channel, pilots, estimator = RicianChannel(), PilotSignal(layer._book), MMSEEstimator(layer._book)

    def draw(tile: Tile, some: range, seed: int) -> tuple[ChannelEstimate, Tensor]:
        net, p, tau = tile.net, tile.powers["p"], tile.powers["tau"]
        h = channel(net, len(some), seed=seed, stations=tile.stations)
        return aged(estimator(pilots(h, net, p, seed=seed), net, p, stations=tile.stations), net), tau

    def rates(combiner: AnyCombiner, block: tuple[ChannelEstimate, Tensor]) -> dict[str, Tensor]:
        estimate, tau = block
        return {"rate": sinr(combiner(estimate, tau), estimate, tau).log1p()}

    size = with_clusters(size_at_antennas(net), net, net.num_antennas)
    source = Source(lambda tile: partial(draw, tile), size, own_parts=not all(map(our_name, layer._layers)))
    statistics = [mean_rate(partial(rates, combiner), errors) for combiner in layer._layers]
    return over_blocks(source, statistics, blocks, net, powers)


class MonteCarloSE(SampledSE):
    """The ergodic SE of any combiner, as a mean over random blocks: (1 − B/S)·mean of log₂(1 + SINR), by (15).

    Works in chunks, so memory does not grow with the blocks. Under i.i.d. fading the cost does not grow with M.
    The draws do not depend on the powers, so the gradient is that of the returned mean. Every drop of a batch sees the
    same draws: its result does not depend on the batch, and averaging over drops does not replace blocks.

    Args:
        combiner: "m-mmse", "s-mmse", "m-zf", "mf", "zf", "rzf", or your own `Combiner` or function. A cell-free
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
        combiner: Combiners = "m-mmse",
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
                f"MonteCarloSE has no argument {name}: it is for the network's own law and the MMSE estimate. "
                "EmpiricalSE takes a channel, an estimator and other parts."
            )
        self._set_up(combiner, num_blocks, seed, memory_gb)
        self._book: Any = PilotBook(pilot_book)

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
        powers, blocks, layers = uplink_powers(net, pilot_power, payload_power), self._blocks(), self._layers
        check_combiners(layers, net)
        self._book.check(net)
        refuse_distributed(layers, "EmpiricalSE, with its large-scale fading decoding")
        with memory_bound(self.memory_gb):
            if net.doppler is None:
                return self._stacked(mean_rates(self, net, powers, blocks, errors))
            return over_time(net, lambda instant: self._stacked(mean_rates(self, instant, powers, blocks, errors)))


class FirstOrderMonteCarloSE(MonteCarloSE):
    """For a search, which needs only first derivatives. A shortcut can then leave M-MMSE itself out of the graph."""


class ScoringMonteCarloSE(MonteCarloSE):
    """For a search's score, which needs no gradient. A shortcut can then lower its error by a control variate."""


def refuse_distributed(combiners: Sequence[AnyCombiner], alternative: str) -> None:
    if any(map(is_distributed, combiners)):
        raise ValueError(
            f"MonteCarloSE needs a decoder that knows all estimates, and a distributed combiner has none. "
            f"Use {alternative}."
        )


def mean_rate(
    rates: Callable[[Any], dict[str, Tensor]], errors: bool, mean: Callable[[Sums, Tile], Tensor] | None = None
) -> Statistic:
    """The SE from each block's "rate", and with `errors` its standard errors. `mean` replaces the plain mean."""

    def measure(block: Any) -> dict[str, Tensor]:
        values = rates(block)
        return values | {"cell": values["rate"].detach().sum(-1)} if errors else values

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        found = [sums.mean("rate") if mean is None else mean(sums, tile)]
        found += [(sums.variance(name).detach() / (sums.num_blocks - 1)).sqrt() for name in varying]
        return [to_bits(part.squeeze(0), tile.net) for part in found]

    varying = ("rate", "cell") if errors else ()
    return Statistic(measure, result, varying)
