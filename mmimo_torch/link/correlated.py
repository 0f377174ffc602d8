"""MMSE estimation under spatial correlation: the matrices that do not depend on the fading."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.checks import holds
from mmimo_torch.base.linalg import add_to_diagonal, cholesky, diagonal, mix, solve, triangular_inverse, unit_columns
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Samples
from mmimo_torch.base.tensors import as_matrix, dense, group_sum, work_size
from mmimo_torch.link.errors import Errors
from mmimo_torch.link.estimate import ChannelEstimate
from mmimo_torch.link.links import Links
from mmimo_torch.link.loads import Variances, pilot_variances
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.network.network import Network, fading_of

ADVICE = "The SNR is too high for these correlation matrices: check the units of the powers, gains and noise."


class CorrelatedMMSE(Errors):
    """With x = B·p·d/σ², holds Ψ_b = I + Σ_{users on b} x·R = F_b·F_bᴴ for each pilot.

    The whitened pilot signal z_b = F_b⁻¹·Y·v_b*/√(B·σ²) is CN(0, I). The estimate is √(d·x)·R·F_b⁻ᴴ·z_b, and its
    error covariance is d·(R − x·R·Ψ_b⁻¹·R).
    """

    white = False

    def __init__(self, links: Links, pilot_power: Tensor, book: PilotBook, loudest: Tensor | None = None) -> None:
        """`loudest` is the SNR of each link that the matrices must bear; by default that of its pilot."""
        net = links.net
        scalars = pilot_variances(links, pilot_power)
        super().__init__(links, Variances.apart(scalars.gains, scalars.known, scalars.unknown))
        self.dtype, self._pilot_power, self.book = net.dtype.to_complex(), pilot_power, book
        snr = links.snr(pilot_power * net.num_pilots)
        self._exposed = exposed_links(snr if loudest is None else torch.maximum(snr, loudest), net)
        self.matrices = resolved(links.correlation(), self._exposed)
        self.snr = snr.to(self.matrices.real.dtype)
        on_pilot = unit_columns(links.pilots, net.num_pilots) * self.snr.unsqueeze(-2)
        self.received = add_to_diagonal(mix(on_pilot, self.matrices), 1.0)
        self.roots = cholesky(self.received, "The pilot covariance", ADVICE)
        # Makes R = I give the unit-variance directions of the i.i.d. model.
        self.scale = (1 + group_sum(self.snr, links.pilots, net.num_pilots)).sqrt()

    def whiten(self, signal: Samples) -> Tensor:
        despread = self.book.despread(signal, self.links.net)
        return self._by_column(despread, partial(torch.linalg.solve_triangular, self.roots, upper=False))

    def estimate(self, white: Tensor) -> ChannelEstimate:
        def directions(stacked: Tensor) -> Tensor:
            filtered = torch.linalg.solve_triangular(self.roots.mH, stacked, upper=True) * as_matrix(self.scale)
            return self.matrices @ _per_user(filtered, self.links.pilots)

        despread = partial(self._by_column, white, self.roots.matmul)
        return ChannelEstimate(self._by_column(white, directions), self, despread)

    def _by_column(self, vectors: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply matrix b to column b of vectors [..., M, B], with all blocks side by side in one product."""
        like = self.roots
        vectors = vectors.to(like.dtype.to_complex())
        blocks = vectors.shape[: max(0, vectors.ndim - like.ndim + 1)]
        stacked = dense(vectors.mT.reshape(blocks.numel(), *vectors.mT.shape[len(blocks) :]).movedim(0, -1))
        if like.is_complex():
            result = function(stacked)
        else:
            result = torch.view_as_complex(
                dense(function(torch.view_as_real(stacked).flatten(-2))).unflatten(-1, (-1, 2))
            )
        return dense(
            result.movedim(-1, 0)
            .mT.reshape(*blocks, *result.shape[:-3], result.shape[-2], result.shape[-3])
            .to(self.dtype)
        )

    def variance(self) -> Tensor:
        return diagonal(self.covariance()).real.mean(-1)

    def covariance(self) -> Tensor:
        half = torch.linalg.solve_triangular(_per_user(self.roots, self.links.pilots), self.matrices, upper=False)
        return as_matrix(self.links.gains) * (self.matrices - as_matrix(self.snr) * (half.mH @ half)).to(self.dtype)

    def noise_root(self, payload_power: Tensor) -> Tensor:
        return self._root(payload_power, single_cell=False)

    def cell_noise_root(self, payload_power: Tensor) -> Tensor:
        return self._root(payload_power, single_cell=True)

    def _root(self, payload_power: Tensor, single_cell: bool) -> Tensor:
        links = self.links
        snr = links.snr(payload_power)
        if not holds(self._exposed >= exposed_links(snr, links.net)):
            return CorrelatedMMSE(links, self._pilot_power, self.book, snr)._root(payload_power, single_cell)
        snr = snr.to(self.snr.dtype)
        users = (snr * self.snr, self.matrices, links.pilots)
        if single_cell:
            users = (links.own(users[0]), _per_user(self.matrices, links.served), links.own(links.pilots))
        known = _Known.apply(*users, self.received, self.roots.detach())
        total = mix(snr.unsqueeze(-2), self.matrices).squeeze(-3)
        return cholesky(add_to_diagonal(total - known, 1.0), "The error covariance", ADVICE).to(
            self.dtype if total.is_complex() else links.net.dtype
        )


