"""The deterministic equivalents under correlation, on whole matrices or in beamspace. Everything here is float64.

With σ² = 1 and R including the gain, let F_b·F_bᴴ = I + B·Σ_{on b} p·R and A_u = √(B·p·τ)·R_u·F_b⁻ᴴ. For u and v on b:

    Z = I + Σ_u (τ·R_u − A_u·A_uᴴ)        Γ_b[u, v] = tr(A_uᴴ·T·A_v)        W_b = (I + Γ_b)⁻¹
    T = (Z + Σ_b Σ_uv W_b[u, v]·A_u·A_vᴴ)⁻¹

A matrix is flat: M² numbers, or in beamspace the M of its diagonal. `products` holds each A_u·A_vᴴ, or in beamspace
just the A_u, and `own` holds A_u·A_uᴴ.
"""

from functools import partial

import torch
from torch import Tensor, nn

from mmimo_torch.base.chunks import Size, chunks_for, graph_fits
from mmimo_torch.base.gradients import Recomputation, needs_gradient
from mmimo_torch.base.linalg import add_to_diagonal, cholesky, diagonal, hermitian_inverse, without_rounding
from mmimo_torch.base.products import mix
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.sums import Named
from mmimo_torch.base.tensors import as_matrix, dense, group_sum, safe_divide, safe_sqrt, take
from mmimo_torch.efficiency.fixed_point import Implicit, fixed_point
from mmimo_torch.link.block_loop import Tile, over_tiles
from mmimo_torch.network.fading import Beams
from mmimo_torch.network.links import Links, Stations, matrix_entries
from mmimo_torch.network.network import Network, fading_of, tensors_of
from mmimo_torch.network.pilots import members_by_pilot

_ADVICE = "Check the units of the powers, gains and noise."


