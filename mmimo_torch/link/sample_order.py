"""How far channel samples that follow each other, in frequency or in time, depend on each other."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.tensors import safe_divide, squared, take
from mmimo_torch.network.links import Links

_MOST = 512  # samples, and links, that are looked at


@torch.no_grad()
def dependence_length(served: Tensor) -> int:
    """The lag from which samples [N, links, M] no longer resemble each other; 1 if neighbours do not.

    It compares ‖h·hᴴ − h′·h′ᴴ‖² at each lag with its mean, so a turning phase or a fixed line of sight does not count.
    """
    h = served[:_MOST, :: max(1, served.shape[1] // 128)].movedim(0, 1).to("cpu", torch.complex128)
    if (count := h.shape[1]) < 8:
        return 1
    h = safe_divide(h, squared(h).mean((1, 2), keepdim=True).sqrt())
    inner = squared(h @ h.mH)
    distances = diagonal(inner).unsqueeze(-1) + diagonal(inner).unsqueeze(-2) - 2 * inner
    usual = distances.sum((1, 2)) / (count * (count - 1))
    if not (varies := usual > 1e-9 * inner.mean((1, 2))).any():
        return count if h.any() else 1
    lags = range(1, count // 2 + 1)
    likeness = (
        1 - torch.stack([distances.diagonal(lag, 1, 2).mean(-1) for lag in lags], -1)[varies] / usual[varies, None]
    )
    noise = count**-0.5
    # The slowest link, up to its first fall. And any lag that all links share, as on a grid of times and subcarriers.
    slowest = ((likeness > 0.3).cumprod(-1).sum(-1) * (likeness[:, 0] > min(0.8, 0.3 + 2 * noise))).max()
    shared = (likeness.mean(0) > 0.3 + 3 * noise / len(likeness) ** 0.5) * torch.tensor(lags, device="cpu")
    return 1 + int(max(slowest, shared.max()))


def independent_groups(channel: Tensor, links: Links, most: int) -> int:
    """The groups of neighbours that samples [N, ..., J, L, K, M] are split into for an error, with a word if few."""
    if not checks.has_values(channel):
        return most
    served = take(channel[:_MOST].detach().flatten(-3, -2).mT, links.served.to(channel.device).unsqueeze(-2)).mT
    if (length := dependence_length(served.flatten(1, -2))) == 1:
        return most
    if (groups := len(channel) // (3 * length)) < 10:
        checks.warn(
            f"Neighbouring samples resemble each other over up to {length} of these {len(channel)}, so few are "
            "independent, and errors and intervals are likely too small. Use samples that span more time or bandwidth."
        )
    return max(2, min(most, groups))
