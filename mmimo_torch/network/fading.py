"""The kinds of fading. Each says how the antennas of a link are correlated; `as_fading` chooses among them."""

import copy
import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.tensors import compact, dense, squared, tail

Select: TypeAlias = Callable[[Tensor, int], Tensor]  # Keeps some base stations, along the given axis.


class Fading:
    """The correlation R, of trace M, of every link. A new kind needs only `matrices`.

    Attributes:
        values: what describes R, [..., L, L, K] followed by `rank` axes of length M. The link axes may be 1.
        floor: how far below 0 rounding may have pushed an eigenvalue of R.
    """

    name = "correlated"
    isotropic = False  # R = I, so that one number stands for each covariance matrix.
    rank: int
    mirrored = False  # Reversing the antennas conjugates every R, as on a uniform array.

    def __init__(self, values: Tensor, floor: float) -> None:
        self.values, self.floor = values, floor

    @property
    def batch_shape(self) -> torch.Size:
        return self.values.shape[: -3 - self.rank]

    def matrices(self, links: torch.Size, select: Select = lambda values, axis: values) -> Tensor:
        """R [..., J, L, K, M, M], for `links` = (L, L, K)."""
        raise NotImplementedError

    def real_matrices(self, links: torch.Size, select: Select) -> Tensor:
        """Qᴴ·R·Q for the unitary Q = (I + i·J)/√2, with J the reversal. It is real if R is `mirrored`."""
        matrices = self.matrices(links, select)
        return matrices.imag.flip(-2).add_(matrices.real)

    def spectra(self) -> Tensor:
        """λ_k = f_kᴴ·R·f_k [..., M], for the windowed beams f_k[m] = w_m·exp(−2πi·km/M)/√M."""
        size = self.values.shape[-1]
        window, phases = (
            _window(self.values),
            torch.fft.fft(torch.eye(size, dtype=self.values.dtype, device=self.values.device)),
        )
        beams = window.unsqueeze(-1) * phases / size**0.5
        parts = self.values.reshape(-1, size, size).split(how_many(2 * size**2, beams))
        powers = [torch.linalg.vecdot(beams, part @ beams, dim=-2).real for part in parts]
        return torch.cat(powers).reshape(self.values.shape[:-1]).clamp_min(0)

    def first_rows(self, links: torch.Size) -> Tensor:
        """R[0, :] of every link."""
        return self.matrices(links).select(-2, 0)

    def colour(self, white: Tensor, links: torch.Size, select: Select) -> Tensor:
        """CN(0, R) from CN(0, I), each [..., J, L, K, M]."""
        root, _ = _loaded_root(self.matrices(links, select), self.floor)
        return torch.einsum("...mn,...n->...m", root.to(white.dtype), white)

    def map(self, function: Callable[[Tensor, int], Tensor]) -> "Fading":
        """The same kind with other values. The function also gets the number of axes that one drop has."""
        other = copy.copy(self)
        other.values = function(self.values, 3 + self.rank)
        other.floor = max(self.floor, rounding_floor(other.values.dtype.to_real(), self.values.shape[-1]))
        return other

    def check_fit(self, gains: Tensor, num_antennas: int) -> None:
        antennas = (num_antennas,) * self.rank
        checks.check_tensor("correlation", self.values, antennas, gains.dtype.to_complex(), gains.device)
        links = self.values.shape[-3 - self.rank : -self.rank]
        if any(size not in (1, full) for size, full in zip(links, gains.shape[-3:], strict=True)):
            raise ValueError(
                f"correlation must have shape [..., L, L, K, M, M] = {[*gains.shape[-3:], *[num_antennas] * 2]}, "
                f"got {[*self.batch_shape, *links, *[num_antennas] * 2]}."
            )


class Uncorrelated(Fading):
    """R = I."""

    name, isotropic, rank = "i.i.d.", True, 0

    def __init__(self) -> None:
        super().__init__(torch.ones(1, 1, 1, device="cpu"), 0.0)

    def colour(self, white: Tensor, links: torch.Size, select: Select) -> Tensor:
        return white

    def map(self, function: Callable[[Tensor, int], Tensor]) -> Fading:
        return self

    def check_fit(self, gains: Tensor, num_antennas: int) -> None:
        pass


class Correlated(Fading):
    """Any R, held whole."""

    rank = 2

    def matrices(self, links: torch.Size, select: Select = lambda values, axis: values) -> Tensor:
        return select(self.values.expand(*self.batch_shape, *links, -1, -1), -5)


