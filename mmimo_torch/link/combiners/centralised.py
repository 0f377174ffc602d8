"""The MMSE solve of a cell-free network, on the pooled antennas of the base stations that serve each user."""

import torch
from torch import Tensor

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.linalg import solve_with_noise
from mmimo_torch.base.products import mix
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.link.estimation import ChannelEstimate


def centralised(estimate: ChannelEstimate, weights: Tensor, with_errors: bool) -> Vectors:
    """g_u = (Σ_v w_uv·D_u·(ĥ_v·ĥ_vᴴ + C_v)·D_u + σ²I)⁻¹·D_u·ĥ_u, where D_u keeps the antennas that serve user u.

    The weights w are [..., U, U], or [..., 1, U] if all users have the same. C is block-diagonal, and may be left out.
    """
    h, serves = estimate.channels.squeeze(-3), estimate.serves.squeeze(-2)  # [..., A, U, M] and [..., A, U]
    stations, count, size = h.shape[-3:]
    weights, blocks = weights.expand(*weights.shape[:-2], count, count), torch.eye(stations, device=h.device)

    def solved(first: int, number: int) -> Tensor:
        D, w = serves.mT.narrow(-2, first, number), weights.narrow(-2, first, number)
        H = (as_matrix(D) * h.mT.unsqueeze(-4)).flatten(-3, -2)  # D_u·Ĥ, [..., u, A·M, U]
        covariance = (H * w.unsqueeze(-2)) @ H.mH
        if with_errors:
            C = mix(w.unsqueeze(-3), estimate.error_covariance.squeeze(-4)).transpose(-4, -3) * as_matrix(D)
            C = torch.einsum("...amn,ab->...ambn", C, blocks.to(C.dtype))
            covariance = covariance + C.flatten(-2).flatten(-3, -2)
        own = H.diagonal(first, -3, -1).mT.unsqueeze(-1)
        return solve_with_noise(covariance, estimate.network.noise_power, own).squeeze(-1)

    step = how_many(h.shape[:-3].numel() * (stations * size) ** 2, h)  # A few users at a time bound the memory.
    g = torch.cat([solved(first, min(step, count - first)) for first in range(0, count, step)], -2)
    return g.mT.unflatten(-2, (stations, size))
