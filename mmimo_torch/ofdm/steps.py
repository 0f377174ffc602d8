"""The steps that the receivers of a slot share. The noise power is 1, and tensors are [..., J, F, T, ...]."""

import torch
from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal, cholesky, inverse_from_factor
from mmimo_torch.base.tensors import squared
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.receivers.soft import NOISIEST, SIGNAL_ADVICE
from mmimo_torch.link.receivers.steps import measured_noise
from mmimo_torch.ofdm.estimate import at_elements
from mmimo_torch.ofdm.grid import ResourceGrid

_MEASUREMENTS = 8


def own_channels(grid: ResourceGrid, estimate: ChannelEstimate) -> Tensor:
    """ĥ/σ of the served users, [..., J, F, T, M, K]."""
    h = estimate.served_channels
    return h.expand(*grid.data_mask.shape, *h.shape[2:]).movedim((1, 0), (-4, -3)) / estimate.network.noise_power**0.5


def own_errors(grid: ResourceGrid, estimate: ChannelEstimate) -> Tensor:
    """Their error variance over σ², [..., J, K], as a mean over some data elements."""
    some = at_elements(estimate, grid, grid._data_elements[:: 1 + grid.num_data // 37], len(estimate._batch_shape) - 2)
    return estimate._links.own(some.error_variance.flatten(-2)).mean(0) / estimate.network.noise_power


def sent(H: Tensor, x: Tensor) -> Tensor:
    """H·x on each element."""
    return (H * x.unsqueeze(-2)).sum(-1)


def in_bundles(grid: ResourceGrid, width: int, like: Tensor) -> Tensor:
    """[bundles, F]: 1 where a bundle of about this width has a subcarrier."""
    carriers = torch.arange(grid.num_subcarriers, device=like.device)
    edges = [band.subcarriers for band in grid._bands(width)]
    return torch.stack([(carriers >= one.start) & (carriers < one.stop) for one in edges]).to(like.dtype)


def summed_products(left: Tensor, right: Tensor, bundles: Tensor) -> Tensor:
    """Σ a·bᴴ [..., bundles, M, M] over the elements of each bundle, for vectors [..., F, T, M]."""
    return torch.einsum("bf,...fmn->...bmn", bundles, left.mT @ right.conj())


def inverse_of(Q: Tensor, bundles: Tensor) -> Tensor:
    """Q⁻¹ [..., F, M, M] of each subcarrier's bundle. It is found in float64."""
    Q, dtype = Q.to(torch.complex128), Q.dtype
    floor = 1e-6 * Q.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True)
    inverse = inverse_from_factor(cholesky(add_to_diagonal(Q.clone(), floor), "The covariance", SIGNAL_ADVICE))
    return inverse.to(dtype).index_select(-3, bundles.real.argmax(0))


def filtered(E: Tensor, H: Tensor, inverse: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """hᴴ·W·e and hᴴ·W·h [..., F, T, K] for each user's channel h, with W = (Q + H·diag(v)·Hᴴ)⁻¹.

    By the inversion lemma Hᴴ·W = (I + G·diag(v))⁻¹·Hᴴ·Q⁻¹, with the small Gram matrix G = Hᴴ·Q⁻¹·H.
    """
    white = (H.mT.flatten(-3, -2) @ inverse.mT).unflatten(-2, (H.shape[-3], -1)).conj()  # Hᴴ·Q⁻¹
    G, matched, root = white @ H, white @ E.unsqueeze(-1), (v + 1e-6).sqrt().unsqueeze(-1)
    lower = cholesky(add_to_diagonal(root * G * root.mT, 1.0), "The users' Gram matrix", SIGNAL_ADVICE)
    found = torch.cholesky_solve(root * torch.cat([matched, G], -1), lower) / root
    return found[..., 0], found[..., 1:].diagonal(dim1=-2, dim2=-1).real.clamp_min(1 / NOISIEST)


def on_data(grid: ResourceGrid, values: Tensor) -> Tensor:
    """[..., K, data elements] out of [..., F, T, K]."""
    return grid.data(values.transpose(-3, -1))


def on_grid(grid: ResourceGrid, values: Tensor) -> Tensor:
    """The reverse, with 0 on the pilots."""
    return grid.fill(values.new_zeros(grid.num_pilots), values).transpose(-3, -1)


def measured(symbols: Tensor, noise: Tensor, levels: Tensor) -> Tensor:
    """The noise [..., K, n], scaled to what the symbols show. Their power gives the start of that search."""
    excess = (squared(symbols).mean(-1, keepdim=True) - 1) / noise.mean(-1, keepdim=True)
    noise = noise * excess.clamp_min(1)
    for _ in range(_MEASUREMENTS):
        noise = measured_noise(symbols, noise, levels, 1e-9)
    return noise
