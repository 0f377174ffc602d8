"""The MMSE estimate of every link on every element, from all pilots of a slot.

Here the gains and the noise power are 1. User u's channel is h_u[n] = A_u[n, :]·g_u, with r weights g_u ~ CN(0, R_u)
each. It sends the sequence v_u at the SNR s_u, so on the pilot elements y = Σ_u B_u·g_u + noise, with

    B_u = √s_u·diag(v_u)·A_u        Ψ = I + Σ_u B_u·B_uᴴ ⊗ R_u        ĝ_u = (B_uᴴ ⊗ R_u)·Ψ⁻¹·y
    Cov ĝ_u = (B_uᴴ ⊗ R_u)·Ψ⁻¹·(B_u ⊗ R_u)        C_u[n] = R_u − A_u[n, :]·Cov ĝ_u·A_u[n, :]ᴴ

That one formula despreads cover codes, interpolates in time and frequency, and allows for pilot contamination.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.gradients import Lazy, lazy
from mmimo_torch.base.linalg import add_to_diagonal, cholesky, triangular_inverse, without_rounding
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import outer_products, outer_sum
from mmimo_torch.base.shapes import Power
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import as_matrix, as_real, safe_sqrt
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import Links, Stations, check_power
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.ofdm.channel import check_signal, checked_links
from mmimo_torch.ofdm.estimate import GridEstimate
from mmimo_torch.ofdm.grid import Band, ResourceGrid
from mmimo_torch.ofdm.multipath import Basis, Multipath, basis_of, check_paths

_LARGEST_SOLVE, _LARGEST_CORRELATED = 512, 3072  # rows of Ψ


class Accuracy(NamedTuple):
    """What the SNR asks of the work."""

    dtype: torch.dtype
    left_out: float  # the share of the power that the basis may lack

    @classmethod
    def of(cls, snr: Tensor, left_out: float | None = None) -> "Accuracy":
        """For the SNRs [..., U] of the links. What is left out stays 30 dB below the noise, in steps of 10 dB."""
        total = max(1.0, float(snr.detach().sum(-1).max())) if checks.has_values(snr) and snr.numel() else 1.0
        usual = left_out or (1e-7 if snr.dtype == torch.float64 else 1e-4)
        needed = max(10.0 ** (-3 - round(math.log10(total))), 1e-13)
        return cls(snr.dtype.to_complex() if total < 200 else torch.complex128, min(usual, needed))


@plain_form
def pilot_space(grid: ResourceGrid, paths: Multipath, band: Band, left_out: float) -> Tensor | None:
    """Orthonormal columns [P, D] that span all that the users' pilots can become, or None to keep all P elements."""
    return None