class Toeplitz(Fading):
    """R of a uniform linear array, held as its first row. Matrices are built only for the base stations at work."""

    rank, mirrored = 1, True

    def matrices(self, links: torch.Size, select: Select = lambda values, axis: values) -> Tensor:
        rows = select(self.first_rows(links), -4)
        checks.check_size("The correlation", (*rows.shape, rows.shape[-1]))
        return toeplitz(rows)

    def real_matrices(self, links: torch.Size, select: Select) -> Tensor:
        lags = _lags(select(self.first_rows(links), -4))
        real, imaginary = (dense(part).unfold(-1, self.values.shape[-1], 1) for part in (lags.real, lags.imag.flip(-1)))
        return real.flip(-2) - imaginary

    def spectra(self) -> Tensor:
        size, window = self.values.shape[-1], _window(self.values)
        overlap = torch.fft.irfft(squared(torch.fft.rfft(window, 2 * size))).narrow(0, 0, size) / size
        return (2 * torch.fft.fft(self.values * overlap).real - self.values.real.narrow(-1, 0, 1)).clamp_min(0)

    def first_rows(self, links: torch.Size) -> Tensor:
        return self.values.expand(*self.batch_shape, *links, -1)


class Beams(Fading):
    """Beamspace: each R is taken as diagonal, with the angular spectrum of another kind. The values are real."""

    name, rank = "beamspace", 1

    def matrices(self, links: torch.Size, select: Select = lambda values, axis: values) -> Tensor:
        return torch.diag_embed(select(self.values.expand(*self.batch_shape, *links, -1), -4)) + 0j

    def spectra(self) -> Tensor:
        return self.values


def toeplitz(first_row: Tensor) -> Tensor:
    return dense(_lags(first_row).unfold(-1, first_row.shape[-1], 1).flip(-2))


def _lags(first_row: Tensor) -> Tensor:
    return torch.cat([tail(first_row, 1).flip(-1).conj(), first_row], dim=-1)


def _window(like: Tensor) -> Tensor:
    """w_m ∝ sin²(π·(m + 1)/(M + 1)), of mean square 1. Without it a strong user leaks into every beam."""
    steps = torch.arange(1, like.shape[-1] + 1, dtype=like.dtype.to_real(), device=like.device)
    window = torch.sin(math.pi * steps / (len(steps) + 1)).square()
    return window / window.square().mean().sqrt()


def as_fading(correlation: Tensor | Fading | None, gains: Tensor, num_antennas: int) -> Fading:
    """The checked fading of a network's `correlation` argument."""
    if not isinstance(correlation, Tensor):
        fading = Uncorrelated() if correlation is None else correlation
        fading.check_fit(gains, num_antennas)
        return fading
    if correlation.dtype == gains.dtype:
        correlation = correlation.to(gains.dtype.to_complex())
    checks.check_tensor("correlation", correlation, (num_antennas,) * 2, gains.dtype.to_complex(), gains.device)
    fading = Correlated(correlation.reshape((1,) * (5 - correlation.ndim) + correlation.shape), 0.0)
    fading.check_fit(gains, num_antennas)
    matrices = compact(correlation.detach())
    fading.floor = _checked_floor(matrices.expand(*matrices.shape[:-2], num_antennas, num_antennas))
    parts = matrices.reshape(-1, *matrices.shape[-2:]).split(how_many(8 * num_antennas**2, matrices))
    # A gradient in the matrices themselves could lead out of that structure.
    fading.mirrored = not correlation.requires_grad and all(checks.holds(x == x.flip(-2, -1).conj()) for x in parts)
    return fading


def rounding_floor(dtype: torch.dtype, num_antennas: int) -> float:
    """How far below 0 rounding can push an eigenvalue of a correlation matrix."""
    return torch.finfo(dtype).eps * num_antennas * (1 if dtype == torch.float32 else 1e3)


def _checked_floor(correlation: Tensor) -> float:
    """Refuse what is no correlation matrix. Returns a bound on the negative eigenvalues."""
    checks.check_finite("correlation", correlation)
    size = correlation.shape[-1]
    floor = rounding_floor(correlation.dtype.to_real(), size)
    for part in correlation.detach().reshape(-1, size, size).split(how_many(8 * size**2, correlation)):
        if not checks.holds((diagonal(part).real.mean(-1) - 1).abs() < 1e-4):
            raise ValueError(
                f"Each correlation matrix must have trace M = {size}. Divide it by its mean diagonal, "
                "and put that factor into gains."
            )
        if not checks.holds(torch.view_as_real(part - part.mH).abs().amax((1, 2, 3)) < 1e-4):
            raise ValueError("Each correlation matrix must be Hermitian. Check the order of the axes.")
        # Matrices that once passed through float32 keep its rounding.
        loose = rounding_floor(torch.float32, size)
        while not checks.holds(_loaded_root(part, floor)[1] == 0):
            if floor >= loose:
                raise ValueError(
                    "Each correlation matrix must be positive semidefinite; one has a negative eigenvalue."
                )
            floor = loose
    return floor


def _loaded_root(correlation: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of R + floor·I in float64, and LAPACK's status. The floor admits rank-deficient R."""
    loaded = correlation.to(torch.complex128, copy=True)
    diagonal(loaded).add_(floor)
    return torch.linalg.cholesky_ex(loaded)
