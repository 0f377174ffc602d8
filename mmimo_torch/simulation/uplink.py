"""The whole uplink, from bits to LLRs."""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import Size
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import as_integer
from mmimo_torch.base.shapes import Power, Samples, Seed, Symbols
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.lsfd import check_lsfd, decoding_of
from mmimo_torch.link.acquisition import Hardware
from mmimo_torch.link.agreement import naming_precision
from mmimo_torch.link.block_loop import Powers, uplink_powers
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.link.estimation import ChannelEstimate, Estimator
from mmimo_torch.link.hardware import Bussgang
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.signals import PayloadSignal
from mmimo_torch.network.links import Links, Stations, matrix_entries
from mmimo_torch.network.mobility import num_functions
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import at_the_pilots, is_cell_free
from mmimo_torch.simulation import calls
from mmimo_torch.simulation.measurement import LinkReport
from mmimo_torch.simulation.simulator import FEWEST_SAMPLES, LinkOutput, Simulator

Receiver: TypeAlias = Callable[[Samples, ChannelEstimate, Power], tuple[Symbols, Tensor]]


class LinkSimulator(Simulator):
    """Bits → QAM → fading, pilots and payload → estimate → receiver → LLRs. Differentiable in the powers.

    Two simulators given one seed see the same bits, channels and noise.

    Args:
        receiver: from (payload_signal, estimate, payload_power) to (symbols, noise), as `Equalizer` is. The noise
            variance may be given for each user or for each symbol. Or a combiner, in any form; M-MMSE by default.
        bits_per_symbol: 2, 4, 6 or 8.
        detector: in place of the estimator, the receiver and the demapper, any module from (pilot_signal,
            payload_signal, net, p, tau) to LLRs [..., J, K, bits]. If it takes the keyword `stations`, it gets only the
            signals of those base stations.
        estimator: from (pilot_signal, net, p, *, stations) to a `ChannelEstimate`. `MMSEEstimator` by default.
        channel: from (net, num_blocks, *, seed, stations) to [num_blocks, ..., J, L, K, M], or a tensor of samples
            [N, ..., L, L, K, M] to choose from. By default it follows the network's own law.
        pilot_book: what the users send, as for `PilotSignal`. Only the default estimator is told.
        perfect_csi: hand the receiver the true channel of every user instead of an estimate. With a Doppler it is that
            at the pilots. It includes the gain and the phase that your own hardware has for each user and antenna.
        transmitter: any module or function on what the users send, [..., L, K, n], such as `Distortion`.
        front_end: the same on what the base stations receive, [..., J, M, n], such as `Quantizer`. Both act on the
            pilots and on the payload. Our estimators and receivers allow for our two.
        lsfd: in a cell-free network, the large-scale fading decoding of a distributed combiner, as for `EmpiricalSE`:
            "optimal", "partial", or "none" for equal weights. "l-mmse", "lp-mmse" and "lp-zf" take the first by
            default.
        statistics_blocks: the other blocks that those weights are fitted on in each call, unless they have a closed
            form. By default 400, and up to 8000 on a small network. With samples they are those that are not sent.
    """

    lsfd: str | None = None
    _detector_arguments = 5
    _calls = (
        "receiver= goes from (payload_signal, estimate, payload_power) to (symbols, noise), and detector= from "
        "(pilot_signal, payload_signal, net, pilot_power, payload_power) to LLRs."
    )

    def __init__(
        self,
        receiver: Any = None,
        bits_per_symbol: int = 4,
        *,
        detector: Callable[..., Tensor] | None = None,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        perfect_csi: bool = False,
        transmitter: Hardware = None,
        front_end: Hardware = None,
        lsfd: str | None = None,
        statistics_blocks: int | None = None,
    ) -> None:
        super().__init__(estimator, channel, pilot_book, transmitter, front_end, perfect_csi)
        linear = calls.is_combiner(receiver)
        if not linear and not calls.takes(receiver, 3):
            raise calls.wrong_kind(receiver, "receiver", self._calls)
        if detector is not None:
            self._check_detector(
                detector, receiver=receiver, estimator=estimator, perfect_csi=perfect_csi or None, lsfd=lsfd
            )
        self.detector: Any = detector
        self.receiver: Any = Equalizer("m-mmse" if receiver is None else receiver) if linear else receiver
        if getattr(receiver if detector is None else detector, "bits_per_symbol", bits_per_symbol) != bits_per_symbol:
            raise ValueError(f"The receiver is built for another modulation than bits_per_symbol={bits_per_symbol}.")
        self._set_up(bits_per_symbol, statistics_blocks)
        self.payload, self.lsfd = PayloadSignal(), lsfd
        if lsfd is not None:
            if not self._is_linear:
                raise ValueError(
                    "lsfd weighs the outputs of a combiner. A receiver of your own passes Equalizer its weights."
                )
            EmpiricalSE(self.receiver.combiner, lsfd=lsfd, transmitter=transmitter, front_end=front_end)  # Its checks
        if statistics_blocks is not None and self._decoding is None:
            raise ValueError("statistics_blocks has no effect without decoding weights. Leave it out, or set lsfd.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "detector"):  # In an older pickle
            self.detector = None

    def _check_detector(self, detector: Any, **unused: Any) -> None:
        if not callable(detector) or isinstance(detector, type) or not calls.takes(detector, self._detector_arguments):
            raise calls.wrong_kind(detector, "detector", self._calls)
        for name in (name for name, part in unused.items() if part is not None):
            raise ValueError(
                f"A detector goes from the signal to the LLRs alone, so {name} has no effect. Leave it out."
            )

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
        powers, seed, links = uplink_powers(net, pilot_power, payload_power), as_integer(seed), Links(net, stations)
        self._check_samples(net, checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS))
        bits, heard = self._bits(net, powers["p"], num_blocks, seed, bits), stations if self._picks_stations else None
        with naming_precision(self, net):
            channel, weights = self._drawn(net, powers, num_blocks, seed, heard)
            sent = channel, self.mapper(bits), net, {**powers, **weights}, seed, heard
            if self.detector is None:
                symbols, noise = self._equalized(*sent)
                llr = self.demapper(symbols, noise if (known := self._bussgang) is None else known.symbol_noise(noise))
            else:
                told = {"stations": stations} if self._picks_stations else {}
                llr = self.detector(*self._signals(*sent), net, powers["p"], powers["tau"], **told)
                _check_llr(llr, Links(net, heard).of_served(bits, -3))
                llr = llr if self._picks_stations or is_cell_free(net) else links.select(llr, -3)
        return LinkOutput(links.of_served(bits, -3), llr, links.active)

    @property
    def _picks_stations(self) -> bool:
        """Whether only the listed base stations need be simulated."""
        return self.detector is None or calls.names(self.detector, "stations")

    def _signals(
        self, channel: Tensor, symbols: Tensor, net: Network, powers: Powers, seed: int, stations: Stations
    ) -> tuple[Tensor, ...]:
        """What a detector gets."""
        p, tau = powers["p"], powers["tau"]
        if self._ideal:
            pilots = self.pilots(channel, at_the_pilots(net), p, seed=seed)
            return pilots, self.payload(channel, symbols, net, tau, seed=seed, stations=stations)
        sequences = self.pilots.pilot_book.sequences(net)
        pilots = self._through_hardware(channel, sequences, at_the_pilots(net), p, seed, stations, True).signal
        return pilots, self._through_hardware(channel, symbols, net, tau, seed, stations, False).signal

    def _equalized(
        self, channel: Tensor, symbols: Tensor, net: Network, powers: Powers, seed: int, stations: Stations
    ) -> tuple[Tensor, Tensor]:
        p, tau, weights = powers["p"], powers["tau"], {name: powers[name] for name in powers.keys() & {"weights"}}
        if self._ideal:
            received = self.payload(channel, symbols, net, tau, seed=seed, stations=stations)
        else:
            heard = self._through_hardware(channel, symbols, net, tau, seed, stations, False)
            received, channel = heard.signal, heard.through(channel)
        return self.receiver(received, self._estimate(channel, net, p, tau, seed, stations), tau, **weights)

    @property
    def _bussgang(self) -> Bussgang | None:
        return super()._bussgang if self.detector is None else None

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
        powers = uplink_powers(net, pilot_power, payload_power)
        return self._measured(net, powers, num_blocks, seed, stations, code_rate, memory_gb)

    @property
    def _is_linear(self) -> bool:
        return isinstance(self.receiver, Equalizer) and type(self.receiver).forward is Equalizer.forward

    @property
    def _decoding(self) -> str | None:
        """None also for equal weights, which need no statistics."""
        lsfd = decoding_of(self.receiver.combiner, self.lsfd) if self._is_linear else None
        return None if lsfd == "none" else lsfd

    def _statistics(self, net: Network, powers: Powers, seed: int, unsent: Callable[[], Tensor]) -> Powers:
        check_lsfd(self.lsfd, "uatf", net)
        if (lsfd := self._decoding) is None or not is_cell_free(net):
            return {}
        samples, combiner = unsent() if isinstance(self.channel, Tensor) else None, self.receiver.combiner
        if samples is not None and len(samples) < FEWEST_SAMPLES:
            checks.warn(
                "Too few samples are left unsent, so the decoding weights are fitted on all, which flatters them."
            )
            samples = cast(Tensor, self.channel)
        parts = self._parts(net, seed, samples)
        usual = parts["estimator"] is None and parts["channel"] is None and self._ideal and not self.perfect_csi
        if usual and our_name(combiner) == "mf" and self.pilots.pilot_book.is_orthogonal(net):
            moments = ExactSE("mf", bound="uatf", lsfd=lsfd).moments(net, powers["p"], powers["tau"])
            return {"weights": moments.decoding_weights(powers["tau"])}
        layer = EmpiricalSE(combiner, lsfd=lsfd, transmitter=self.transmitter, front_end=self.front_end, **parts)
        layer.perfect_csi, layer._looked = self.perfect_csi, self._looked
        return {"weights": layer._weights(net, powers)}

    def _arguments(self, powers: Powers, stations: Stations) -> tuple[tuple[Tensor, ...], dict[str, Any]]:
        return (powers["p"], powers["tau"]), {"stations": stations}

    def _size(self, net: Network, stations: Stations) -> Size:
        users, symbols = net.gains.shape[-2:].numel(), net.coherence_symbols
        block = net.num_antennas * (users + symbols) + users * symbols // Links(net, stations).num_stations
        block += getattr(self.receiver, "_entries", lambda _: 0)(net)
        if net.doppler is None:
            return Size(matrix_entries(net), block, together=True)
        # The work of moving users is so large that cells go a few at a time.
        basis = users * symbols * num_functions(net.doppler, symbols - net.num_pilots) // 4  # It is real.
        return Size(matrix_entries(net), block + basis, together=is_cell_free(net))


def _check_llr(llr: Any, bits: Tensor) -> None:
    if not isinstance(llr, Tensor) or llr.shape != bits.shape or llr.dtype != bits.dtype:
        found = f"{llr.dtype} {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        raise ValueError(
            f"The detector must return one LLR for each bit, {bits.dtype} {list(bits.shape)}, got {found}."
        )
    checks.check_finite("The detector's output", llr)
