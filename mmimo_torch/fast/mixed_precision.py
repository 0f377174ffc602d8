"""Correlation matrices in float32, but for the pilots that carry a high-SNR link. Those are computed in float64."""

from typing import NamedTuple

from torch import Tensor

from mmimo_torch.base.checks import has_values
from mmimo_torch.base.linalg import without_rounding
from mmimo_torch.base.tensors import group_sum, take
from mmimo_torch.network.links import Links


class Users(NamedTuple):
    """Some users, whose matrices [..., J, n, M, M] are held in one precision."""

    matrices: Tensor
    numbers: Tensor | None = None  # None is everyone
    counts: Tensor | None = None  # [U], False for a user that another part holds

    def pick(self, per_user: Tensor) -> Tensor:
        return per_user if self.numbers is None else per_user.index_select(-1, self.numbers)

    def weights(self, per_user: Tensor) -> Tensor:
        """Their part of real weights [..., U]."""
        weights = self.pick(per_user).to(self.matrices.dtype.to_real())
        return weights if self.counts is None else weights * self.counts


def by_precision(links: Links, high_snr: Tensor) -> list[Users]:
    """Everyone in the network's precision; then, in float64, the users on a pilot with a high-SNR link."""
    matrices = links.correlation()
    wide = take(group_sum(high_snr.long(), links.pilots, links.net.num_pilots), links.pilots).flatten(0, -2).any(0)
    if not has_values(wide) or not len(index := wide.nonzero().squeeze(-1)):
        return [Users(matrices)]
    wide_part = without_rounding(links.correlation(index), high_snr.index_select(-1, index))
    return [Users(matrices, counts=wide.logical_not()), Users(wide_part, index)]
