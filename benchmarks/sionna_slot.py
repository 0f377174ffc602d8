"""Sionna's receivers on one of our slots, at base station 0. They know the own cell, and take the others as noise."""

import torch
from sionna import phy
from torch import Tensor

import mmimo_torch as mm
from mmimo_torch import ofdm

CARRIER_HZ, LIGHT = 3.5e9, 299_792_458


def sionna_grid(grid: ofdm.ResourceGrid, net: mm.Network) -> phy.ofdm.ResourceGrid:
    """With the pilots of the first cell's users."""
    pilots = grid.sequences(net).reshape(-1, *net.gains.shape[-2:], grid.num_pilots)[0, 0].unsqueeze(1)
    mask = grid.data_mask.logical_not().expand(len(pilots), 1, -1, -1)
    pattern = phy.ofdm.PilotPattern(mask.clone(), pilots.to(torch.complex64))
    sizes = grid.num_symbols, grid.num_subcarriers, grid.spacing_hz, len(pilots)
    return phy.ofdm.ResourceGrid(*sizes, cyclic_prefix_length=round(grid.num_subcarriers / 14), pilot_pattern=pattern)


class SionnaReceiver(torch.nn.Module):
    """A detector: least squares with linear interpolation, or LMMSE for a TDL-A profile, and the LMMSE equaliser.

    It takes powers of channel inversion, under which every own user arrives equally strong.
    """

    def __init__(
        self, grid: ofdm.ResourceGrid, net: mm.Network, tdl: tuple[float, float] | None, bits: int = 4
    ) -> None:
        super().__init__()
        rg = sionna_grid(grid, net)
        self.estimator = phy.ofdm.LSChannelEstimator(rg, interpolation_type="lin")
        if tdl is not None:
            speed = tdl[1] * LIGHT / CARRIER_HZ
            in_time = phy.ofdm.tdl_time_cov_mat("A", speed, CARRIER_HZ, grid.symbol_s, grid.num_symbols)
            in_frequency = phy.ofdm.tdl_freq_cov_mat("A", grid.spacing_hz, grid.num_subcarriers, tdl[0])
            self.estimator = phy.ofdm.LMMSEChannelEstimator(rg, in_time, in_frequency, order="f-t")
        streams = phy.mimo.StreamManagement(torch.ones(1, net.users_per_cell, dtype=torch.long).numpy(), 1)
        self.equalizer, self.demapper = phy.ofdm.LMMSEEqualizer(rg, streams), phy.mapping.Demapper("app", "qam", bits)

    def equalize(self, y: Tensor, net: mm.Network, tau: Tensor) -> tuple[Tensor, Tensor]:
        """Symbols and their noise [slots, K, 1, data elements], from y [..., 1, M, T, F]."""
        received = (net.gains[..., 0, :, :] * tau).expand(*y.shape[:-4], -1, -1).flatten(0, -3)
        own = received[:, 0].mean(-1)
        noise = (net.noise_power + received[:, 1:].sum((-2, -1))) / own
        y = y.flatten(0, -5) / own.sqrt().reshape(-1, 1, 1, 1, 1)
        return self.equalizer(y, *self.estimator(y, noise), noise)

    def forward(self, y: Tensor, net: mm.Network, p: Tensor, tau: Tensor, stations: int = 0) -> Tensor:
        return self.demapper(*self.equalize(y, net, tau)).reshape(*y.shape[:-3], net.users_per_cell, -1)
