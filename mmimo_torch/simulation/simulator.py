"""What the simulators of both directions share: bits, channels, statistics from other blocks, and the measurement."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import Size, memory_bound
from mmimo_torch.base.modes import evaluating
from mmimo_torch.base.random import RandomStream, as_integer, derive_seed
from mmimo_torch.base.shapes import Channel, Seed
from mmimo_torch.link.acquisition import Acquisition
from mmimo_torch.link.block_loop import Powers
from mmimo_torch.link.channel import draw_channel, sample_order
from mmimo_torch.link.estimation import MMSEEstimator
from mmimo_torch.link.modulation import Demapper, Mapper
from mmimo_torch.network.links import Stations
from mmimo_torch.network.network import Network
from mmimo_torch.simulation.coding import LDPC
from mmimo_torch.simulation.measurement import LinkReport, measure_link

FEWEST_SAMPLES = 16  # for statistics


class LinkOutput(NamedTuple):
    """The bits sent and their LLRs, each [blocks, ..., J, K, bits], and which users exist, [..., J, K]."""

    bits: Tensor
    llr: Tensor
    active: Tensor

    def cross_entropy(self) -> Tensor:
        """In bits per bit, for each block and user. Differentiable."""
        nats = nn.functional.binary_cross_entropy_with_logits(self.llr, self.bits, reduction="none")
        return nats.mean(-1) / math.log(2)

    def errors(self) -> Tensor:
        """The share of wrong hard decisions, for each block and user."""
        return ((self.llr > 0) != (self.bits > 0)).to(self.llr.dtype).mean(-1)

    def mean(self, per_user: Tensor) -> Tensor:
        """The mean over blocks and over the users that exist."""
        return (per_user * self.active).sum() / self.active.expand_as(per_user).sum().clamp_min(1)

    def loss(self) -> Tensor:
        """The mean cross-entropy. Lowering it raises the bit-metric rate."""
        return self.mean(self.cross_entropy())


class Simulator(Acquisition):
    """A link from bits to LLRs. Whatever it must know in the mean comes from other blocks than those it sends."""

    statistics_blocks: int | None = None
    _known: Powers | None = None  # Those statistics, where a measurement has taken them once for all its blocks

    def _set_up(self, bits_per_symbol: int, statistics_blocks: int | None) -> None:
        self.mapper, self.demapper = Mapper(bits_per_symbol), Demapper(bits_per_symbol)
        self.bits_per_symbol = bits_per_symbol
        if statistics_blocks is not None:
            least = FEWEST_SAMPLES
            self.statistics_blocks = checks.check_count(
                "statistics_blocks", statistics_blocks, checks.MAX_BLOCKS, least
            )

    def _statistics(self, net: Network, powers: Powers, seed: int, unsent: Callable[[], Tensor]) -> Powers:
        """By name, with two axes for a drop. `unsent` gives the channel samples that are not being sent."""
        raise NotImplementedError

    def _arguments(self, powers: Powers, stations: Stations) -> tuple[tuple[Tensor, ...], dict[str, Any]]:
        """The powers and the keywords of `forward`."""
        raise NotImplementedError

    def _size(self, net: Network, stations: Stations) -> Size:
        raise NotImplementedError

    def _num_bits(self, net: Network) -> int:
        return (net.coherence_symbols - net.num_pilots) * self.bits_per_symbol

    def _bits(self, net: Network, p: Tensor, num_blocks: int, seed: int, bits: Tensor | None) -> Tensor:
        shape = (checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS), *p.shape, self._num_bits(net))
        checks.check_size("The bits", shape)
        if bits is None:
            bits = RandomStream(seed, p, "bits").bits(*shape)
        elif not isinstance(bits, Tensor) or bits.shape != shape:
            raise ValueError(f"bits must be a tensor of shape {list(shape)}: blocks, users, and (S − B)·m bits.")
        return bits.to(net.dtype)

    def _drawn(
        self, net: Network, powers: Powers, num_blocks: int, seed: int, stations: Stations
    ) -> tuple[Channel, Powers]:
        """The channel of these blocks, and the statistics."""
        self._check_samples(net, num_blocks)
        channel = draw_channel(self.channel, net, num_blocks, seed, stations, self._elements)
        samples, extra = cast(Tensor, self.channel), powers["p"].ndim + 3 + len(self._elements) - channel.ndim
        # Leading axes that only the powers have go after the blocks, and share their fading.
        channel = channel.reshape(num_blocks, *[1] * extra, *channel.shape[1:])
        if self._known is not None:
            return channel, self._known
        return channel, self._statistics(net, powers, seed, lambda: samples[sample_order(samples, seed)[num_blocks:]])

    def _parts(self, net: Network, seed: int, samples: Tensor | None) -> dict[str, Any]:
        """The arguments of an SE layer that has this link's parts, and other blocks."""
        # A small network can afford enough blocks for an error of about 1% in a user's noise.
        size = net.gains.shape[-3:].numel() * net.num_antennas
        count = self.statistics_blocks or min(max(400, 8_000_000 // size), 8000)
        return {
            "estimator": None if self._estimates_by_default() else self.estimator,
            "channel": samples if samples is not None else None if self._draws_by_default() else self.channel,
            "pilot_book": self.pilots.pilot_book,
            "num_blocks": count if samples is None else min(count, len(samples)),
            "seed": derive_seed(seed, "statistics"),
        }

    def _estimates_by_default(self) -> bool:
        estimator: Any = self.estimator
        plain = type(estimator) is MMSEEstimator and not (estimator._forward_hooks or estimator._forward_pre_hooks)
        return self.perfect_csi or plain and estimator.pilot_book.same_as(self.pilots.pilot_book)

    def _draws_by_default(self) -> bool:
        return self._draws_the_law() and not cast(nn.Module, self.channel)._forward_hooks

    def _measured(
        self,
        net: Network,
        powers: Powers,
        num_blocks: int,
        seed: Seed,
        stations: Stations,
        code_rate: float | None,
        memory_gb: float | None,
    ) -> LinkReport:
        checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS)
        if (p := powers["p"]).shape[:-2] != net.batch_shape:
            raise ValueError(f"evaluate takes one allocation for each drop, got powers of shape {list(p.shape)}.")
        self._check_samples(net, num_blocks)
        code = None if code_rate is None else LDPC(self._num_bits(net), code_rate, self.bits_per_symbol, p)
        with memory_bound(memory_gb), evaluating(self):
            known = self._statistics(
                net, powers, seed := as_integer(seed), lambda: cast(Tensor, self.channel)[num_blocks:]
            )
            return measure_link(self, net, {**powers, **known}, num_blocks, seed, stations, code)
