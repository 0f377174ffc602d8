"""The combiners that null interference: all of it, the cell's own, or none."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import pseudo_inverse
from mmimo_torch.base.products import column_powers, unit_columns
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.base.tensors import safe_divide, safe_sqrt
from mmimo_torch.link.combiners.combiner import Combiner, equation
from mmimo_torch.link.estimation import ChannelEstimate, received_pilots
from mmimo_torch.network.network import Network


class MultiCellZF(Combiner, name="m-zf"):
    """M-ZF: the shortest g with gᴴĥ = 1 that nulls the signal received on each of the other B − 1 pilots.

    Under i.i.d. fading that nulls the estimate of every user on another pilot. Needs M > B.
    """

    title, _without_cells = "M-ZF", False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        signals, pilots = received_pilots(estimate)
        own = unit_columns(pilots, signals.shape[-1]).mT.unsqueeze(-2)
        # For each user, A [..., K, M, B] holds the pilots' signals, with ĥ in the place of its own. G = A·(AᴴA)⁻¹.
        A = torch.where(own, estimate.served_channels.mT.unsqueeze(-1), signals.to(torch.complex128).unsqueeze(-3))
        return (_dual_basis(A) * own).sum(-1).mT

    def check(self, net: Network) -> None:
        super().check(net)
        if net.num_antennas <= net.num_pilots:
            raise ValueError(
                f"M-ZF needs more antennas than pilots, got {net.num_antennas} antennas and {net.num_pilots} pilots. "
                'Add antennas, or use "m-mmse".'
            )


class SingleCellZF(Combiner, name="zf"):
    """Zero-forcing over the own cell's estimates: G = Ĥ·(ĤᴴĤ)⁻¹. Users with parallel estimates share one direction."""

    title, _without_cells = "ZF", False

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        return _dual_basis(estimate.served_channels * estimate._links.active.unsqueeze(-2))

    def check(self, net: Network) -> None:
        super().check(net)
        if net.users_per_cell > net.num_antennas and not checks.holds(net.active.sum(-1) <= net.num_antennas):
            raise ValueError(
                f"ZF needs as many antennas as users in a cell, got {net.num_antennas} antennas and "
                f'{int(net.active.sum(-1).max())} users. Add antennas, or use "rzf".'
            )


class MatchedFilter(Combiner, name="mf"):
    """The matched filter (MF), or maximum ratio combining: g = ĥ."""

    title = "MF"

    @equation
    def forward(self, estimate: ChannelEstimate, payload_power: Tensor) -> Vectors:
        return estimate.served_channels


def _dual_basis(A: Tensor) -> Tensor:
    """A·(AᴴA)⁻¹, by the pseudo-inverse, which also covers columns that are 0 or parallel up to float32's rounding."""
    dual = pseudo_inverse(safe_divide(A, safe_sqrt(column_powers(A)).unsqueeze(-2)), rtol=1e-6).mH
    return safe_divide(dual, (dual.conj() * A).sum(-2, keepdim=True).real)
