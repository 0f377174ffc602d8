"""The whole link, from bits to LLRs."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.base.modes import evaluating, guarded
from mmimo_torch.base.random import RandomStream, as_integer
from mmimo_torch.base.shapes import Power, Samples, Seed, Symbols
from mmimo_torch.link.acquisition import Acquisition, Hardware
from mmimo_torch.link.agreement import naming_precision
from mmimo_torch.link.channel import ChannelModel, draw_channel
from mmimo_torch.link.coding import LDPC
from mmimo_torch.link.combiners.combiner import Combiner
from mmimo_torch.link.estimation import ChannelEstimate, Estimator, on_network
from mmimo_torch.link.measurement import LinkReport, measure_link
from mmimo_torch.link.modulation import Demapper, Mapper
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.signals import PayloadSignal
from mmimo_torch.network.links import Links, Stations, check_powers
from mmimo_torch.network.network import Network

Receiver: TypeAlias = Callable[[Samples, ChannelEstimate, Power], tuple[Symbols, Tensor]]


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


class LinkSimulator(Acquisition):
    """Bits → QAM → fading, pilots and payload → estimate → receiver → LLRs. Differentiable in the powers.

    Two simulators given one seed see the same bits, channels and noise.

    Args:
        receiver: from (payload_signal, estimate, payload_power) to (symbols, noise), as `Equalizer` is. The noise
            variance may be given for each user or for each symbol. Or a combiner, in any form; M-MMSE by default.
        bits_per_symbol: 2, 4, 6 or 8.
        estimator: from (pilot_signal, net, p, *, stations) to a `ChannelEstimate`. `MMSEEstimator` by default.
        channel: from (net, num_blocks, *, seed, stations) to [num_blocks, ..., J, L, K, M], or a tensor of samples
            [N, ..., L, L, K, M] to choose from. By default it follows the network's own law.
        pilot_book: what the users send, as for `PilotSignal`. Only the default estimator is told.
        perfect_csi: hand the receiver the true channel of every user instead of an estimate. With a Doppler it is that
            at the pilots.
        transmitter: any module or function on what the users send, [..., L, K, n], such as `Distortion`.
        front_end: the same on what the base stations receive, [..., J, M, n], such as `Quantizer`. Both act on the
            pilots and on the payload. Our estimators and receivers allow for our two.
    """

    def __init__(
        self,
        receiver: Any = None,
        bits_per_symbol: int = 4,
        *,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        perfect_csi: bool = False,
        transmitter: Hardware = None,
        front_end: Hardware = None,
    ) -> None:
        super().__init__(estimator, channel, pilot_book, transmitter, front_end)
        if perfect_csi and estimator is not None:
            raise ValueError("With perfect_csi the estimator would not be used. Leave one out.")
        linear = not callable(receiver) or _is_combiner(receiver)
        self.receiver: Any = Equalizer("m-mmse" if receiver is None else receiver) if linear else receiver
        if getattr(receiver, "bits_per_symbol", bits_per_symbol) != bits_per_symbol:
            raise ValueError(f"The receiver is built for another modulation than bits_per_symbol={bits_per_symbol}.")
        self.mapper, self.demapper = Mapper(bits_per_symbol), Demapper(bits_per_symbol)
        self.payload = PayloadSignal()
        self.bits_per_symbol, self.perfect_csi = bits_per_symbol, perfect_csi

    @guarded
    def forward(
        self,
        net: Network,
        pilot_power: Power,
        payload_power: Power,
        num_blocks: int = 1,
        *,
        seed: Seed,
        stations: Stations = None,
        bits: Tensor | None = None,
    ) -> LinkOutput:
        """Send `num_blocks` blocks to the listed base stations, or to all.

        `bits` [num_blocks, ..., L, K, (S − B)·m] are what every user sends; random by default.
        """
        p, tau = check_powers(net, pilot_power, payload_power)
        seed, links = as_integer(seed), Links(net, stations)
        shape = (checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS), *p.shape, self._num_bits(net))
        checks.check_size("The bits", shape)
        if bits is None:
            bits = RandomStream(seed, p, "bits").bits(*shape)
        elif not isinstance(bits, Tensor) or bits.shape != shape:
            raise ValueError(f"bits must be a tensor of shape {list(shape)}: blocks, users, and (S − B)·m bits.")
        bits = bits.to(net.dtype)

        self._check_samples(net, num_blocks)
        channel = draw_channel(self.channel, net, num_blocks, seed, stations)
        # Leading axes that only the powers have go after the blocks, and share their fading.
        channel = channel.reshape(num_blocks, *[1] * (p.ndim + 3 - channel.ndim), *channel.shape[1:])
        with naming_precision(self, net):
            if self._ideal:
                received, assumed = (
                    self.payload(channel, self.mapper(bits), net, tau, seed=seed, stations=stations),
                    net,
                )
            else:
                received, assumed = self._through_hardware(channel, self.mapper(bits), net, tau, seed, stations, False)
            if self.perfect_csi:
                estimate = ChannelEstimate.perfect(channel, net, stations=stations)
                estimate = estimate if assumed is net else on_network(estimate, assumed)
            else:
                estimate = self._estimate(channel, net, p, tau, seed, stations)
            symbols, noise = self.receiver(received, estimate, tau)
            llr = self.demapper(symbols, noise if (known := self._bussgang) is None else known.symbol_noise(noise))
        return LinkOutput(links.of_served(bits, -3), llr, links.active)

    @torch.no_grad()
    def evaluate(
        self,
        net: Network,
        pilot_power: Power,
        payload_power: Power,
        num_blocks: int = 10,
        *,
        seed: Seed = 0,
        stations: Stations = None,
        code_rate: float | None = None,
        memory_gb: float | None = None,
    ) -> LinkReport:
        """Measure `num_blocks` blocks of each drop, in eval mode and in bounded memory.

        With `code_rate`, each user sends a block in 5G LDPC codewords. That needs the `sionna` extra. `memory_gb` is
        as for `MonteCarloSE`.
        """
        p, tau = check_powers(net, pilot_power, payload_power)
        checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS)
        if p.shape[:-2] != net.batch_shape:
            raise ValueError(f"evaluate takes one allocation for each drop, got powers of shape {list(p.shape)}.")
        self._check_samples(net, num_blocks)
        code = None if code_rate is None else LDPC(self._num_bits(net), code_rate, self.bits_per_symbol, p)
        with memory_bound(memory_gb), evaluating(self):
            return measure_link(self, net, {"p": p, "tau": tau}, num_blocks, as_integer(seed), stations, code)

    def _num_bits(self, net: Network) -> int:
        return (net.coherence_symbols - net.num_pilots) * self.bits_per_symbol


def _is_combiner(part: Any) -> bool:
    """A combiner takes two arguments, and a receiver three."""
    if isinstance(part, Combiner | type):
        return True
    try:
        parameters = inspect.signature(getattr(part, "forward", part)).parameters.values()
    except ValueError:  # Built-in functions have no signature.
        return False
    positional = [one for one in parameters if one.kind <= one.VAR_POSITIONAL]
    return len(positional) == 2 and positional[-1].kind != inspect.Parameter.VAR_POSITIONAL
