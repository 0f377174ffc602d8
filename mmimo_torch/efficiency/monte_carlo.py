"""The ergodic SE as a mean over random blocks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch import _checks as checks
from mmimo_torch._numerics import eager, needs_gradient, recomputed, work_size
from mmimo_torch._random import Source, as_integer
from mmimo_torch._types import PerUser, Power, Seed
from mmimo_torch.efficiency.deterministic import to_bits
from mmimo_torch.efficiency.gram import GramSampler, blocks_per_sample
from mmimo_torch.link.combining import scene_of
from mmimo_torch.link.covariance import Covariances
from mmimo_torch.link.estimation import correlated_estimate
from mmimo_torch.link.scene import COMBINERS, ColouredFloor, check_combiner, rescaled
from mmimo_torch.link.statistics import Loads, View, network_loads
from mmimo_torch.network.network import Network, check_powers


class MonteCarloEstimate(NamedTuple):
    """In bit/s/Hz. Cells are drawn independently, so their errors add in squares; users in one cell are not."""

    se: PerUser
    standard_error: PerUser
    cell_standard_error: Tensor  # of each cell's sum SE, [..., L]


class MonteCarloSE(nn.Module):
    """SE = (1 − B/S)·mean of log₂(1 + SINR) over random blocks, for i.i.d. or correlated fading.

    Works in chunks, so memory does not grow with the blocks. Under i.i.d. fading the cost does not grow with M.
    The draws do not depend on the powers, so the gradient is that of the returned mean. Every drop of a batch sees the
    same draws: its result does not depend on the batch, and averaging over drops does not replace blocks.

    Args:
        combiner: "m-mmse", "s-mmse", "m-zf", "mf", "zf" or "rzf". A list of them adds a first axis to the result,
            and under correlation shares the costly estimation among them.
        num_blocks: blocks for each drop.
        seed: an integer gives the same draws on each call, a `torch.Generator` new ones.
    """

    def __init__(self, combiner: str | Sequence[str] = "m-mmse", num_blocks: int = 1000, seed: Seed = 0) -> None:
        super().__init__()
        self.combiner = combiner
        names = combiner if isinstance(combiner, list | tuple) and combiner else [combiner]
        self._names = [checks.check_choice("combiner", name, COMBINERS) for name in names]
        self.num_blocks = checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS)
        self.seed = seed if isinstance(seed, torch.Generator) else as_integer(seed)

    def extra_repr(self) -> str:
        return f"{self.combiner!r}, num_blocks={self.num_blocks}"

    @eager
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return to_bits(self._moments(net, pilot_power, payload_power).select(0, 0), net)

    @eager
    def estimate(self, net: Network, pilot_power: Power, payload_power: Power) -> MonteCarloEstimate:
        """The same SE, with its standard errors."""
        if self.num_blocks < 2:
            raise ValueError("A standard error needs at least 2 blocks. Raise num_blocks.")
        mean, variance, cell_variance = self._moments(net, pilot_power, payload_power)
        errors = (to_bits(part.detach().clamp_min(0).sqrt(), net) for part in (variance, cell_variance.select(-1, 0)))
        return MonteCarloEstimate(to_bits(mean, net), *errors)

    def _moments(self, net: Network, pilot_power: Power, payload_power: Power) -> Tensor:
        """Stacked: the mean of ln(1 + SINR), the variance of that mean, and that of its sum over the cell."""
        p, tau = check_powers(net, pilot_power, payload_power)
        for name in self._names:
            check_combiner(name, net.num_antennas, net.num_pilots, net.active)
        seed = as_integer(self.seed)
        if p.numel() == 0:
            sums = (p + tau).expand(3, len(self._names), *p.shape)
        elif net.correlation is None:
            loads = network_loads(net, p, tau).own_last()
            sums = torch.stack([self._uncorrelated(name, loads, net, seed) for name in self._names], dim=1)
        else:
            sums = self._correlated(net, p, tau, seed)
        means = sums.reshape(3, len(self._names), *p.shape)
        return means.squeeze(1) if isinstance(self.combiner, str) else means

    def _uncorrelated(self, name: str, loads: Loads, net: Network, seed: int) -> Tensor:
        users = net.users_per_cell
        shared = blocks_per_sample(name, net.num_antennas, net.num_pilots, users, self.num_blocks)
        size = net.num_pilots * max(net.num_pilots, shared * users) if name == "m-mmse" else (users + 4) ** 2
        per_sample, total = net.num_cells * max(size, shared * users**2), self.num_blocks // shared
        samples = min(total, max(1, work_size(net.gains) // per_sample))
        drops = max(1, 4 * work_size(net.gains) // (samples * per_sample))
        fields = {key: value.reshape(-1, *value.shape[-2:]).split(drops) for key, value in vars(loads).items()}
        groups = [Loads(**dict(zip(fields, parts, strict=True))) for parts in zip(*fields.values(), strict=True)]
        # M-MMSE keeps no graph of its blocks.
        forget = name != "m-mmse" and needs_gradient(loads.weights) and (samples < total or len(groups) > 1)
        moments = []
        for group in groups:
            sampler = GramSampler(name, group, net.num_antennas, shared, seed)
            mean, *variances = _average(sampler, total, samples, forget)
            moments.append(torch.stack([sampler.attach(mean, total), *variances]))
        return torch.cat(moments, dim=1)

    def _correlated(self, net: Network, p: Tensor, tau: Tensor, seed: int) -> Tensor:
        # Keep the graph while it is small: running the estimation again would cost a third more.
        kept = p.shape[:-1].numel() * net.num_antennas * (net.num_antennas + self.num_blocks) * p.shape[-2:].numel()
        forget = kept > 2**25 and needs_gradient(p, tau, net.gains, net.correlation)
        drops = net.flatten()
        drop_of = torch.arange(net.batch_shape.numel()).reshape(net.batch_shape).expand(p.shape[:-2]).flatten()
        powers = zip(p.reshape(-1, *p.shape[-2:]), tau.reshape(-1, *p.shape[-2:]), strict=True)
        sums = []
        for n, (one_p, one_tau) in enumerate(powers):
            drop = drops[int(drop_of[n])] if net.batch_shape else net
            for station in range(net.num_cells):
                sums.append(recomputed(self._station, View(drop, station), one_p, one_tau, seed, when=forget))
        return torch.cat(sums, dim=-2)

    def _station(self, view: View, p: Tensor, tau: Tensor, seed: int) -> Tensor:
        """One base station of one correlated drop. Drawing the whitened pilot signal needs no root of any R."""
        net = view.net
        covariances = Covariances(view, p)
        floor = ColouredFloor(covariances, tau)
        blocks = max(1, 2 * work_size(p) // (net.num_antennas * max(p.numel(), net.num_pilots)))
        forget = blocks < self.num_blocks and needs_gradient(covariances.roots, tau)
        if forget:  # Cached values must not first appear inside a part that is run again.
            for single_cell in {False, "s-mmse" in self._names}:
                floor.root(single_cell)

        def rates(start: int, count: int) -> Tensor:
            white = Source(seed, p, "blocks", view.stations, start).normal(count, 1, net.num_antennas, net.num_pilots)
            despread = covariances.colour(white) if "m-zf" in self._names else None
            scene = replace(scene_of(correlated_estimate(covariances, p, white, despread), tau), coloured=floor)
            return torch.stack([scene.sinr(rescaled(scene.vectors(name)))[0] for name in self._names], dim=1).log1p()

        return _average(rates, self.num_blocks, blocks, forget)


def _average(rates: Callable[[int, int], Tensor], total: int, at_once: int, forget: bool) -> Tensor:
    """The moments of `total` independent samples, of which `rates(start, count)` gives a few."""

    def chunk(start: int) -> Tensor:
        values = rates(start, min(at_once, total - start)).double()
        plain = values.detach()
        cell = plain.sum(-1, keepdim=True).square().sum(0).expand(values.shape[1:])
        return torch.stack([values.sum(0), plain.square().sum(0), cell])

    sums = recomputed(chunk, 0, when=forget)
    for start in range(at_once, total, at_once):
        sums = sums + recomputed(chunk, start, when=forget)
    mean, square, cell_square = sums / total
    spreads = (square - mean.square(), cell_square - mean.sum(-1, keepdim=True).square())
    return torch.stack([mean, *(spread.detach() / max(1, total - 1) for spread in spreads)])
