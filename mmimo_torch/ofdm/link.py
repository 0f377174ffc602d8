"""The whole uplink on a slot, from bits to LLRs. It is the flat one, with other signals."""

from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.chunks import Size
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.link.acquisition import Hardware
from mmimo_torch.link.block_loop import Powers
from mmimo_torch.link.channel import ChannelModel, of_one_element
from mmimo_torch.link.estimation import ChannelEstimate, Estimator, on_network
from mmimo_torch.link.hardware import Bussgang, Distortion, Quantizer, linear_gain, through
from mmimo_torch.network.links import Links, Stations, matrix_entries
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.ofdm.channel import RayleighChannel, checked_links, propagate, sent_on
from mmimo_torch.ofdm.data_aided import DataAidedReceiver
from mmimo_torch.ofdm.equalizer import Equalizer
from mmimo_torch.ofdm.grid import ResourceGrid
from mmimo_torch.ofdm.mmse import MMSEEstimator
from mmimo_torch.ofdm.multipath import Multipath, check_paths
from mmimo_torch.ofdm.rejection import InterferenceRejection
from mmimo_torch.simulation import calls, uplink

RECEIVERS = {"irc": "IRC", "data-aided": "data-aided"}  # and their titles
_CALLS = (
    "On a slot a receiver goes from (signal, estimate, payload_power) to (symbols, noise), and a detector from "
    "(signal, net, pilot_power, payload_power) to LLRs."
)


