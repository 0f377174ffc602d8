"""Interference rejection combining, the receiver of today's base stations."""

import math

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import add_to_diagonal, diagonal
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power
from mmimo_torch.base.tensors import safe_sqrt
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.modulation import axis_labels, check_bits_per_symbol
from mmimo_torch.link.receivers.silence import marked
from mmimo_torch.link.receivers.soft import NOISIEST, SILENT
from mmimo_torch.network.links import check_power
from mmimo_torch.network.views import require_cells
from mmimo_torch.ofdm import steps
from mmimo_torch.ofdm.equalizer import check_slot_estimate
from mmimo_torch.ofdm.grid import ResourceGrid, check_grid


class InterferenceRejection(nn.Module):
    """Interference rejection combining (IRC): MMSE against a measured covariance. Use it like an `Equalizer`.

    It needs the estimates of the own cell only. Let e be what is left of the pilots once those users are removed, and
    R the mean of e·eᴴ over a bundle of subcarriers. Then

        Q = (1 − s)·R + s·(tr R / M)·I        g = (Q + Σ_own τ·ĥĥᴴ)⁻¹·ĥ

    A covariance from few samples flatters the filter that is made of it, so the noise is measured on the symbols.

    Args:
        grid: the slot.
        bits_per_symbol: 2, 4, 6 or 8.
        bundle: the subcarriers that share a Q.
        shrinkage: s, above 0 and up to 1.
        from_data: take e from the data elements, less a linear estimate of the own users, in place of the pilots.
    """

    def __init__(
        self,
        grid: ResourceGrid,
        bits_per_symbol: int = 4,
        *,
        bundle: int = 48,
        shrinkage: float = 0.5,
        from_data: bool = False,
    ) -> None:
        super().__init__()
        self.grid, self.bits_per_symbol = check_grid(grid), check_bits_per_symbol(bits_per_symbol)
        self.bundle, self.from_data = checks.check_count("bundle", bundle, 1_000_000), bool(from_data)
        self.shrinkage = checks.check_number("shrinkage", shrinkage, 1e-6, 1)

    @guarded
    def forward(
        self, signal: Tensor, estimate: ChannelEstimate, payload_power: Power, *, pilot_power: Power
    ) -> tuple[Tensor, Tensor]:
        """Takes the slot [..., J, M, T, F]. Returns the symbols and their noise, each [..., J, K, data elements]."""
        grid, tau = self.grid, check_slot_estimate(self.grid, signal, estimate, payload_power)
        net, links = estimate.network, estimate._links
        require_cells(net, "IRC", '"p-mmse"')
        y, h = signal.transpose(-3, -1) / math.sqrt(net.noise_power), steps.own_channels(grid, estimate)
        H, bundles = (
            h * safe_sqrt(links.of_served(tau))[..., None, None, None, :],
            steps.in_bundles(grid, self.bundle, y),
        )
        used = (grid.data_mask == self.from_data).T.to(y.device, y.dtype)  # [F, T]
        unknown = torch.ones_like(H.real[..., 0, :])  # The variance of the symbols
        if self.from_data:  # The symbols are estimated as if Q were I.
            white = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
            left = y - steps.sent(H, steps.filtered(y, H, white, unknown)[0])
        else:
            pilots = safe_sqrt(check_power("pilot_power", pilot_power, net)).unsqueeze(-1) * grid.sequences(net)
            left = y - steps.sent(
                h, grid.fill(links.of_served(pilots, -3), y.new_zeros(grid.num_data)).transpose(-3, -1)
            )
        count = (bundles @ used.sum(-1)).real.clamp_min(1)[:, None, None]
        R = steps.summed_products(left * used.unsqueeze(-1), left, bundles) / count
        level = diagonal(R).real.mean(-1, keepdim=True).clamp_min(1)
        inverse = steps.inverse_of(add_to_diagonal((1 - self.shrinkage) * R, self.shrinkage * level), bundles)
        matched, strength = (steps.on_data(grid, x) for x in steps.filtered(y, H, inverse, unknown))
        heard = strength > 1 / SILENT
        symbols, expected = matched / strength * heard, (strength.reciprocal() - 1).clamp(1e-9, NOISIEST)
        noise = steps.measured(symbols, expected, axis_labels(self.bits_per_symbol, y)[0])
        return symbols, marked(torch.where(heard, noise, math.inf))