class Posterior(Lazy):
    """The law of one band's channels given its pilots, under i.i.d. fading. Each antenna is then estimated alone."""

    def __init__(
        self, grid: ResourceGrid, paths: Multipath, band: Band, links: Links, p: Tensor, accuracy: Accuracy
    ) -> None:
        self.band, self.links, device, dtype = band, links, p.device, accuracy.dtype
        self.basis: Basis = basis_of(grid, paths, band.subcarriers, accuracy.left_out).to(device, dtype)
        space = pilot_space(grid, paths, band, accuracy.left_out)
        self.space = None if space is None else space.to(device, dtype)
        v = grid.sequences(links.net).flatten(-3, -2).index_select(-1, band.pilots.to(device)).to(dtype)
        self.snr = links.snr(p).to(dtype.to_real())
        A = self.basis.at(band.pilot_elements)
        self.is_shared = len(A) == 1
        # Where all users have one K, a sum of terms B·Bᴴ is K times a sum of terms v·vᴴ, entry by entry.
        self._shared = (v, A.squeeze(0)) if space is None and len(A) == 1 else None
        patterns = self._patterns(v, A)
        self.B = as_matrix(safe_sqrt(self.snr)) * patterns.unsqueeze(-4)  # [..., J, U, r, P]
        advice = "Check the units of the powers, the gains and the noise."
        self.root = cholesky(add_to_diagonal(self._covariance(), 1.0), "The pilot covariance", advice)

    def _patterns(self, v: Tensor, A: Tensor) -> Tensor:
        """(diag(v)·A)ᵀ [..., U, r, P], or its part in the pilots' space."""
        if self.space is None:
            return v.unsqueeze(-2) * A.mT
        step, A = how_many(v.shape[:-2].numel() * A.shape[1:].numel(), v), A.expand(v.shape[-2], -1, -1)
        parts = zip(v.split(step, -2), A.split(step), strict=True)
        return torch.cat([(some.unsqueeze(-2) * own.mT) @ self.space.conj() for some, own in parts], -3)

    def _covariance(self) -> Tensor:
        if self._shared is None:
            return outer_products(self.B.flatten(-3, -2).mT)
        v, A = self._shared
        return A @ A.mH * outer_sum(v.unsqueeze(-3), self.snr)

    def whitened(self, signal: Tensor) -> Tensor:
        """L⁻¹·y [..., J, P, M] with L·Lᴴ = Ψ, which is CN(0, I), from the pilots [..., J, M, all pilot elements]."""
        y = signal.index_select(-1, self.band.pilots.to(signal.device)).to(self.root.dtype).mT
        return self._whitened(y if self.space is None else self.space.mH @ y)

    def _whitened(self, y: Tensor) -> Tensor:
        return torch.einsum("...pq,...qm->...pm", self._whitener, y)

    @lazy
    def _whitener(self) -> Tensor:
        return triangular_inverse(self.root)

    @lazy
    def filters(self) -> Tensor:
        """Bᴴ·L⁻ᴴ [..., J, U, r, P], which takes the whitened pilots to ĝ."""
        return (self.B.flatten(-3, -2) @ self._whitener.mT).conj().unflatten(-2, self.B.shape[-3:-1])

    def weights(self, white: Tensor) -> Tensor:
        """ĝ [..., J, U, r, M]."""
        return self._matched(torch.einsum("...qp,...qm->...pm", self._whitener.conj(), white))

    def _matched(self, solved: Tensor) -> Tensor:
        return torch.einsum("...uap,...pm->...uam", self.B, solved.conj()).conj()

    @lazy
    def known(self) -> Tensor:
        """Cov ĝ [..., J, U, r, r]."""
        return self.filters @ self.filters.mH

    def summed_known(self, weights: Tensor) -> Tensor:
        """Σ w·Cov ĝ [..., J, r, r], for real weights [..., J, U]."""
        if self._shared is None:
            return (as_matrix(weights) * self.known).sum(-3)
        v, A = self._shared
        return A.mH @ (self._whitener.mH @ self._whitener * outer_sum(v.unsqueeze(-3), weights * self.snr).conj()) @ A

    def channels(self, weights: Tensor, elements: Tensor) -> Tensor:
        return torch.einsum("una,...uam->n...um", self.basis.at(elements), weights)

    def explained(self, elements: Tensor) -> Tensor:
        """The variance φ [..., J, U, n] of the estimate."""
        A = self.basis.at(elements)
        if len(A) == 1 and A.shape[-1] < self.known.shape[:-2].numel():  # All links share the pairs A[n, a]*·A[n, b].
            return as_real(self.known.flatten(-2)) @ as_real((A.conj()[0, :, :, None] * A[0, :, None, :]).flatten(-2)).T
        return (torch.einsum("una,...uab->...unb", A, self.known) * A.conj()).real.sum(-1)

    def errors(self, elements: Tensor) -> Tensor:
        return (1 - self.explained(elements)).clamp_min(0)


class CorrelatedPosterior(Posterior):
    """The same for any R. Ψ then has a row for each pilot element and antenna."""

    @lazy
    def R(self) -> Tensor:
        high = self.links.high_snr(100 * len(self.band.pilots) * self.snr)
        return without_rounding(self.links.correlation(), high).to(self.B.dtype)

    def _covariance(self) -> Tensor:
        size = self.B.shape[-1] * self.R.shape[-1]
        checks.check_size("The pilot covariance", (*self.B.shape[:-3], size, size))
        return torch.einsum("...upq,...umn->...pmqn", self.B.mT @ self.B.conj(), self.R).flatten(-2).flatten(-3, -2)

    def _whitened(self, y: Tensor) -> Tensor:
        return self._solved(self.root, y, upper=False)

    def _solved(self, triangle: Tensor, values: Tensor, upper: bool) -> Tensor:
        """All slots are columns of one solve, which spares a copy of the triangle for each."""
        flat = values.flatten(-2).expand(*torch.broadcast_shapes(values.shape[:-2], triangle.shape[:-2]), -1)
        slots = flat.reshape(-1, *flat.shape[flat.ndim + 1 - triangle.ndim :]).movedim(0, -1)
        solved = torch.linalg.solve_triangular(triangle, slots, upper=upper)
        return solved.movedim(-1, 0).reshape(*flat.shape[:-1], *values.shape[-2:])

    def weights(self, white: Tensor) -> Tensor:
        matched = self._matched(self._solved(self.root.mH, white, upper=True))
        return torch.einsum("...umn,...uan->...uam", self.R, matched)

    @lazy
    def known(self) -> Tensor:
        """Cov ĝ [..., J, U, r, r, M, M]."""
        size, (rank, pilots) = self.R.shape[-1], self.B.shape[-2:]
        inverse = torch.cholesky_inverse(self.root).unflatten(-1, (pilots, size)).unflatten(-3, (pilots, size))
        inverse = inverse.transpose(-3, -2).flatten(-3)  # [..., p, q·m·n]

        def of(B: Tensor, R: Tensor) -> Tensor:
            half = (B.flatten(-3, -2).conj() @ inverse).unflatten(-1, (pilots, -1)).unflatten(-3, B.shape[-3:-1])
            R = R.unsqueeze(-3).unsqueeze(-3)
            return R @ (B.unsqueeze(-3) @ half).unflatten(-1, (size, size)) @ R

        step = how_many(self.B.shape[:-3].numel() * rank * pilots * size**2 / 4, self.B)
        return torch.cat([of(*parts) for parts in zip(self.B.split(step, -3), self.R.split(step, -3), strict=True)], -5)

    def errors(self, elements: Tensor) -> Tensor:
        A = self.basis.at(elements)
        pairs = (A.unsqueeze(-1) * A.conj().unsqueeze(-2)).flatten(-2)
        C = self.R.unsqueeze(-3) - (pairs @ self.known.flatten(-2).flatten(-3, -2)).unflatten(-1, self.R.shape[-2:])
        return (C + C.mH) / 2