class Equivalent:
    """At some base stations, for checked powers. Groups of users have shape [..., J, B, G]."""

    def __init__(self, links: Links, p: Tensor, tau: Tensor) -> None:
        net = links.net
        self.links, self.size, self.beams = links, net.num_antennas, isinstance(links.fading, Beams)
        pilot, payload = links.snr(p * net.num_pilots).double(), links.snr(tau).double()
        pilots = links.pilots.expand(*pilot.shape[:-2], 1, -1)
        self.members = members_by_pilot(dense(pilots), net.active.flatten(-2).unsqueeze(-2), net.num_pilots)
        pilot, payload = self._grouped(pilot), self._grouped(payload)
        amplitude = safe_sqrt(pilot) * safe_sqrt(payload)
        if net._ageing is not None:
            amplitude = amplitude * self._grouped(net._ageing.double().flatten(-2).unsqueeze(-2))
        if self.beams:
            spectra = links.fading.values.flatten(-3, -2)
            shapes = self._grouped(spectra.mT, 1).movedim(-3, -1)
            filters = shapes * amplitude.unsqueeze(-1) * (1 + pilot.unsqueeze(-2) @ shapes).rsqrt()
            self.products, self.own = filters, filters.square()
            self.identity = shapes.new_ones(self.size)
        else:
            matrices = without_rounding(
                links.correlation(), links.high_snr(links.snr(torch.maximum(p * net.num_pilots, tau)))
            )
            matrices = matrices.to(torch.promote_types(matrices.dtype, torch.float64))
            shapes = self._grouped(matrices.flatten(-2).mT, 1).movedim(-3, -1)
            matrices = shapes.unflatten(-1, (self.size, self.size))
            root = cholesky(add_to_diagonal(mix(pilot.unsqueeze(-2), matrices), 1.0), "The pilot covariance", _ADVICE)
            halves = torch.linalg.solve_triangular(root, matrices * as_matrix(amplitude), upper=False)  # A_uᴴ
            self.products = (halves.mH.unsqueeze(-3) @ halves.unsqueeze(-4)).flatten(-2)
            self.identity = torch.eye(self.size, dtype=root.dtype, device=root.device).flatten()
            self.own = self.products.diagonal(dim1=-3, dim2=-2).mT
        self.noise = self.identity + (payload.unsqueeze(-1) * shapes - self.own).sum((-3, -2))  # Z

    def resolvent(self, tolerance: float, max_iterations: int) -> Tensor:
        """T [..., J, M or M²]."""
        products, noise = self.products.detach(), self.noise.detach()
        if self.beams and products.shape[-2] > self.size:  # T depends only on each group's AᵀA, so M rows will do.
            products = dense(torch.linalg.qr(products, mode="r").R)
        update = partial(self._update, products, noise)
        solved = fixed_point(
            update, update(self._inverse(noise)), self._unit, self._is_definite, tolerance, max_iterations
        )
        if not needs_gradient(self.products, self.noise):
            return solved
        gamma = self.gamma(solved, products)
        weights, resolvent = self._weights(gamma), self._square(solved)

        def pulled(y: Tensor) -> Tensor:
            """The adjoint of the update's derivative, which is X → T·(Σ (W·Γ(X)·W)[u, v]·A_u·A_vᴴ)·T."""
            inner = y * solved.square() if self.beams else (resolvent @ self._square(y) @ resolvent).flatten(-2)
            return self._spread(weights @ self.gamma(inner, products) @ weights, products)

        def adjoint(gradient: Tensor) -> Tensor:
            if not self.beams:
                gradient = ((square := self._square(gradient)) + square.mH).flatten(-2) / 2
            unit = (gradient.abs() * (size := self._unit(solved))).amax(-1, keepdim=True) / size
            return fixed_point(
                lambda y: gradient + pulled(y), gradient, lambda y: unit + y.abs(), None, tolerance, max_iterations
            )

        return Implicit.apply(self._update(self.products, self.noise, solved), adjoint)

    def mmse_sinr(self, resolvent: Tensor) -> Tensor:
        """1/W[u, u] − 1 [..., J, K], in a form that keeps the digits of a weak user."""
        gamma = self.gamma(resolvent, self.products)
        weights = self._weights(gamma)
        return self._served(diagonal(gamma @ weights).real.clamp_min(0) / diagonal(weights).real)

    def matched_sinr(self) -> Tensor:
        """tr(Φ)² over the coherent interference and tr(Φ·(Z + the other pilots' estimates)), for Φ = A_u·A_uᴴ."""
        gamma = self.gamma(self.identity.expand_as(self.noise), self.products).abs().square()
        groups = self.own.sum(-2, keepdim=True)
        others = as_matrix(self.noise).movedim(-3, -1) + groups.sum(-3, keepdim=True) - groups
        coherent = (gamma * (1 - torch.eye(gamma.shape[-1], device=gamma.device))).sum(-1)
        return self._served(safe_divide(diagonal(gamma), coherent + (self.own.conj() * others).sum(-1).real))

    def gamma(self, resolvent: Tensor, products: Tensor) -> Tensor:
        if self.beams:
            return (products * resolvent.unsqueeze(-2).unsqueeze(-2)) @ products.mT
        traces = (products.flatten(-4, -2) @ resolvent.conj().unsqueeze(-1)).squeeze(-1)
        return traces.conj().unflatten(-1, products.shape[-4:-1])

    def _update(self, products: Tensor, noise: Tensor, resolvent: Tensor) -> Tensor:
        gamma = self.gamma(resolvent, products)
        if not self.beams:
            return self._inverse(noise + self._spread(self._weights(gamma), products))
        # With I + Γ = C·Cᵀ the sum is that of the squares of C⁻¹·A, which spares the inverse.
        lower = torch.linalg.cholesky_ex(add_to_diagonal(gamma, 1.0).mT)[0]
        return self._inverse(noise + torch.linalg.solve_triangular(lower, products, upper=False).square().sum((-3, -2)))

    def _spread(self, weights: Tensor, products: Tensor) -> Tensor:
        if self.beams:
            return (weights @ products * products).sum((-3, -2))
        return (weights.flatten(-3).unsqueeze(-2) @ products.flatten(-4, -2)).squeeze(-2)

    def _weights(self, gamma: Tensor) -> Tensor:
        return hermitian_inverse(add_to_diagonal(gamma.mT.clone() if self.beams else gamma.clone(), 1.0))

    def _inverse(self, flat: Tensor) -> Tensor:
        return flat.reciprocal() if self.beams else hermitian_inverse(self._square(flat)).flatten(-2)

    def _square(self, flat: Tensor) -> Tensor:
        return flat if self.beams else flat.unflatten(-1, (self.size, self.size))

    def _unit(self, flat: Tensor) -> Tensor:
        if self.beams:
            return flat.abs()
        root = diagonal(self._square(flat)).abs().sqrt()
        return (root.unsqueeze(-1) * root.unsqueeze(-2)).flatten(-2)

    def _is_definite(self, flat: Tensor) -> Tensor:
        if self.beams:
            return (flat > 0).all(-1, keepdim=True)
        return (torch.linalg.cholesky_ex(self._square(flat))[1] == 0).unsqueeze(-1)

    def _grouped(self, per_user: Tensor, inner: int = 0) -> Tensor:
        """[..., J, U] to [..., J, B, G], with `inner` more axes before the last."""
        index = self.members.flatten(-2)
        index = index.unsqueeze(-2) if inner else index
        return take(nn.functional.pad(per_user, (0, 1)), index).unflatten(-1, self.members.shape[-2:])

    def _served(self, grouped: Tensor) -> Tensor:
        return self.links.own(group_sum(grouped.flatten(-2), self.members.flatten(-2), self.links.gains.shape[-1] + 1))


def correlated_sinr(
    net: Network, p: Tensor, tau: Tensor, matched: bool, tolerance: float, max_iterations: int
) -> Tensor:
    """[..., L, K], in tiles."""
    fading, users = fading_of(net), p.shape[-2:].numel()
    size = (
        users * net.num_antennas if isinstance(fading, Beams) else matrix_entries(net) * (1 + users // net.num_pilots)
    )
    call, forget = (
        Recomputation(p, tau, *tensors_of(net)),
        not graph_fits(size * net.num_stations * p.numel() / users, p),
    )

    def sinr(tile: Tile) -> Named:
        model = Equivalent(links_in_any_basis(tile.net, tile.stations), *tile.powers)
        found = model.matched_sinr() if matched else model.mmse_sinr(model.resolvent(tolerance, max_iterations))
        return {"sinr": found.unsqueeze(0)}

    chunks = chunks_for(Size(size), net.num_stations, 1, p)
    return over_tiles(sinr, lambda found, _: [found["sinr"].squeeze(0)], net, (p, tau), chunks, call, forget)[0]


@plain_form
def links_in_any_basis(net: Network, stations: Stations) -> Links:
    """The links for a result that does not change when the antennas are rotated."""
    return Links(net, stations)
