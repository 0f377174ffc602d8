"""Correlation matrices whose rounding stays below the noise, however loud a link is."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.checks import has_values
from mmimo_torch.base.shapes import common_shape
from mmimo_torch.base.tensors import group_sum, take
from mmimo_torch.link.links import Links
from mmimo_torch.network.network import Network, fading_of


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


def by_precision(links: Links, exposed: Tensor) -> list[Users]:
    """Everyone in the network's precision; then, in float64, the users on a pilot with an exposed link."""
    matrices = links.correlation()
    wide = take(group_sum(exposed.long(), links.pilots, links.net.num_pilots), links.pilots).flatten(0, -2).any(0)
    if not has_values(wide) or not len(index := wide.nonzero().squeeze(-1)):
        return [Users(matrices)]
    loud = resolved(links.correlation(index), exposed.index_select(-1, index))
    return [Users(matrices, counts=wide.logical_not()), Users(loud, index)]


def exposed_links(snr: Tensor, net: Network) -> Tensor:
    """The links that lift the rounding of their matrix near the noise."""
    return snr.detach() * fading_of(net).floor > 0.1


def resolved(matrices: Tensor, exposed: Tensor) -> Tensor:
    """The matrices in a form whose rounding stays below the noise."""
    exposed = exposed.expand(common_shape(exposed.shape, matrices.shape[:-2])).sum_to_size(matrices.shape[:-2])
    if not has_values(exposed) or not len(index := exposed.flatten().nonzero().squeeze(-1)):
        return matrices
    flat = matrices.to(torch.promote_types(matrices.dtype, torch.float64), copy=True).flatten(0, -3)
    # Clear the eigenvalues that are only rounding. Some are negative, and would break the factorisation.
    strong = flat.detach().index_select(0, index)
    values, vectors = torch.linalg.eigh(strong)
    values = values * (values > -2 * values.narrow(-1, 0, 1))
    return flat.index_add_(0, index, (vectors * values.unsqueeze(-2)) @ vectors.mH - strong).reshape(matrices.shape)
