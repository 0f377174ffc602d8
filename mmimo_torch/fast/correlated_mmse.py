"""MMSE estimation under spatial correlation: the matrices that do not depend on the fading."""

import copy
from collections.abc import Callable
from functools import partial, reduce

import torch
from torch import Tensor

from mmimo_torch.base.checks import holds
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.linalg import add_to_diagonal, cholesky, diagonal, triangular_inverse
from mmimo_torch.base.products import mix, unit_columns
from mmimo_torch.base.shapes import Samples, common_shape
from mmimo_torch.base.tensors import as_complex, as_matrix, as_real, dense, group_sum
from mmimo_torch.efficiency.received_powers import Variances, pilot_variances
from mmimo_torch.fast.errors import Errors
from mmimo_torch.fast.estimate import DirectionalEstimate
from mmimo_torch.fast.mixed_precision import Users, by_precision
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.network.links import Links

_FEW_PILOT_SAMPLES = 48
ADVICE = "The SNR is too high for these correlation matrices: check the units of the powers, gains and noise."


class CorrelatedMMSE(Errors):
    """With x = B·p·d/σ², holds Ψ_b = I + Σ_{users on b} x·R = F_b·F_bᴴ for each pilot.

    The whitened pilot signal z_b = F_b⁻¹·Y·v_b*/√(B·σ²) is CN(0, I). The estimate is √(d·x)·R·F_b⁻ᴴ·z_b, and its
    error covariance is d·(R − x·R·Ψ_b⁻¹·R).
    """

    white = False

    def __init__(self, links: Links, pilot_power: Tensor, book: PilotBook) -> None:
        net = links.net
        scalars = pilot_variances(links, pilot_power)
        super().__init__(links, Variances.apart(scalars.gains, scalars.known, scalars.unknown))
        self.dtype, self.book = net.dtype.to_complex(), book
        snr = links.snr(pilot_power * net.num_pilots)
        self._factor(snr, snr)

    def _factor(self, snr: Tensor, highest_snr: Tensor) -> None:
        """`highest_snr` is the SNR of each link that the matrices must bear."""
        links, net = self.links, self.links.net
        self._kept: Tensor | None = None
        self._high_snr = links.high_snr(highest_snr)
        self.parts = by_precision(links, self._high_snr)
        self.snr = snr.to(self.parts[-1].matrices.dtype.to_real())
        received = self._mixed(unit_columns(links.pilots, net.num_pilots) * self.snr.unsqueeze(-2))
        self.roots = cholesky(add_to_diagonal(received, 1.0), "The pilot covariance", ADVICE)
        # F⁻¹ keeps twice the digits that Ψ⁻¹ would.
        self.whiteners = triangular_inverse(self.roots)
        # Makes R = I give the unit-variance directions of the i.i.d. model.
        self.scale = (1 + group_sum(self.snr, links.pilots, net.num_pilots)).sqrt()

    def whiten(self, signal: Samples) -> Tensor:
        return self._by_column(self.book.despread(signal, self.links.net), self.whiteners.matmul)

    def estimate(self, white: Tensor) -> DirectionalEstimate:
        def directions(stacked: Tensor) -> Tensor:
            filtered, pilots = self.whiteners.mH @ stacked * as_matrix(self.scale), self.links.pilots
            return self._joined(lambda part: part.matrices @ per_user(filtered, part.pick(pilots), part.matrices))

        despread = partial(self._by_column, white, self.roots.matmul)
        size = white.shape[-2:].numel()
        if size <= min(_FEW_PILOT_SAMPLES, white.shape[: max(0, white.ndim - self.roots.ndim + 1)].numel()):
            filters = self._filters() if self._kept is None or torch.is_grad_enabled() else self._kept
            self._kept = None if torch.is_grad_enabled() else filters  # A graph belongs to its own chunk.
            found = dense(torch.einsum("...nb,...nbmu->...mu", white, filters))
        else:
            found = self._by_column(white, directions)
        return DirectionalEstimate(found, self, despread)

    def _filters(self) -> Tensor:
        """[..., M, B, M, U]: from all pilots to all users. It is mostly 0, but one product beats many small ones."""
        pilots, whiteners = self.links.pilots, self.whiteners.mH * as_matrix(self.scale)
        own = self._joined(lambda part: part.matrices @ per_user(whiteners, part.pick(pilots), part.matrices))
        on_pilot = unit_columns(pilots, self.links.net.num_pilots).unsqueeze(-2).unsqueeze(-4)
        return (dense(own.transpose(-3, -1)).unsqueeze(-3) * on_pilot).to(self.dtype)

    def _by_column(self, vectors: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply matrix b to column b of vectors [..., M, B], with all blocks side by side in one product."""
        like = self.roots
        blocks = vectors.shape[: max(0, vectors.ndim - like.ndim + 1)]
        stacked = vectors.mT.reshape(blocks.numel(), *vectors.mT.shape[len(blocks) :]).movedim(0, -1)
        stacked = dense(stacked).to(like.dtype.to_complex())
        result = function(stacked) if like.is_complex() else as_complex(dense(function(as_real(stacked))))
        columns = result.to(self.dtype).movedim(-1, 0).mT
        return dense(columns.reshape(*blocks, *columns.shape[1:]))

    def _mixed(self, weights: Tensor) -> Tensor:
        """Σ w·R [..., N, M, M], for weights [..., N, U]."""
        return reduce(torch.add, (mix(part.weights(weights), part.matrices) for part in self.parts))

    def _joined(self, function: Callable[[Users], Tensor]) -> Tensor:
        """A matrix [..., U, M, N] for each user, from the part that holds that user."""
        result = function(self.parts[0])
        if (wide_part := self.parts[-1]).numbers is not None:
            result.index_copy_(-3, wide_part.numbers, function(wide_part).to(result.dtype))
        return result

    def variance(self) -> Tensor:
        return diagonal(self.covariance()).real.mean(-1)

    def covariance(self) -> Tensor:
        def unknown(part: Users) -> Tensor:
            half = per_user(self.whiteners, part.pick(self.links.pilots), part.matrices) @ part.matrices
            return part.matrices - as_matrix(part.weights(self.snr)) * (half.mH @ half)

        return as_matrix(self.links.gains) * self._joined(unknown).to(self.dtype)

    def noise_root(self, payload_power: Tensor) -> Tensor:
        return self._root(payload_power, single_cell=False)

    def cell_noise_root(self, payload_power: Tensor) -> Tensor:
        return self._root(payload_power, single_cell=True)

    def _root(self, payload_power: Tensor, single_cell: bool) -> Tensor:
        links = self.links
        snr = links.snr(payload_power).to(self.snr.dtype)  # Its gradient is a difference of two large terms.
        if not holds(self._high_snr >= links.high_snr(snr)):
            wider = copy.copy(self)
            wider._factor(self.snr, torch.maximum(self.snr, snr))
            return wider._root(payload_power, single_cell)
        weights = snr * self.snr
        if single_cell:
            weights = weights - links.foreign(weights)
        covariance = self._mixed(snr.unsqueeze(-2)).squeeze(-3)
        for part in self.parts:
            users = (part.weights(weights), part.matrices, part.pick(links.pilots))
            if single_cell and part.numbers is None:
                users = (
                    links.own(users[0]),
                    per_user(part.matrices, links.served, part.matrices),
                    links.own(users[2]),
                )
            covariance = covariance - _known(*users, self.whiteners.to(part.matrices.dtype))
        root = cholesky(add_to_diagonal(covariance, 1.0), "The error covariance", ADVICE)
        return root.to(self.parts[0].matrices.dtype)


def _known(weights: Tensor, matrices: Tensor, pilots: Tensor, whiteners: Tensor) -> Tensor:
    """Σ_u w_u·R_u·Ψ⁻¹·R_u, for Ψ⁻¹ = Wᴴ·W.

    This is most of the cost under correlation, so it takes a few users at a time.
    """
    count, terms = how_many(4 * weights.shape[:-1].numel() * matrices.shape[-1] ** 2, weights), []
    for weight, matrix, pilot in zip(
        weights.split(count, -1), matrices.split(count, -3), pilots.split(count, -1), strict=True
    ):
        half = per_user(whiteners, pilot, matrix) @ matrix
        terms.append(mix(weight.unsqueeze(-2), half.mH @ half).squeeze(-3))
    return reduce(torch.add, terms)


def per_user(matrices: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """matrices [..., N, M, M] at index [..., U], in the precision of `like`.

    They are copied whole: an elementwise gather is several times slower.
    """
    batch = common_shape(matrices.shape[:-3], index.shape[:-1])
    if matrices.stride(-2) == 1 != matrices.stride(-1):  # Keep LAPACK's column order.
        return per_user(matrices.mT, index, like).mT
    flat = matrices.to(like.dtype).expand(*batch, -1, -1, -1).flatten(0, -3)
    return flat.index_select(0, _rows(batch, matrices.shape[-3], index)).unflatten(0, (*batch, index.shape[-1]))


def _rows(batch: torch.Size, count: int, index: Tensor) -> Tensor:
    """Where index [..., U] points, once [*batch, count] is flattened."""
    return (count * torch.arange(batch.numel(), device=index.device).reshape(*batch, 1) + index).flatten()
