"""What each base station spends on centralised precoders: Σ_u ρ_u·E‖w_au‖², for its parts w_au of them."""

from typing import NamedTuple

from torch import Tensor

from mmimo_torch.base.products import column_powers
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import safe_divide, safe_sqrt
from mmimo_torch.efficiency.sources import TrueBlocks
from mmimo_torch.link.block_loop import Statistic, Tile
from mmimo_torch.network.network import Network


class Shares(NamedTuple):
    """In float64, [..., A, U]."""

    mean: Tensor  # E‖w_au‖², which sums to 1 over the base stations
    variance: Tensor  # of that mean, from the blocks that it was taken on

    def spent(self, rho: Tensor, errors: float = 0.0) -> Tensor:
        """[..., A] for ρ [..., 1, U], plus this many standard errors."""
        mean = (self.mean * rho).sum(-1)
        return mean + errors * safe_sqrt((self.variance * rho.square()).sum(-1)) if errors else mean


def share_statistic(number: int, unit_norm: bool, net: Network) -> Statistic:
    """The `Shares` of the precoder of this number."""

    def measure(block: TrueBlocks) -> dict[str, Tensor]:
        unit, scale = block.links.service.without_scale(block.vectors[number])
        parts = column_powers(unit).double()
        return {"parts": safe_divide(parts, parts.sum(-2, keepdim=True)) if unit_norm else parts * scale.square()}

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        parts, variance = sums.mean("parts").select(0, 0), sums.variance("parts").select(0, 0)
        whole = parts.sum(-2, keepdim=True)
        return [safe_divide(parts, whole), safe_divide(variance / sums.num_blocks, whole.square())]

    return Statistic(measure, result, ["parts"], net.gains.shape[-3:].numel())
