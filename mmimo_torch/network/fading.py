"""The laws of fading. A law gives the mean, the covariance and a draw of each link's channel, for a gain of 1."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.linalg import diagonal, triangular_inverse
from mmimo_torch.base.tensors import compact, dense, squared, tail


class Fading:
    """A Gaussian law for the channel of every link. A new law needs only `covariance`, and `mean` if it has one.

    The mean power of a link is 1 for each antenna, so the trace of the covariance plus ‖mean‖² is M.

    Attributes:
        values: the parameters of the law, [..., L, L, K] followed by `rank` axes. The axes of the links may be 1. They
            follow the drops and the base stations, so a method works on whichever links `values` holds.
        num_antennas: M, which the network sets.
        rounding: how far below 0 rounding may have pushed the least eigenvalue of a covariance.
    """

    name = "correlated"
    rank = 0
    white = False  # The covariance is I, so one number stands for each covariance matrix.
    mirrored = False  # Reversing the antennas conjugates every covariance, as on a uniform linear array.
    num_antennas = 0
    rounding = 0.0

    def __init__(self, values: Tensor, rounding: float = 0.0) -> None:
        self.values, self.rounding = values, rounding

    def mean(self) -> Tensor | None:
        """[..., M] for each link, or None if it is 0."""
        return None

    @property
    def has_mean(self) -> bool:
        return self.mean() is not None

    def covariance(self) -> Tensor:
        """R [..., M, M] for each link, complex."""
        raise NotImplementedError(f"{type(self).__name__} needs a method covariance.")

    def draw(self, white: Tensor) -> Tensor:
        """The channel less its mean, [..., M], from values of CN(0, 1) in that shape."""
        root, _ = _loaded_root(self.covariance(), self.rounding)
        if self.rounding > 1e-9:
            # At a high SNR float32's loading would be heard as fading in every direction. R·root⁻ᴴ has none of it.
            root = root - self.rounding * triangular_inverse(root).mH
        return torch.einsum("...mn,...n->...m", root.to(white.dtype), white)

    def spectra(self) -> Tensor:
        """λ_k = f_kᴴ·E[hhᴴ]·f_k [..., M]: the mean power in the windowed beams f_k[m] = w_m·exp(−2πi·km/M)/√M."""
        matrices = self.covariance()
        size = matrices.shape[-1]
        parts = matrices.reshape(-1, size, size).split(how_many(2 * size**2, beams := _beams(matrices)))
        powers = torch.cat([torch.linalg.vecdot(beams, part @ beams, dim=-2).real for part in parts])
        return powers.reshape(matrices.shape[:-1]).clamp_min(0) + beam_powers(self.mean())

    def first_rows(self) -> Tensor:
        """R[0, :] of each link."""
        return self.covariance().select(-2, 0)

    @property
    def batch_shape(self) -> torch.Size:
        return self.values.shape[: -3 - self.rank]

    def map(self, function: Callable[[Tensor, int], Tensor]) -> "Fading":
        """The same law with other values. The function also gets the number of axes that one drop has."""
        other = copy.copy(self)
        other.values = function(self.values, 3 + self.rank)
        if other.values.dtype != self.values.dtype:
            other.rounding = max(self.rounding, eigenvalue_rounding(other.values.dtype.to_real(), self.num_antennas))
        return other

    def of_links(self, links: torch.Size) -> "Fading":
        """With values for each of the links [L, L, K], which take no more memory."""
        return self.map(lambda values, rank: values.expand(*self.batch_shape, *links, *[-1] * (rank - 3)))


class Uncorrelated(Fading):
    """R = I."""

    name, white = "i.i.d.", True

    def __init__(self) -> None:
        super().__init__(torch.ones(1, 1, 1, device="cpu"))

    def draw(self, white: Tensor) -> Tensor:
        return white

    def map(self, function: Callable[[Tensor, int], Tensor]) -> Fading:
        return self


class Correlated(Fading):
    """Any R, held whole."""

    rank = 2

    def covariance(self) -> Tensor:
        return self.values


class Toeplitz(Fading):
    """R of a uniform linear array, held as its first row. Matrices are built only for the base stations at work."""

    rank, mirrored = 1, True

    def covariance(self) -> Tensor:
        checks.check_size("The correlation", (*self.values.shape, self.values.shape[-1]))
        return toeplitz(self.values)

    def spectra(self) -> Tensor:
        size, window = self.values.shape[-1], _window(self.values)
        overlap = torch.fft.irfft(squared(torch.fft.rfft(window, 2 * size))).narrow(0, 0, size) / size
        return (2 * torch.fft.fft(self.values * overlap).real - self.values.real.narrow(-1, 0, 1)).clamp_min(0)

    def first_rows(self) -> Tensor:
        return self.values


class Beams(Fading):
    """Beamspace: each R is taken as diagonal, with the `spectra` of another law. The values are real."""

    name, rank = "beamspace", 1

    def covariance(self) -> Tensor:
        return torch.diag_embed(self.values) + 0j

    def spectra(self) -> Tensor:
        return self.values


OUR_LAWS = (Uncorrelated, Correlated, Toeplitz, Beams)


def scattered_share(line_of_sight: Tensor) -> Tensor:
    """1 − ‖m‖²/M: the share of a link's gain that fades."""
    return (1 - squared(line_of_sight).mean(-1)).clamp_min(0)


