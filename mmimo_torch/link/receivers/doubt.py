"""Decisions can lock onto a user who shares the pilot, and then look sure. This says how likely that is.

Channels are [..., J, M, U] here, with the powers inside and a noise power of 1. The constants are our own, and were
chosen so that the reported noise is the measured one under heavy pilot contamination.
"""

import math

import torch
from torch import Tensor

from mmimo_torch.base.products import column_powers, columns, unit_columns
from mmimo_torch.base.shapes import Symbols
from mmimo_torch.base.tensors import safe_divide, squared, take
from mmimo_torch.network.links import Links

_WRONG_STREAM = 2.0  # E|x′ − x|² for another user's symbol x′
_CLEAN, _CLEAN_QPSK = 0.17, 0.07  # Well below this noise, the symbols are of one user and no mix of two.
_DECODED = 0.25  # What counts of the power of a user who is decoded too, and so cancelled
_WORTH_IT = 1.3  # The gain in noise from which the decisions replace the linear receiver's symbols
_SHORT = 15  # In a block of this many symbols they get half the weight.


def chance_of_another(links: Links, h: Tensor, errors: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
    """The posterior probability [..., J, K] that the channel which a user's decisions have `seen` is another user's.

    If it is user v's, it is CN(ĥ_v, (c_v + noise)·I). `errors` [..., J, U] are the c, and `noise` is [..., J, K].
    """
    distances = column_powers(seen).unsqueeze(-1) - 2 * (seen.mH @ h).real + column_powers(h).unsqueeze(-2)
    variances = errors.unsqueeze(-2) + noise.unsqueeze(-1)
    logs = -distances / variances - h.shape[-2] * variances.log()
    chances = links.service.summed(logs.flatten(-2)).unflatten(-1, logs.shape[-2:]).softmax(-1)
    return (1 - take(chances, links.served.unsqueeze(-1)).squeeze(-1)).clamp_min(0)


def overlap(links: Links, h: Tensor, decoded: Tensor) -> Tensor:
    """max_v |ĥ_kᴴĥ_v|⁴/‖ĥ_k‖⁸ [..., J, K]: the square of the power that the worst other user has along k's estimate."""
    along = squared(links.service.combined(links.service.masked(columns(h, links.served)), h))
    own = unit_columns(links.served, along.shape[-1]).mT
    ratios = safe_divide(along, (along * own).sum(-1, keepdim=True)).masked_fill(own, 0)
    cancelled = unit_columns(decoded, along.shape[-1]).any(-1).unsqueeze(-2)
    return torch.where(cancelled, _DECODED * ratios.clamp_max(1), ratios.clamp_max(1e3)).square().amax(-1)


def with_doubt(noise: Tensor, chance: Tensor, overlap: Tensor, bits_per_symbol: int) -> Tensor:
    """The mean square error of symbols that seem to have this noise, if they may be another user's, or a mix."""
    mixed = (noise / (_CLEAN_QPSK if bits_per_symbol == 2 else _CLEAN)).clamp_max(1).square()
    return noise + _WRONG_STREAM * (chance + overlap * mixed)


def where_better(aided: tuple[Symbols, Tensor], linear: tuple[Symbols, Tensor]) -> tuple[Symbols, Tensor]:
    """The aided symbols and noise as far as they beat the linear receiver's. Noises are [..., T or 1]."""
    (symbols, noise), (linear_symbols, linear_noise), length = aided, linear, aided[0].shape[-1]
    share = ((linear_noise / noise).log() / math.log(_WORTH_IT)).clamp(0, 1) * (length**2 / (length**2 + _SHORT**2))
    return linear_symbols + share * (symbols - linear_symbols), torch.lerp(
        noise.minimum(linear_noise), linear_noise, (1 - share).square()
    )
