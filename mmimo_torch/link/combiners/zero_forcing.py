"""The combiners that null interference: all of it, the cell's own, or none."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import dual_columns, pseudo_inverse
from mmimo_torch.base.products import column_powers, rescaled, unit_columns
from mmimo_torch.base.tensors import safe_divide, safe_sqrt
from mmimo_torch.link.combiners.combiner import Combiner
from mmimo_torch.link.combiners.pooled import Pooled
from mmimo_torch.link.combiners.received import Received
from mmimo_torch.link.estimation.estimate import ChannelEstimate, served_amplitudes
from mmimo_torch.network.network import Network


class _ZeroForcing(Combiner):
    zero_forcing, assumes = True, None

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        return safe_divide(torch.ones_like(y.loads.signal), served_amplitudes(estimate))


class MultiCellZF(_ZeroForcing, name="m-zf"):
    """M-ZF: the shortest g with gᴴĥ = 1 that nulls the signal received on each of the other B − 1 pilots.

    Under i.i.d. fading that nulls the estimate of every user on another pilot. Needs M > B.
    """

    title, suppresses = "M-ZF", "all"

    def solve(self, y: Received) -> Tensor:
        dtype = y.directions.dtype
        if (received := y.pilot_signals()) is None:
            # G = U·(UᴴU)⁻¹
            return dual_columns(y.directions, unit_columns(y.loads.index, y.directions.shape[-1])).to(dtype)
        # Project the estimate off all pilot signals, then give back the part that only its own pilot spans.
        signals, pilots = received
        basis, served = rescaled(signals).to(torch.complex128), y.served.to(torch.complex128)
        inner, unit = torch.broadcast_tensors(basis.mH @ served, unit_columns(pilots, basis.shape[-1]))
        unused = (column_powers(basis) == 0).double()
        inside, dual = dual_columns(basis, torch.cat([inner, unit], dim=-1), unused).chunk(2, dim=-1)
        own = safe_divide((dual.conj() * served).sum(-2), column_powers(dual))
        projected = served - inside + dual * own.unsqueeze(-2)
        return safe_divide(projected, column_powers(projected).unsqueeze(-2)).to(dtype)

    def check(self, net: Network) -> None:
        super().check(net)
        if net.num_antennas <= net.num_pilots:
            raise ValueError(
                f"M-ZF needs more antennas than pilots, got {net.num_antennas} antennas and {net.num_pilots} pilots. "
                'Add antennas, or use "m-mmse".'
            )


class SingleCellZF(_ZeroForcing, name="zf"):
    """ZF, G = Ĥ·(ĤᴴĤ)⁻¹ over the own cell's estimates. Users with parallel estimates share one direction."""

    title, suppresses = "ZF", "cell"

    def solve(self, y: Received) -> Tensor:
        # The pseudo-inverse also covers empty slots and users who share a direction.
        served = y.served.to(torch.complex128) * y.loads.active.unsqueeze(-2)
        unit = safe_divide(served, safe_sqrt(column_powers(served)).unsqueeze(-2))
        dual = pseudo_inverse(unit, rtol=max(1e-11, 8 * torch.finfo(y.directions.dtype).eps)).mH
        return safe_divide(dual, (dual.conj() * served).sum(-2, keepdim=True).real).to(y.directions.dtype)

    def check(self, net: Network) -> None:
        super().check(net)
        if net.users_per_cell > net.num_antennas and not checks.holds(net.active.sum(-1) <= net.num_antennas):
            raise ValueError(
                f"ZF needs as many antennas as users in a cell, got {net.num_antennas} antennas and "
                f'{int(net.active.sum(-1).max())} users. Add antennas, or use "rzf".'
            )


class MatchedFilter(_ZeroForcing, name="mf"):
    """MF, or maximum ratio: g = ĥ."""

    title, suppresses = "MF", "none"

    def solve(self, y: Received) -> Tensor:
        return y.served

    def cooperate(self, y: Pooled) -> Tensor:
        return y.clusters.seated(y.estimate.served_channels)

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        return served_amplitudes(estimate).expand_as(y.loads.signal)