def beam_powers(vectors: Tensor | None) -> Tensor | float:
    """|f_kᴴ·h|² [..., M] in the beams of `Fading.spectra`."""
    return 0.0 if vectors is None else squared(vectors @ _beams(vectors).conj())


def _beams(like: Tensor) -> Tensor:
    phases = torch.fft.fft(torch.eye(like.shape[-1], dtype=like.dtype, device=like.device))
    return _window(like).unsqueeze(-1) * phases / like.shape[-1] ** 0.5


def toeplitz(first_row: Tensor) -> Tensor:
    return dense(all_lags(first_row).unfold(-1, first_row.shape[-1], 1).flip(-2))


def all_lags(first_row: Tensor) -> Tensor:
    return torch.cat([tail(first_row, 1).flip(-1).conj(), first_row], dim=-1)


def _window(like: Tensor) -> Tensor:
    """w_m ∝ sin²(π·(m + 1)/(M + 1)), of mean square 1. Without it a strong user leaks into every beam."""
    steps = torch.arange(1, like.shape[-1] + 1, dtype=like.dtype.to_real(), device=like.device)
    window = torch.sin(math.pi * steps / (len(steps) + 1)).square()
    return window / window.square().mean().sqrt()


def as_fading(correlation: Tensor | Fading | None, gains: Tensor, num_antennas: int) -> Fading:
    """The checked law of a network's `correlation` argument."""
    if correlation is None or type(correlation) is Uncorrelated:
        return Uncorrelated()
    if isinstance(correlation, Fading):
        fading = _fitted(correlation, gains, num_antennas)
        if type(fading) not in OUR_LAWS:
            covariance, name = fading.covariance(), f"The covariance of {type(fading).__name__}"
            checks.check_tensor(name, covariance, (num_antennas,) * 2, gains.dtype.to_complex(), gains.device)
            if (mean := fading.mean()) is not None:
                checks.check_tensor("Its mean", mean, (num_antennas,), covariance.dtype, gains.device)
            mean_power = 0.0 if mean is None else squared(mean.detach()).mean(-1)
            fading.rounding = _checked_rounding(covariance.detach(), mean_power)
        return fading
    if correlation.dtype == gains.dtype:
        correlation = correlation.to(gains.dtype.to_complex())
    checks.check_tensor("correlation", correlation, (num_antennas,) * 2, gains.dtype.to_complex(), gains.device)
    fading = _fitted(Correlated(correlation), gains, num_antennas)
    matrices = compact(correlation.detach())
    fading.rounding = _checked_rounding(matrices.expand(*matrices.shape[:-2], num_antennas, num_antennas))
    parts = matrices.reshape(-1, *matrices.shape[-2:]).split(how_many(8 * num_antennas**2, matrices))
    # A gradient in the matrices themselves could lead out of that structure.
    fading.mirrored = not correlation.requires_grad and all(checks.holds(x == x.flip(-2, -1).conj()) for x in parts)
    return fading


