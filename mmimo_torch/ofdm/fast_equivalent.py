"""The equivalent of a slot without a matrix Φ on every element."""

import torch
from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal, hermitian_inverse
from mmimo_torch.efficiency.theorems import effective_antennas
from mmimo_torch.ofdm.formulas import DeterministicSE, equivalent_nats, received_on_ports
from mmimo_torch.ofdm.grid import Band
from mmimo_torch.ofdm.mmse import Posterior, shares_ports
from mmimo_torch.ofdm.multipath import basis_of

_TYPICAL = 24


def has_combs(layer: DeterministicSE) -> bool:
    book = layer.grid.book
    return not book.requires_grad and shares_ports(layer.grid, layer.paths) and bool(((book != 0).sum(-3) <= 1).all())


def on_combs(layer: DeterministicSE, posterior: Posterior, tau: Tensor) -> Tensor:
    """The estimates on a port are parallel and those of two ports independent, so Φ has one eigenvalue for each."""
    return _short_form(layer, posterior, tau, parallel=True).sum(0)


def on_typical_elements(layer: DeterministicSE, posterior: Posterior, tau: Tensor) -> Tensor:
    """A rough SINR that needs no Φ follows the true one over the slot. A few elements tell how far it is off."""
    elements, rough = layer.grid._data_of(posterior.band), _short_form(layer, posterior, tau, layer.grid.book.ndim == 3)
    if len(elements) <= _TYPICAL:
        return equivalent_nats(posterior, tau, elements).sum(0)
    chosen = _typical(layer, posterior.band, elements)
    offset = equivalent_nats(posterior, tau, elements[chosen]) - rough.index_select(0, chosen.to(tau.device))
    return rough.sum(0) + len(elements) * offset.mean(0)


def _short_form(layer: DeterministicSE, posterior: Posterior, tau: Tensor, parallel: bool) -> Tensor:
    """ln(1 + SINR) on each data element, if the estimates on a port were parallel, or else all independent."""
    per_port = received_on_ports(
        posterior, layer.grid.num_ports if parallel else None, tau, layer.grid._data_of(posterior.band)
    )
    t = effective_antennas(per_port.weights, posterior.links.net.num_antennas)
    return torch.log1p(per_port.signal * t / (1 + per_port.contamination * t))


@torch.no_grad()
def _typical(layer: DeterministicSE, band: Band, elements: Tensor) -> Tensor:
    """Sort the elements by the error of a lone user at 0 dB, and take them at even steps.

    That order does not depend on the powers, so the SE stays smooth in them.
    """
    basis = basis_of(layer.grid, layer.paths, band.subcarriers, 1e-4)
    pilots, A = basis.at(band.pilot_elements), basis.at(elements)
    errors = (A @ hermitian_inverse(add_to_diagonal(pilots.mH @ pilots, 1.0)) * A.conj()).real.sum(-1).mean(0)
    order = errors.log().round(decimals=5).argsort(stable=True)  # Rounding must not order mirrored elements.
    return order[(2 * torch.arange(_TYPICAL, device="cpu") + 1) * len(order) // (2 * _TYPICAL)]
