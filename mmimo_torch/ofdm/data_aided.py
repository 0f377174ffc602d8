"""The data-aided receiver on a slot: that of the flat block, with the weights of the fading as its unknowns."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import add_to_diagonal, block_diagonal, cholesky, diagonal, inverse_from_factor
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power
from mmimo_torch.base.tensors import safe_sqrt, squared
from mmimo_torch.link.estimation import ChannelEstimate, posterior_of
from mmimo_torch.link.modulation import axis_labels, check_bits_per_symbol
from mmimo_torch.link.receivers.doubt import overlap
from mmimo_torch.link.receivers.silence import marked, ordinary
from mmimo_torch.link.receivers.soft import NOISIEST, SIGNAL_ADVICE, soft_symbols
from mmimo_torch.link.receivers.steps import model_covariance
from mmimo_torch.network.views import require_cells
from mmimo_torch.ofdm import steps
from mmimo_torch.ofdm.equalizer import Equalizer
from mmimo_torch.ofdm.estimate import at_elements
from mmimo_torch.ofdm.grid import ResourceGrid
from mmimo_torch.ofdm.multipath import Multipath, check_paths, strongest_terms

_BAND, _BUNDLE = 48, 12  # subcarriers that share the weights, and that share a Q
_MODEL_ELEMENTS = 300  # The model's covariance counts as much as this many elements of the residual.
_LEAST_LEFT = 0.05  # of a residual, when an element is left out
_NOISY, _PARALLEL = 0.5, 0.02  # The noise from which decisions count less, and the `overlap` from which they do not

Refinement: TypeAlias = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]  # of a round's symbols and noise


class DataAidedReceiver(nn.Module):
    """A receiver that uses its own soft decisions as pilots, by expectation maximisation. Use it like an `Equalizer`.

    It starts from M-MMSE. On each 48 subcarriers the error of a user's estimate is A·g, where A holds the strongest
    terms of the fading. In each round the receiver

    1. takes soft symbols and their variances,
    2. estimates g by LMMSE,
    3. blends the covariance of the residual with the model's, to get a Q for each 12 subcarriers,
    4. cancels the soft symbols, filters what is left by MMSE, and removes the bias, and
    5. measures the noise of the new symbols.

    Each element is left out of the g and the Q that filter it. A user whose estimate is nearly parallel to another
    cell's user's keeps the symbols of M-MMSE, since its decisions could lock onto that user.

    Args:
        grid: the slot.
        paths: the delay profile and the Doppler that it assumes.
        bits_per_symbol: 2, 4, 6 or 8.
        num_rounds: after the first M-MMSE pass.

    Attributes:
        constants: [rounds, 4], the logarithms of factors on the noise of the decisions, the error of the estimate, the
            weight of the model's covariance, and the noise that the round reports. They are 0.
    """

    constants: Tensor

    def __init__(self, grid: ResourceGrid, paths: Multipath, bits_per_symbol: int = 4, num_rounds: int = 4) -> None:
        super().__init__()
        self.paths, self.grid, self.first = check_paths(grid, paths), grid, Equalizer(grid)
        self.bits_per_symbol = check_bits_per_symbol(bits_per_symbol)
        self.register_buffer("constants", torch.zeros(checks.check_count("num_rounds", num_rounds, 1000), 4), False)

    @guarded
    def forward(self, signal: Tensor, estimate: ChannelEstimate, payload_power: Power) -> tuple[Tensor, Tensor]:
        """Takes the slot [..., J, M, T, F]. Returns the symbols and their noise, each [..., J, K, data elements]."""
        return self._rounds(signal, estimate, payload_power, self.constants, lambda _, *found: found)

    def _rounds(
        self, signal: Tensor, estimate: ChannelEstimate, payload_power: Power, constants: Tensor, refined: Refinement
    ) -> tuple[Tensor, Tensor]:
        grid, (linear, linear_noise) = self.grid, self.first(signal, estimate, payload_power)
        require_cells(net := estimate.network, "The data-aided receiver of a slot", '"m-mmse" or "p-mmse"')
        known, tau, heard = (
            posterior_of(estimate),
            payload_power * net.active.to(net.dtype),
            ordinary(linear_noise).isfinite(),
        )
        y, power = signal.transpose(-3, -1) / math.sqrt(net.noise_power), estimate._links.of_served(tau)
        h, errors = steps.own_channels(grid, known), steps.own_errors(grid, known)
        H0, bundles = h * safe_sqrt(power)[..., None, None, None, :], steps.in_bundles(grid, _BUNDLE, y)
        Q0, parallel = _model(grid, known, tau / net.noise_power)
        level, data = diagonal(Q0).real.mean((-2, -1)), grid.data_mask.T.to(y.device, y.dtype).unsqueeze(-1)
        snr = estimate._links.of_served(tau * net.serving_gains) / net.noise_power
        bands = [_Band.of(grid, self.paths, one.subcarriers, errors * power, snr) for one in grid._bands(_BAND)]

        levels = axis_labels(self.bits_per_symbol, y)[0]
        first_noise = ordinary(linear_noise).clamp_max(NOISIEST)
        symbols, noise = refined(0, linear, first_noise := steps.measured(linear, first_noise, levels))
        first = symbols, noise
        for n, (temper, doubt, weight, report) in enumerate(constants.to(net.device, net.dtype).exp(), start=1):
            x, v = (steps.on_grid(grid, part) for part in soft_symbols(symbols, temper * noise, levels))
            left = (y - steps.sent(H0, x)) * data
            parts = zip(*(band.update(left, H0, x, v, level / doubt) for band in bands), strict=True)
            H, leverage = (torch.cat(part, axis) for part, axis in zip(parts, (-4, -3), strict=True))

            E, count = (y - steps.sent(H, x)) * data, _MODEL_ELEMENTS * weight
            unsure = (H * safe_sqrt(v).unsqueeze(-2)).mT.flatten(-3, -2)
            Q = steps.summed_products(E, E, bundles) + steps.summed_products(unsure, unsure, bundles) + count * Q0
            count = count + (bundles @ data.sum(-2)).real.unsqueeze(-1)
            inverse, share = steps.inverse_of(Q / count, bundles), bundles.real.mT @ count.squeeze(-1).reciprocal()
            own = torch.linalg.vecdot(E, E @ inverse.mT).real.unsqueeze(-1) * share.unsqueeze(-1)
            E = E / ((1 - own).clamp_min(_LEAST_LEFT) * (1 - leverage).clamp_min(_LEAST_LEFT))

            update, strength = steps.filtered(E, H, inverse, v)
            symbols, noise = (steps.on_data(grid, z) for z in (x + update / strength, strength.reciprocal() - v))
            noise = report * steps.measured(symbols, noise.clamp(1e-9, NOISIEST), levels)
            symbols, noise = refined(n, symbols, noise) if n < len(constants) else (symbols, noise)

        # Decisions help a user whose symbols say something, and whom the pilots tell from all others.
        share = (2 - first_noise.mean(-1, keepdim=True) / _NOISY).clamp(0, 1)
        share = share * (1 - parallel.unsqueeze(-1) / _PARALLEL).clamp(0, 1)
        symbols, noise = first[0] + share * (symbols - first[0]), torch.lerp(first[1], noise, share)
        symbols, noise = refined(len(constants), symbols, steps.measured(symbols, noise, levels))
        return symbols * heard, marked(torch.where(heard, noise, math.inf))


class _Band(NamedTuple):
    """The prior of the estimate's error on some subcarriers: user k's is A_k·g, with g ~ CN(0, I) on each antenna."""

    subcarriers: slice
    A: Tensor  # [..., J, f, T, K, r]

    @classmethod
    def of(cls, grid: ResourceGrid, paths: Multipath, subcarriers: range, errors: Tensor, snr: Tensor) -> "_Band":
        """Of a term of power λ, pilots of strength s leave λ/(1 + s·λ). s follows from the error that is reported."""
        with torch.no_grad():
            basis = strongest_terms(grid, paths, subcarriers, 1e-3).to(snr.device, snr.dtype.to_complex())
        time = basis.time.index_select(-1, basis.functions)
        A = time[squared(time).diff(dim=-2).abs().sum((-2, -1)).argmax()] * basis.frequency.unsqueeze(-2)
        shares, strength = squared(A).mean((0, 1)), torch.ones_like(errors).unsqueeze(-1)
        relative = (errors / snr.clamp_min(1e-12)).clamp(1e-9, 1).unsqueeze(-1)
        for _ in range(12):
            strength = strength * (shares / (1 + strength * shares)).sum(-1, keepdim=True) / relative
        left = (1 + strength * shares).reciprocal()
        spread = safe_sqrt(errors.unsqueeze(-1) * left / (shares * left).sum(-1, keepdim=True))
        return cls(slice(subcarriers.start, subcarriers.stop), A.unsqueeze(-2) * spread[..., None, None, :, :])

    def update(self, left: Tensor, H0: Tensor, x: Tensor, v: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """H [..., f, T, M, K] from what is `left` of y = H₀·x + Z·g + noise, and each element's leverage."""
        left, x, v = (z[..., self.subcarriers, :, :] for z in (left, x, v))
        H0, A, shape = H0[..., self.subcarriers, :, :, :], self.A, left.shape[-3:-1]
        Z, unsure = (A * x.unsqueeze(-1)).flatten(-2).flatten(-3, -2), A * v.unsqueeze(-1)
        # The variance of the symbols enters each user's own block.
        blocks = torch.einsum("...ftka,...ftkb->...kab", unsure.conj(), A)
        moment = Z.mH @ Z + block_diagonal(blocks)
        matched = Z.mH @ left.flatten(-3, -2) - torch.einsum("...ftka,...ftmk->...kam", unsure.conj(), H0).flatten(
            -3, -2
        )
        gain = inverse_from_factor(
            cholesky(add_to_diagonal(moment, noise.unsqueeze(-1)), "The symbols' moment", SIGNAL_ADVICE)
        )
        g = (gain @ matched).unflatten(-2, A.shape[-2:])
        leverage = torch.linalg.vecdot(Z, Z @ gain).real.unflatten(-1, shape).unsqueeze(-1)
        return H0 + torch.einsum("...ftka,...kam->...ftmk", A, g), leverage


def _model(grid: ResourceGrid, estimate: ChannelEstimate, tau: Tensor) -> tuple[Tensor, Tensor]:
    """Q₀ [..., J, bundles, M, M] of the other cells and the noise, from four elements of each bundle, and `overlap`."""
    times = [grid.num_symbols * n // 4 * grid.num_subcarriers for n in (1, 3)]
    found, links = [], estimate._links
    for band in grid._bands(_BUNDLE):
        elements = [t + band.subcarriers[len(band.subcarriers) * n // 4] for t in times for n in (1, 3)]
        flat = at_elements(estimate, grid, torch.tensor(elements, device="cpu"), tau.ndim - 2)
        h = flat.channels.flatten(-3, -2).mT * safe_sqrt(tau).flatten(-2)[..., None, None, :]
        found.append((model_covariance(flat, tau, flat.serves).mean(0), overlap(links, h, links.served).mean(0)))
    covariances, overlaps = zip(*found, strict=True)
    return torch.stack(covariances, -3), torch.stack(overlaps).mean(0)
