"""The ergodic SE as a mean over random blocks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mmimo_torch.base.gradients import needs_gradient, recomputed
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import as_integer
from mmimo_torch.base.shapes import PerUser, Power, Seed
from mmimo_torch.base.tensors import work_size
from mmimo_torch.efficiency.blocks import EstimateSampler, each_drop, station_groups
from mmimo_torch.efficiency.deterministic import to_bits
from mmimo_torch.efficiency.gram_factors import GramSampler, blocks_per_sample
from mmimo_torch.efficiency.sampling_layer import SampledEstimate, SampledSE, check_two_blocks
from mmimo_torch.link.combiners.combiner import AnyCombiner, Combiner, as_combiners, detect, is_optimal, plain
from mmimo_torch.link.links import Links
from mmimo_torch.link.loads import Loads, network_loads
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.powers import check_powers


class MonteCarloSE(SampledSE):
    """SE = (1 − B/S)·mean of log₂(1 + SINR) over random blocks, for the model's SINR (15) under any fading.

    Works in chunks, so memory does not grow with the blocks. Under i.i.d. fading the cost does not grow with M.
    The draws do not depend on the powers, so the gradient is that of the returned mean. Every drop of a batch sees the
    same draws: its result does not depend on the batch, and averaging over drops does not replace blocks.

    Args:
        combiner: "m-mmse", "s-mmse", "m-zf", "mf", "zf", "rzf", or any combiner layer or function. A list adds a
            first axis to the result, and under correlation shares the costly estimation.
        num_blocks: blocks for each drop.
        seed: an integer gives the same draws on each call, a `torch.Generator` new ones.
        pilot_book: as for `PilotSignal`. Every orthogonal book gives the same SE.
    """

    def __init__(
        self,
        combiner: str | AnyCombiner | Sequence[str] = "m-mmse",
        num_blocks: int = 1000,
        seed: Seed = 0,
        *,
        pilot_book: str | Tensor = "dft",
    ) -> None:
        super().__init__()
        self._draws(num_blocks, seed)
        self.combiner, self._book = combiner, PilotBook(pilot_book)
        self._layers = as_combiners(combiner)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.combiner!r}, num_blocks={self.num_blocks})"

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return to_bits(self._moments(net, pilot_power, payload_power).select(0, 0), net)

    @guarded
    def estimate(self, net: Network, pilot_power: Power, payload_power: Power) -> SampledEstimate:
        """The same SE, with its standard errors."""
        check_two_blocks(self.num_blocks)
        mean, variance, cell_variance = self._moments(net, pilot_power, payload_power)
        errors = (to_bits(part.detach().clamp_min(0).sqrt(), net) for part in (variance, cell_variance.select(-1, 0)))
        return SampledEstimate(to_bits(mean, net), *errors)

    def _moments(self, net: Network, pilot_power: Power, payload_power: Power) -> Tensor:
        """Stacked: the mean of ln(1 + SINR), the variance of that mean, and that of its sum over the cell."""
        p, tau = check_powers(net, pilot_power, payload_power)
        ours = [layer for layer in map(plain, self._layers) if layer]
        for layer in ours:
            layer.check(net)
        self._book(net)
        seed, count = as_integer(self.seed), len(self._layers)
        if p.numel() == 0:
            sums = (p + tau).expand(3, count, *p.shape)
        elif (
            fading_of(net).isotropic
            and self._book.is_orthogonal(net)
            and sum(bool(c.suppresses) for c in ours) == count
        ):
            loads = network_loads(net, p, tau).own_last()
            sums = torch.stack([self._from_gram_factors(layer, loads, net, seed) for layer in ours], dim=1)
        else:
            sums = self._from_estimates(net, p, tau, seed)
        means = sums.reshape(3, count, *p.shape)
        return means if isinstance(self.combiner, list | tuple) else means.squeeze(1)

    def _from_gram_factors(self, layer: Combiner, loads: Loads, net: Network, seed: int) -> Tensor:
        users = net.users_per_cell
        shared = blocks_per_sample(layer, net.num_antennas, net.num_pilots, users, self.num_blocks)
        size = net.num_pilots * max(net.num_pilots, shared * users) if is_optimal(layer) else (users + 4) ** 2
        per_sample, total = net.num_cells * max(size, shared * users**2), self.num_blocks // shared
        samples = min(total, max(1, work_size(net.gains) // per_sample))
        drops = max(1, 4 * work_size(net.gains) // (samples * per_sample))
        fields = {key: value.reshape(-1, *value.shape[-2:]).split(drops) for key, value in vars(loads).items()}
        groups = [Loads(**dict(zip(fields, parts, strict=True))) for parts in zip(*fields.values(), strict=True)]
        # M-MMSE keeps no graph of its blocks.
        forget = not is_optimal(layer) and needs_gradient(loads.weights) and (samples < total or len(groups) > 1)
        moments = []
        for group in groups:
            sampler = GramSampler(layer, group, net.num_antennas, shared, seed)
            mean, *variances = _average(sampler, total, samples, 0 if forget else total)
            moments.append(torch.stack([sampler.attach(mean, total), *variances]))
        return torch.cat(moments, dim=1)

    def _from_estimates(self, net: Network, p: Tensor, tau: Tensor, seed: int) -> Tensor:
        # Keep the graph while it is small: running the estimation again would cost a third more.
        kept = p.shape[:-1].numel() * net.num_antennas * (net.num_antennas + self.num_blocks) * p.shape[-2:].numel()
        differentiate = needs_gradient(p, tau, net.gains, fading_of(net).values, *self.parameters(), self._book.trained)
        sums = [
            recomputed(
                self._stations,
                Links(drop, j, any_basis=all(map(plain, self._layers))),
                *powers,
                seed,
                differentiate,
                when=differentiate and kept > 2**25,
            )
            for _, drop, *powers in each_drop(net, p, tau)
            for j in station_groups(net)
        ]
        return torch.cat(sums, dim=-2)

    def _stations(self, links: Links, p: Tensor, tau: Tensor, seed: int, differentiate: bool) -> Tensor:
        sampler = EstimateSampler(links, p, tau, self._book, seed, all(map(plain, self._layers)))

        def rates(start: int, count: int) -> Tensor:
            estimate, y = sampler(start, count)
            return torch.stack([detect(layer, estimate, tau, y)[1] for layer in self._layers], dim=1).log1p()

        # The first chunk makes the noise that all share, so it must not be run again.
        at_once = max(1, 2 * work_size(p) // sampler.block_size)
        return _average(rates, self.num_blocks, at_once, 1 if differentiate else self.num_blocks)


def _average(rates: Callable[[int, int], Tensor], total: int, at_once: int, kept: int) -> Tensor:
    """The moments of `total` independent samples, of which `rates(start, count)` gives a few.

    Only the chunks that start among the first `kept` samples keep their graph.
    """

    def chunk(start: int) -> Tensor:
        values = rates(start, min(at_once, total - start)).double()
        plain = values.detach()
        cell = plain.sum(-1, keepdim=True).square().sum(0).expand(values.shape[1:])
        return torch.stack([values.sum(0), plain.square().sum(0), cell])

    sums = recomputed(chunk, 0, when=kept == 0)
    for start in range(at_once, total, at_once):
        sums = sums + recomputed(chunk, start, when=start >= kept)
    mean, square, cell_square = sums / total
    spreads = (square - mean.square(), cell_square - mean.sum(-1, keepdim=True).square())
    return torch.stack([mean, *(spread.detach() / max(1, total - 1) for spread in spreads)])