class _Known(torch.autograd.Function):
    """Σ_u w_u·R_u·Ψ⁻¹·R_u, for weights w ≥ 0. This is most of the cost under correlation.

    It takes a few users at a time and keeps nothing for the backward pass: fresh memory for a matrix on every link
    costs more time than the arithmetic does.
    """

    @staticmethod
    def forward(weights: Tensor, matrices: Tensor, pilots: Tensor, received: Tensor, roots: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(weights.shape[:-1], roots.shape[:-3])
        whiteners = triangular_inverse(roots)
        total = roots.new_zeros((*batch, *roots.shape[-2:]))
        for weight, matrix, pilot in _few_users(weights, matrices, pilots):
            half = (_per_user(whiteners, pilot).mul(as_matrix(weight.sqrt())) @ matrix).flatten(-3, -2)
            total += half.mH @ half
        return total

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    @guarded
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, Tensor, None]:
        weights, matrices, pilots, received, roots = ctx.saved_tensors
        gradient = (gradient + gradient.mH) / 2
        inverses = solve(
            received, roots, torch.eye(roots.shape[-1], dtype=roots.dtype, device=roots.device).expand_as(roots)
        )
        by_weights, by_matrices = [], []
        by_received = gradient.new_zeros((*gradient.shape[:-2], *received.shape[-3:]))
        for weight, matrix, pilot in _few_users(weights, matrices, pilots):
            filters = _per_user(inverses, pilot) @ matrix
            pulled = (filters.flatten(-3, -2) @ gradient).unflatten(-2, filters.shape[-3:-1])
            by_weights.append(torch.linalg.vecdot(matrix.flatten(-2), pulled.flatten(-2)).real)
            pulled = pulled * as_matrix(weight)
            if ctx.needs_input_grad[1]:
                by_matrices.append(pulled + pulled.mH)
            rows = _rows(by_received.shape[:-3], received.shape[-3], pilot)
            by_received.flatten(0, -3).index_add_(0, rows, (pulled @ filters.mH).flatten(0, -3))
        return torch.cat(by_weights, -1), torch.cat(by_matrices, -3) if by_matrices else None, None, -by_received, None


def _few_users(weights: Tensor, matrices: Tensor, pilots: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    count = max(1, work_size(weights) // max(1, 4 * weights.shape[:-1].numel() * matrices.shape[-1] ** 2))
    return zip(weights.split(count, -1), matrices.split(count, -3), pilots.split(count, -1), strict=True)


def _per_user(matrices: Tensor, index: Tensor) -> Tensor:
    """matrices [..., N, M, M] at index [..., U], copied whole: an elementwise gather is several times slower."""
    batch = torch.broadcast_shapes(matrices.shape[:-3], index.shape[:-1])
    if matrices.stride(-2) == 1 != matrices.stride(-1):  # Keep LAPACK's column order.
        return _per_user(matrices.mT, index).mT
    flat = matrices.expand(*batch, -1, -1, -1).flatten(0, -3)
    return flat.index_select(0, _rows(batch, matrices.shape[-3], index)).unflatten(0, (*batch, index.shape[-1]))


def _rows(batch: torch.Size, count: int, index: Tensor) -> Tensor:
    """Where index [..., U] points, once [*batch, count] is flattened."""
    return (count * torch.arange(batch.numel(), device=index.device).reshape(*batch, 1) + index).flatten()


def exposed_links(snr: Tensor, net: Network) -> Tensor:
    """The links that lift the rounding of their matrix near the noise."""
    return snr.detach() * fading_of(net).floor > 0.1


def resolved(matrices: Tensor, exposed: Tensor) -> Tensor:
    """The matrices in a form whose rounding stays below the noise."""
    if holds(exposed.logical_not()):
        return matrices
    matrices = matrices.to(torch.promote_types(matrices.dtype, torch.float64), copy=True)
    # Clear the eigenvalues that are only rounding. Some are negative, and would break the factorisation.
    exposed = exposed.expand(torch.broadcast_shapes(exposed.shape, matrices.shape[:-2]))
    exposed = exposed.sum_to_size(matrices.shape[:-2]) > 0
    strong = matrices.detach()[exposed]
    values, vectors = torch.linalg.eigh(strong)
    values = values * (values > -2 * values[..., :1])
    correction = (vectors * values.unsqueeze(-2)) @ vectors.mH - strong
    return matrices.index_put_((exposed,), correction, accumulate=True)