def bands_of(grid: ResourceGrid, paths: Multipath, net: Network, bundle: int | None) -> list[Band]:
    """The whole band if Ψ stays small, and else the widest bundles for which it does."""
    if bundle is not None:
        return grid._bands(bundle)
    most = _LARGEST_SOLVE if fading_of(net).white else _LARGEST_CORRELATED // net.num_antennas
    symbols = int(grid.data_mask.all(-1).logical_not().sum())
    if min(grid.num_pilots, grid.book.shape[:-2].numel() * symbols * len(paths.powers)) <= most:
        return grid._bands(grid.num_subcarriers)
    return grid._bands(12 * max(1, min(most, 384) * grid.num_subcarriers // grid.num_pilots // 12))


def posteriors(
    grid: ResourceGrid, paths: Multipath, links: Links, p: Tensor, bundle: int | None, left_out: float | None = None
) -> list[Posterior]:
    kind, accuracy = Posterior if links.fading.white else CorrelatedPosterior, Accuracy.of(links.snr(p), left_out)
    return [kind(grid, paths, band, links, p, accuracy) for band in bands_of(grid, paths, links.net, bundle)]


def shares_ports(grid: ResourceGrid, paths: Multipath) -> bool:
    """Whether the users of a port have the same pilots and the same K, so that their estimates are parallel."""
    book, doppler = grid.book.detach(), paths.doppler_hz.detach()
    return checks.holds(doppler == doppler.max()) and (book.ndim == 3 or checks.holds(book == book[:1]))


def check_bundle(bundle: int | None) -> int | None:
    return None if bundle is None else checks.check_count("bundle", bundle, 1_000_000)


class MMSEEstimator(nn.Module):
    """Estimates every channel on every element, jointly over time, frequency, antennas and the users of all cells.

    The result is a `ChannelEstimate` with the leading axes [T, F], and its error on each element. `paths` is what the
    receiver assumes. If the channel has another profile, the true error is larger than the reported one.

    Args:
        grid: the slot.
        paths: the delay profile and the Doppler.
        bundle: the most subcarriers that are estimated together. By default that is all of them while the solve has
            at most 512 rows, or 3072 under correlation, where each antenna counts. Beyond that the bundles have up to
            384 pilot elements, so that the cost grows in proportion to the band. The reported error is theirs.
    """

    def __init__(self, grid: ResourceGrid, paths: Multipath, *, bundle: int | None = None) -> None:
        super().__init__()
        self.paths, self.grid, self.bundle = check_paths(grid, paths), grid, check_bundle(bundle)

    @guarded
    def forward(
        self, signal: Tensor, net: Network, pilot_power: Power, *, stations: Stations = None
    ) -> ChannelEstimate:
        """Takes the slot [..., J, M, T, F] of the base stations listed in `stations`; all by default."""
        links, p = checked_links(self.grid, self.paths, net, stations), check_power("pilot_power", pilot_power, net)
        check_signal(self.grid, signal, links)
        checks.broadcast_batch(signal=signal.shape[:-4], network_and_power=p.shape[:-2])
        return self._estimate(self.grid.pilots(signal) / math.sqrt(net.noise_power), links, p)

    def _estimate(self, pilots: Tensor, links: Links, p: Tensor) -> GridEstimate:
        return mmse_estimate(self.grid, self.paths, pilots, links, p, self.bundle)


def mmse_estimate(
    grid: ResourceGrid, paths: Multipath, pilots: Tensor, links: Links, p: Tensor, bundle: int | None
) -> GridEstimate:
    """From the pilot elements over σ, [..., J, M, P]."""
    bands = [(one, one.weights(one.whitened(pilots))) for one in posteriors(grid, paths, links, p, bundle)]
    return GridEstimate(grid, links, bands, shares_ports(grid, paths))
