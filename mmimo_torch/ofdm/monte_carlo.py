"""The SE of a slot as a mean over random slots."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from torch import Tensor

from mmimo_torch.base.chunks import Size, memory_bound
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power, Seed
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.efficiency.monte_carlo import mean_rate, refuse_distributed
from mmimo_torch.efficiency.sampling_layer import Combiners, SampledEstimate, SampledSE, check_two_blocks
from mmimo_torch.link.block_loop import Source, Tile, over_blocks, uplink_powers
from mmimo_torch.link.combiners.combiner import AnyCombiner, check_combiners, our_name
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.receivers.equalizer import combine
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.ofdm.channel import RayleighChannel, Signal, checked_links
from mmimo_torch.ofdm.equalizer import as_seen_by, ports_as_pilots
from mmimo_torch.ofdm.estimate import at_elements, in_chunks
from mmimo_torch.ofdm.grid import ResourceGrid
from mmimo_torch.ofdm.mmse import MMSEEstimator, bands_of, check_bundle
from mmimo_torch.ofdm.multipath import Multipath, check_paths

DrawEstimate: TypeAlias = Callable[[int, int], ChannelEstimate]  # From a number of slots and their seed


class MonteCarloSE(SampledSE):
    """The ergodic SE of any combiner on a slot: (1/(T·F))·Σ_{data elements} E log₂(1 + SINR), with the MMSE estimate.

    It takes any pilots and any correlation, in cells and without. The arguments that are not listed are those of
    `mmimo_torch.MonteCarloSE`, and a block is one slot.

    Args:
        grid: the slot.
        paths: the delay profile and the Doppler.
        bundle: as for `MMSEEstimator`.
    """

    def __init__(
        self,
        grid: ResourceGrid,
        paths: Multipath,
        combiner: Combiners = "m-mmse",
        num_blocks: int = 50,
        seed: Seed = 0,
        *,
        bundle: int | None = None,
        memory_gb: float | None = None,
    ) -> None:
        super().__init__()
        self.paths, self.grid, self.bundle = check_paths(grid, paths), grid, check_bundle(bundle)
        self._set_up(combiner, num_blocks, seed, memory_gb)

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
        grid, powers = self.grid, uplink_powers(net, pilot_power, payload_power)
        checked_links(grid, self.paths, net)
        refuse_distributed(self._layers, "ofdm.LinkSimulator")
        for combiner in self._layers:
            check_combiners([combiner], ports_as_pilots(combiner, net, grid))
        bands = bands_of(grid, self.paths, net, self.bundle)

        def draw(estimates: DrawEstimate, tile: Tile, slots: range, seed: int) -> tuple[ChannelEstimate, Tensor]:
            return estimates(len(slots), seed), tile.powers["tau"]

        def rates(combiner: AnyCombiner, slot: tuple[ChannelEstimate, Tensor]) -> dict[str, Tensor]:
            return {"rate": sinr_on(grid, combiner, *slot).log1p().mean(0)}

        users, rows = net.gains.shape[-2:].numel(), max(len(band.pilots) for band in bands)
        rows *= 1 if fading_of(net).white else net.num_antennas
        size = Size(
            rows * (rows + 16 * users) * len(bands),
            users * net.num_antennas * grid.num_data // 16,
            8,
            is_cell_free(net),
        )
        source = Source(
            lambda tile: partial(draw, estimates_of(self, tile), tile), size, not all(map(our_name, self._layers))
        )
        statistics = [mean_rate(partial(rates, combiner), errors) for combiner in self._layers]
        with memory_bound(self.memory_gb):
            return self._stacked(over_blocks(source, statistics, self._blocks(), net, powers))


@plain_form
def estimates_of(layer: MonteCarloSE, tile: Tile) -> DrawEstimate:
    """By the chain of the public layers."""
    grid, net, p = layer.grid, tile.net, tile.powers["p"]
    channel, estimator = RayleighChannel(grid, layer.paths), MMSEEstimator(grid, layer.paths, bundle=layer.bundle)
    silence = p.new_zeros((*p.shape[-2:], grid.num_data), dtype=p.dtype.to_complex())

    def draw(count: int, seed: int) -> ChannelEstimate:
        h = channel(net, count, seed=seed, stations=tile.stations)
        return estimator(Signal(grid)(h, silence, net, p, p, seed=seed), net, p, stations=tile.stations)

    return draw


@plain_form
def sinr_on(grid: ResourceGrid, combiner: AnyCombiner, estimate: ChannelEstimate, tau: Tensor) -> Tensor:
    """The paper's (15) on each data element, [n, ..., J, K]."""
    seen = as_seen_by(combiner, estimate, grid)

    def on(elements: Tensor) -> list[Tensor]:
        return [combine(combiner, at_elements(seen, grid, elements), tau)[1]]

    return in_chunks(on, grid._data_elements, seen, grid)[0]
