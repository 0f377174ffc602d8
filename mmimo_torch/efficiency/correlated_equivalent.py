"""The deterministic equivalents under correlation, on whole matrices or in beamspace. Everything here is float64.

With σ² = 1 and R including the gain, let F_b·F_bᴴ = I + B·Σ_{on b} p·R and A_u = √(B·p·τ)·R_u·F_b⁻ᴴ. For u and v on b:

    Z = I + Σ_u (τ·R_u − A_u·A_uᴴ)        Γ_b[u, v] = tr(A_uᴴ·T·A_v)        W_b = (I + Γ_b)⁻¹
    T = (Z + Σ_b Σ_uv W_b[u, v]·A_u·A_vᴴ)⁻¹

`Equivalent` is that on matrices. `BeamEquivalent` is the same where every matrix is diagonal.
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
from mmimo_torch.network.mobility import aged_value
from mmimo_torch.network.network import Network, fading_of, tensors_of
from mmimo_torch.network.pilots import members_by_pilot

_MOST_PAIRED = 5
_ADVICE = "Check the units of the powers, gains and noise."


class Equivalent:
    """At some base stations, for checked powers. The G users on each pilot lie on the axes [..., J, B, G].

    The fixed point takes a matrix as its M² entries in a row.

    Attributes:
        products: each A_u·A_vᴴ, [..., J, B, G, G, M²].
        own: each Φ_u = A_u·A_uᴴ, [..., J, B, G, M²].
        noise: Z, [..., J, M²].
    """

    def __init__(self, links: Links, p: Tensor, tau: Tensor) -> None:
        net = links.net
        self.links, self.size = links, net.num_antennas
        pilot, payload = links.snr(p * net.num_pilots).double(), links.snr(tau).double()
        pilots = links.pilots.expand(*pilot.shape[:-2], 1, -1)
        self.members = members_by_pilot(dense(pilots), net.active.flatten(-2).unsqueeze(-2), net.num_pilots)
        pilot, payload = self._grouped(pilot), self._grouped(payload)
        amplitude = safe_sqrt(pilot) * safe_sqrt(payload)
        if links.ageing is not None:
            amplitude = aged_value(self._grouped(links.ageing.double()), amplitude)
        R = self._grouped(self._correlation(torch.maximum(p * net.num_pilots, tau)).mT, 1).movedim(-3, -1)
        self.identity, self.products, self.own = self._terms(R, pilot, amplitude)
        self.noise = self.identity + (payload.unsqueeze(-1) * R - self.own).sum((-3, -2))

    def resolvent(self, tolerance: float, max_iterations: int) -> Tensor:
        """T, with the gradient of the fixed point."""
        products, noise = self._for_iterating(self.products.detach()), self.noise.detach()
        update = partial(self._update, products, noise)
        T = fixed_point(update, update(self._inverse(noise)), self._unit, self._is_definite, tolerance, max_iterations)
        if not needs_gradient(self.products, self.noise):
            return T
        W = self._weights(self._gamma(T, products))

        def pulled(y: Tensor) -> Tensor:
            """The adjoint of the update's derivative, which is X → T·(Σ (W·Γ(X)·W)[u, v]·A_u·A_vᴴ)·T."""
            return self._spread(W @ self._gamma(self._between(T, y), products) @ W, products)

        def adjoint(gradient: Tensor) -> Tensor:
            gradient = self._hermitian_part(gradient)
            unit = (gradient.abs() * (size := self._unit(T))).amax(-1, keepdim=True) / size
            return fixed_point(
                lambda y: gradient + pulled(y), gradient, lambda y: unit + y.abs(), None, tolerance, max_iterations
            )

        return Implicit.apply(self._update(self.products, self.noise, T), adjoint)

    def mmse_sinr(self, resolvent: Tensor) -> Tensor:
        """1/W[u, u] − 1 [..., J, K], in a form that keeps the digits of a weak user."""
        gamma = self._gamma(resolvent, self.products)
        W = self._weights(gamma)
        return self._served((gamma * W.mT).sum(-1).real.clamp_min(0) / diagonal(W).real)

    def matched_sinr(self) -> Tensor:
        """tr(Φ)² over the coherent interference and tr(Φ·(Z + the other pilots' estimates))."""
        gamma = self._gamma(self.identity.expand_as(self.noise), self.products).abs().square()
        groups = self.own.sum(-2, keepdim=True)
        others = as_matrix(self.noise).movedim(-3, -1) + groups.sum(-3, keepdim=True) - groups
        coherent = (gamma * (1 - torch.eye(gamma.shape[-1], device=gamma.device))).sum(-1)
        return self._served(safe_divide(diagonal(gamma), coherent + (self.own.conj() * others).sum(-1).real))

    def _correlation(self, power: Tensor) -> Tensor:
        """R [..., J, U, M²] for a gain of 1."""
        R = without_rounding(self.links.correlation(), self.links.high_snr(self.links.snr(power)))
        return R.to(torch.promote_types(R.dtype, torch.float64)).flatten(-2)

    def _terms(self, R: Tensor, pilot: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """I, `products` and `own`."""
        R = self._square(R)
        F = cholesky(add_to_diagonal(mix(pilot.unsqueeze(-2), R), 1.0), "The pilot covariance", _ADVICE)
        A = torch.linalg.solve_triangular(F, R * as_matrix(amplitude), upper=False).mH
        products = (A.unsqueeze(-3) @ A.mH.unsqueeze(-4)).flatten(-2)
        identity = torch.eye(self.size, dtype=F.dtype, device=F.device).flatten()
        return identity, products, products.diagonal(dim1=-3, dim2=-2).mT

    def _update(self, products: Tensor, noise: Tensor, T: Tensor) -> Tensor:
        return self._inverse(noise + self._spread(self._weights(self._gamma(T, products)), products))

    def _gamma(self, T: Tensor, products: Tensor) -> Tensor:
        """Γ[u, v] = tr(A_uᴴ·T·A_v)."""
        return torch.einsum("...buvm,...m->...buv", products, T.conj()).conj()

    def _weights(self, gamma: Tensor) -> Tensor:
        """W = (I + Γ)⁻¹. Its slope −W·dΓ·W is far cheaper than that of the factorisation."""
        W = hermitian_inverse(add_to_diagonal(gamma.detach().clone(), 1.0))
        return W - W @ (gamma - gamma.detach()) @ W if needs_gradient(gamma) else W

    def _spread(self, W: Tensor, products: Tensor) -> Tensor:
        """Σ_b Σ_uv W_b[u, v]·A_u·A_vᴴ."""
        return torch.einsum("...buv,...buvm->...m", W, products)

    def _inverse(self, flat: Tensor) -> Tensor:
        return hermitian_inverse(self._square(flat)).flatten(-2)

    def _between(self, T: Tensor, X: Tensor) -> Tensor:
        return (self._square(T) @ self._square(X) @ self._square(T)).flatten(-2)

    def _hermitian_part(self, flat: Tensor) -> Tensor:
        return (self._square(flat) + self._square(flat).mH).flatten(-2) / 2

    def _unit(self, flat: Tensor) -> Tensor:
        """What the error of each entry is measured against."""
        root = diagonal(self._square(flat)).abs().sqrt()
        return (root.unsqueeze(-1) * root.unsqueeze(-2)).flatten(-2)

    def _is_definite(self, flat: Tensor) -> Tensor:
        return (torch.linalg.cholesky_ex(self._square(flat))[1] == 0).unsqueeze(-1)

    def _for_iterating(self, products: Tensor) -> Tensor:
        return products

    def _square(self, flat: Tensor) -> Tensor:
        return flat.unflatten(-1, (self.size, self.size))

    def _grouped(self, per_user: Tensor, inner: int = 0) -> Tensor:
        """[..., J, U] to [..., J, B, G], with `inner` more axes before the last."""
        index = self.members.flatten(-2)
        index = index.unsqueeze(-2) if inner else index
        return take(nn.functional.pad(per_user, (0, 1)), index).unflatten(-1, self.members.shape[-2:])

    def _served(self, grouped: Tensor) -> Tensor:
        return self.links.own(group_sum(grouped.flatten(-2), self.members.flatten(-2), self.links.gains.shape[-1] + 1))


class BeamEquivalent(Equivalent):
    """In beamspace, where a matrix is the M real numbers of its diagonal.

    `products` holds just the A_u, which is cheaper to differentiate. Few users on a pilot iterate faster as pairs.
    """

    def _correlation(self, power: Tensor) -> Tensor:
        return self.links.fading.values.flatten(-3, -2)

    def _terms(self, R: Tensor, pilot: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        A = R * amplitude.unsqueeze(-1) * (1 + (pilot.unsqueeze(-1) * R).sum(-2, keepdim=True)).rsqrt()
        return R.new_ones(self.size), A, A.square()

    def _update(self, products: Tensor, noise: Tensor, T: Tensor) -> Tensor:
        if self._in_pairs(products) or needs_gradient(products):
            return super()._update(products, noise, T)
        # With I + Γ = C·Cᵀ the sum is that of the squares of C⁻¹·A, which spares the inverse.
        C = torch.linalg.cholesky_ex(add_to_diagonal(self._gamma(T, products), 1.0).mT)[0]
        return self._inverse(noise + torch.linalg.solve_triangular(C, products, upper=False).square().sum((-3, -2)))

    def _gamma(self, T: Tensor, products: Tensor) -> Tensor:
        if self._in_pairs(products):
            return (T.unsqueeze(-2) @ products.flatten(-4, -2).mT).reshape(products.shape[:-1])
        return (products * T.unsqueeze(-2).unsqueeze(-2)) @ products.mT

    def _weights(self, gamma: Tensor) -> Tensor:
        return super()._weights(gamma.mT)  # Γ is symmetric, and LAPACK wants it by columns.

    def _spread(self, W: Tensor, products: Tensor) -> Tensor:
        return super()._spread(W, products) if self._in_pairs(products) else (W @ products * products).sum((-3, -2))

    def _in_pairs(self, products: Tensor) -> bool:
        return products.ndim > self.own.ndim

    def _inverse(self, flat: Tensor) -> Tensor:
        return flat.reciprocal()

    def _between(self, T: Tensor, X: Tensor) -> Tensor:
        return X * T.square()

    def _hermitian_part(self, flat: Tensor) -> Tensor:
        return flat

    def _unit(self, flat: Tensor) -> Tensor:
        return flat.abs()

    def _is_definite(self, flat: Tensor) -> Tensor:
        return (flat > 0).all(-1, keepdim=True)

    def _for_iterating(self, products: Tensor) -> Tensor:
        if products.shape[-2] <= _MOST_PAIRED:
            return products.unsqueeze(-2) * products.unsqueeze(-3)
        # T depends only on each pilot's AᵀA, so M rows will do.
        return dense(torch.linalg.qr(products, mode="r").R) if products.shape[-2] > self.size else products


def correlated_sinr(
    net: Network, p: Tensor, tau: Tensor, matched: bool, tolerance: float, max_iterations: int
) -> Tensor:
    """[..., L, K], in tiles."""
    users = p.shape[-2:].numel()
    kind, size = Equivalent, matrix_entries(net) * (1 + users // net.num_pilots)
    if isinstance(fading_of(net), Beams):
        kind, size = BeamEquivalent, users * net.num_antennas * min(1 + users // net.num_pilots, _MOST_PAIRED)
    call, forget = (
        Recomputation(p, tau, *tensors_of(net)),
        not graph_fits(size * net.num_stations * p.numel() / users, p),
    )

    def sinr(tile: Tile) -> Named:
        model = kind(links_in_any_basis(tile.net, tile.stations), **tile.powers)
        found = model.matched_sinr() if matched else model.mmse_sinr(model.resolvent(tolerance, max_iterations))
        return {"sinr": found.unsqueeze(0)}

    chunks = chunks_for(Size(size), net.num_stations, 1, p)
    return over_tiles(
        sinr, lambda found, _: [found["sinr"].squeeze(0)], net, {"p": p, "tau": tau}, chunks, call, forget
    )[0]


@plain_form
def links_in_any_basis(net: Network, stations: Stations) -> Links:
    """The links for a result that does not change when the antennas are rotated."""
    return Links(net, stations)
