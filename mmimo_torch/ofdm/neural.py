"""A convolutional receiver for a slot, with the classical layers inside."""

import os

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import cpu_generator
from mmimo_torch.base.shapes import Power
from mmimo_torch.base.storage import load_versioned, save_versioned
from mmimo_torch.base.tensors import squared
from mmimo_torch.link.modulation import Demapper, axis_labels
from mmimo_torch.link.receivers.soft import bounded, level, soft_symbols
from mmimo_torch.network.links import Stations
from mmimo_torch.network.network import Network
from mmimo_torch.ofdm.data_aided import DataAidedReceiver
from mmimo_torch.ofdm.grid import ResourceGrid
from mmimo_torch.ofdm.mmse import MMSEEstimator
from mmimo_torch.ofdm.multipath import Multipath

_FEATURES, _OUTPUTS = 6, 3
_DILATIONS = ((1, 1), (2, 3), (3, 6))  # in time and in frequency


class NeuralReceiver(nn.Module):
    """A detector for a slot: `MMSEEstimator`, `DataAidedReceiver` and `Demapper`, with a network after each round.

    A wrong profile or speed leaves errors of gain and phase that change slowly over the grid. So each network convolves
    a user's soft decisions over time and frequency, and corrects the gain, the phase and the noise of each symbol. The
    rounds' constants are learned too. Untrained, it equals `DataAidedReceiver` with the same rounds.

    No weight depends on the number of subcarriers, users or antennas, so `load_state_dict` takes them to another grid.

    Args:
        grid: the slot.
        paths: the delay profile and the Doppler that it assumes.
        bits_per_symbol: 2, 4, 6 or 8.
        num_rounds: after the first M-MMSE pass.
        width: the channels of the hidden layers.
        seed: of the initial weights.
    """

    def __init__(
        self,
        grid: ResourceGrid,
        paths: Multipath,
        bits_per_symbol: int = 4,
        *,
        num_rounds: int = 4,
        width: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.estimator, self.demapper = MMSEEstimator(grid, paths), Demapper(bits_per_symbol)
        self.classical = DataAidedReceiver(
            grid, paths, bits_per_symbol, checks.check_count("num_rounds", num_rounds, 64)
        )
        self.bits_per_symbol, self.width = bits_per_symbol, checks.check_count("width", width, 4096)
        self.constants = nn.Parameter(torch.zeros(num_rounds, 4))
        self.networks = nn.ModuleList(_network(width, cpu_generator(seed, "weights", n)) for n in range(num_rounds + 1))

    @guarded
    def forward(
        self, signal: Tensor, net: Network, pilot_power: Power, payload_power: Power, *, stations: Stations = None
    ) -> Tensor:
        """Takes the slot [..., J, M, T, F] of the base stations in `stations`. Returns LLRs [..., J, K, bits]."""
        estimate = self.estimator(signal, net, pilot_power, stations=stations)
        if (weight := self.constants).dtype != net.dtype or weight.device != net.device:
            raise TypeError(f"The receiver is {weight.dtype} on {weight.device}; move it to the network's with .to().")
        return self.demapper(*self.classical._rounds(signal, estimate, payload_power, self.constants, self._refined))

    def _refined(self, number: int, symbols: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        grid = self.classical.grid
        x, variance = soft_symbols(symbols, noise, axis_labels(self.bits_per_symbol, symbols)[0])
        # Their local means are the errors of gain and phase, and the ratio of the true noise to the reported one.
        turn = ((symbols - x) * x.conj() - variance) * noise.rsqrt()
        misfit = (squared(symbols - x) + variance) / noise - 1
        features = torch.stack([turn.real, turn.imag, misfit, level(noise), squared(x) - 1, torch.ones_like(noise)], -2)
        image = grid.fill(noise.new_zeros(grid.num_pilots), features.clamp(-5, 5))
        found = grid.data(self.networks[number](image.flatten(0, -4))).reshape(*symbols.shape[:-1], _OUTPUTS, -1)
        gain, phase, scale = bounded(found.mT)
        return symbols * torch.complex(gain / 10, phase / 10).exp(), noise * scale.exp()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the grid, the paths, the settings and the weights to a file that loads with `weights_only=True`."""
        settings = {"bits_per_symbol": self.bits_per_symbol, "num_rounds": len(self.constants), "width": self.width}
        slot = {"grid": self.classical.grid._arguments(), "paths": self.classical.paths._arguments()}
        save_versioned(path, "neural receiver", slot | {"settings": settings, "weights": self._weights()})

    def _weights(self) -> dict[str, Tensor]:
        return {name: x for name, x in self.state_dict().items() if name.startswith(("constants", "networks"))}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "NeuralReceiver":
        """A saved receiver, on the CPU."""
        content = load_versioned(path, "neural receiver")
        receiver = cls(ResourceGrid(**content["grid"]), Multipath(**content["paths"]), **content["settings"])
        receiver.load_state_dict(content["weights"], assign=True)
        return receiver


def _network(width: int, generator: torch.Generator) -> nn.Sequential:
    """Its output starts at 0."""
    layers: list[nn.Module] = []
    for inputs, outputs, dilation in zip((_FEATURES, width, width), (width, width, _OUTPUTS), _DILATIONS, strict=True):
        layer = nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation, bias=False, device="meta")
        size = 0 if dilation == _DILATIONS[-1] else (9 * inputs) ** -0.5
        layer.weight = nn.Parameter(size * torch.randn(layer.weight.shape, generator=generator, device="cpu"))
        layers += [layer, nn.SiLU(), nn.AvgPool2d(3, 1, 1)]
    return nn.Sequential(*layers[:-2]).to(torch.get_default_device())