def _fitted(law: Fading, gains: Tensor, num_antennas: int) -> Fading:
    """A copy that knows M, and whose values have the axes of the links."""
    fading = law.map(lambda values, rank: values.reshape((1,) * (rank - values.ndim) + values.shape))
    fading.num_antennas, values = num_antennas, fading.values
    if type(law) in OUR_LAWS and values.shape[-1] != num_antennas:
        raise ValueError(
            f"The correlation is for {values.shape[-1]} antennas, and num_antennas is {num_antennas}. Draw the layout "
            f"anew with that number, or also pass correlation=local_scattering(net.angles, {num_antennas}, "
            "compact=True)."
        )
    dtype = gains.dtype.to_complex() if values.is_complex() else gains.dtype
    checks.check_tensor("correlation", values, (), dtype, gains.device)
    links = values.shape[len(fading.batch_shape) :][:3]
    if any(size not in (1, full) for size, full in zip(links, gains.shape[-3:], strict=True)):
        raise ValueError(
            f"correlation must have shape [..., L, L, K, M, M] = {[*gains.shape[-3:], *[num_antennas] * 2]}, "
            f"got {[*fading.batch_shape, *links, *[num_antennas] * 2]}."
        )
    return fading


def eigenvalue_rounding(dtype: torch.dtype, num_antennas: int) -> float:
    """How far below 0 rounding can push an eigenvalue of a correlation matrix."""
    return torch.finfo(dtype).eps * num_antennas * (1 if dtype == torch.float32 else 1e3)


def _checked_rounding(correlation: Tensor, mean_power: Tensor | float = 0.0) -> float:
    """Refuse what is no correlation matrix. Returns a bound on the negative eigenvalues."""
    checks.check_finite("correlation", correlation)
    size = correlation.shape[-1]
    rounding = eigenvalue_rounding(correlation.dtype.to_real(), size)
    if not checks.holds((diagonal(correlation).real.mean(-1) + mean_power - 1).abs() < 1e-4):
        raise ValueError(
            f"Each correlation matrix must have trace M = {size}, less the squared norm of any mean. Divide it by its "
            "mean diagonal, and put that factor into gains."
        )
    for part in correlation.detach().reshape(-1, size, size).split(how_many(8 * size**2, correlation)):
        if not checks.holds(torch.view_as_real(part - part.mH).abs().amax((1, 2, 3)) < 1e-4):
            raise ValueError("Each correlation matrix must be Hermitian. Check the order of the axes.")
        # Matrices that once passed through float32 keep its rounding.
        loose = eigenvalue_rounding(torch.float32, size)
        while not checks.holds(_loaded_root(part, rounding)[1] == 0):
            if rounding >= loose:
                raise ValueError(
                    "Each correlation matrix must be positive semidefinite; one has a negative eigenvalue."
                )
            rounding = loose
    return rounding


def _loaded_root(correlation: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of R + rounding·I in float64, and LAPACK's status. The loading admits rank-deficient R."""
    loaded = correlation.to(torch.complex128, copy=True)
    diagonal(loaded).add_(rounding)
    return torch.linalg.cholesky_ex(loaded)


def is_linear_array(fading: Fading) -> bool:
    """Whether every R is constant along its diagonals, as on a uniform linear array."""
    if type(fading) is not Correlated or not fading.mirrored:
        return type(fading) is Toeplitz
    return checks.holds(fading.values[..., 1:, 1:] == fading.values[..., :-1, :-1])