class LinkSimulator(uplink.LinkSimulator):
    """Bits → QAM → a slot → estimate → receiver → LLRs. Differentiable in the powers and the pilots.

    The calls, the outputs and the report are those of `mmimo_torch.LinkSimulator`, and a block is one slot. A user's
    bits go symbol after symbol. Without cells, the parts of a distributed combiner get equal weights.

    Args:
        grid: the slot.
        paths: the delay profile and the Doppler of the channel. The receiver knows them, unless `estimator` has others.
        receiver: a combiner, "irc", "data-aided", or a module from (signal, estimate, payload_power) to (symbols,
            noise). Or a detector: a module from (signal, net, pilot_power, payload_power) to LLRs [..., J, K, bits].
            A detector that takes the keyword `stations` gets only the signals of those base stations.
        bits_per_symbol: 2, 4, 6 or 8.
        estimator: from (signal, net, p, *, stations) to an estimate, such as `MMSEEstimator(grid, assumed_paths)`.
        channel: from (net, num_blocks, *, seed, stations) to [num_blocks, ..., J, L, K, M, T, F], or a tensor of such
            samples for all base stations.
        perfect_csi: hand the receiver the true channel of every user on every element.
        transmitter: any module or function on what the users send, such as `Distortion`.
        front_end: the same on what the base stations receive, such as `Quantizer`. Both get the samples in time, after
            an inverse FFT over the F subcarriers: once those of the symbols with pilots, and once the others.
    """

    def __init__(
        self,
        grid: ResourceGrid,
        paths: Multipath,
        receiver: Any = "m-mmse",
        bits_per_symbol: int = 4,
        *,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        perfect_csi: bool = False,
        transmitter: Hardware = None,
        front_end: Hardware = None,
    ) -> None:
        paths, detector = check_paths(grid, paths), None
        if receiver == "irc":
            receiver = InterferenceRejection(grid, bits_per_symbol)
        elif receiver == "data-aided":
            receiver = DataAidedReceiver(grid, getattr(estimator, "paths", paths), bits_per_symbol)
        elif calls.is_combiner(receiver):
            receiver = Equalizer(grid, receiver)
        elif not calls.takes(receiver, 3):
            receiver, detector = None, receiver
        parts: Any = {"perfect_csi": perfect_csi, "transmitter": transmitter, "front_end": front_end}
        channel = RayleighChannel(grid, paths) if channel is None else channel
        super().__init__(receiver, bits_per_symbol, detector=detector, estimator=estimator, channel=channel, **parts)
        self.grid, self.paths = grid, paths
        self.estimator = MMSEEstimator(grid, paths) if estimator is None else estimator

    _calls, _detector_arguments = _CALLS, 4

    @property
    def _elements(self) -> tuple[int, ...]:
        return tuple(self.grid.data_mask.shape)

    @property
    def _bussgang(self) -> Bussgang | None:
        ours = isinstance(self.estimator, MMSEEstimator) and self.detector is None
        return Bussgang.of(self.transmitter, self.front_end) if ours else None

    def _check_samples(self, net: Network, num_blocks: int) -> None:
        checked_links(self.grid, self.paths, net)
        if isinstance(self.channel, Tensor):
            self.grid._check_values("channel", self.channel)
        super()._check_samples(net, num_blocks)

    def _signals(
        self, channel: Tensor, symbols: Tensor, net: Network, powers: Powers, seed: int, stations: Stations
    ) -> tuple[Tensor, ...]:
        return self._heard(channel, symbols, net, powers, seed)[:1]

    def _heard(
        self, channel: Tensor, symbols: Tensor, net: Network, powers: Powers, seed: int
    ) -> tuple[Tensor, Tensor]:
        """y, and the channel as perfect CSI has it: with the gain and the phase of hardware of the user's."""
        clean = sent_on(self.grid, symbols, net, powers["p"], powers["tau"])
        sent = self._in_time("transmitter", clean, net, seed)
        y = self._in_time("front_end", arriving := propagate(self.grid, channel, sent, net, seed), net, seed)
        if self.perfect_csi and not isinstance(self.transmitter, Distortion | None):
            channel = channel * linear_gain(clean.flatten(-2), sent.flatten(-2))[..., None, :, :, :, None, None]
        if self.perfect_csi and not isinstance(self.front_end, Quantizer | None):
            y = safe_divide(y, linear_gain(arriving.flatten(-2), y.flatten(-2)).unsqueeze(-1))
        return y, channel

    def _in_time(self, name: str, values: Tensor, net: Network, seed: int) -> Tensor:
        if (part := getattr(self, name)) is None:
            return values
        samples, only_data = torch.fft.ifft(values, norm="ortho"), self.grid.data_mask.all(-1)
        for n, group in enumerate(rows for rows in (~only_data, only_data) if rows.any()):
            rows, own = group.nonzero()[:, 0].to(values.device), type(seed)(derive_seed(seed, name, n))
            found = through(name, part, samples.index_select(-2, rows).flatten(-2), own, net.batch_shape)
            samples = samples.index_copy(-2, rows, found.unflatten(-1, (len(rows), -1)))
        return torch.fft.fft(samples, norm="ortho")

    def _equalized(
        self, channel: Tensor, symbols: Tensor, net: Network, powers: Powers, seed: int, stations: Stations
    ) -> tuple[Tensor, Tensor]:
        (y, channel), p, tau = self._heard(channel, symbols, net, powers, seed), powers["p"], powers["tau"]
        for_pilots, for_data = (self._as_ideal(y, net, *kind, stations) for kind in ((p, True), (tau, False)))
        if self.perfect_csi:
            estimate = ChannelEstimate.perfect(channel.movedim((-2, -1), (0, 1)), net, stations=stations)
        else:
            estimate = self._checked_estimate(self.estimator(*for_pilots, p, stations=stations), net, stations)
            self._look_at_gains(of_one_element(channel, self._elements), Links(net, stations))
        estimate = estimate if for_data[1] is net else on_network(estimate, for_data[1])
        return self.receiver(for_data[0], estimate, tau, **{"pilot_power": p} if self._needs_pilots else {})

    @property
    def _needs_pilots(self) -> bool:
        return calls.names(self.receiver, "pilot_power")

    def _as_ideal(
        self, y: Tensor, net: Network, power: Tensor, pilots: bool, stations: Stations
    ) -> tuple[Tensor, Network]:
        if (known := self._bussgang) is None:
            return y, net
        equivalent, factor = known.equivalent(net, power, pilots)
        return y * Links(net, stations).select(factor, -3).unsqueeze(-1), equivalent

    def _draws_the_law(self) -> bool:
        return type(self.channel) is RayleighChannel

    def _size(self, net: Network, stations: Stations) -> Size:
        elements, users = self.grid.data_mask.numel(), net.gains.shape[-2:].numel()
        block = elements * (net.num_antennas * (users // 4 + 2 * net.users_per_cell) + users)
        # A detector that is not told of the base stations gets all of them.
        return Size(matrix_entries(net), block, together=is_cell_free(net) or not self._picks_stations)
