"""Decisions on noise confirm themselves, and then look sure. So a faint user is handed back to the linear receiver.

The thresholds are our own, and are no part of any published receiver. Stored receivers were trained with them.
"""

import math

import torch
from torch import Tensor

from mmimo_torch.base.shapes import Symbols
from mmimo_torch.base.tensors import as_complex, as_real
from mmimo_torch.link.receivers.silence import marked, ordinary

_NOISE_LIMITED = 1.6**3  # The handover starts at this noise of the linear receiver, an SINR of −6 dB.
_INTERFERENCE_LIMITED = 4.0**3  # −18 dB, for a user whom only interference hides, since cancelling can free it
_USUAL_SNR = 0.95  # Just below 0 dB, so that no kink lies at the usual power of channel inversion.
_WEAKER, _WEAKEST = 0.3, 0.09  # 5 and 10 dB below the strongest user, whose wrong decisions then outweigh this one
_SPAN = 2.5  # The handover takes 4 dB, so that the output has a gradient.
_SURE = 0.7  # The noise, an SINR of 1.5 dB, below which the decisions no longer lock onto an interferer


def above_noise(snr: Tensor) -> Tensor:
    """1 for a user whose SNR at each antenna is 0 dB or more, and in proportion to the SNR below that."""
    return (snr / _USUAL_SNR).clamp_max(1)


def least_noise(linear_noise: Tensor, exponent: int) -> Tensor:
    """The least that a data-aided receiver may claim. Near an SINR of 1 that is the linear receiver's noise."""
    return linear_noise * (linear_noise / _SURE).clamp_max(1) ** exponent


def linear_where_faint(
    aided: tuple[Symbols, Tensor], linear: tuple[Symbols, Tensor], snr: Tensor
) -> tuple[Symbols, Tensor]:
    """A data-aided receiver's symbols and noise, but the linear receiver's for a user too faint to decide on.

    `snr` is each user's at one antenna.
    """
    (symbols, noise), (linear_symbols, linear_noise) = aided, (linear[0], ordinary(linear[1]))
    onset = (_INTERFERENCE_LIMITED * above_noise(snr) ** 3).clamp_min(_NOISE_LIMITED)
    relative = snr / snr.amax(-1, keepdim=True).clamp(1e-12, 1)  # to the strongest of its cell, or to 0 dB
    onset = onset * (relative.clamp(_WEAKEST, _WEAKER) / _WEAKER) ** 2
    onset = onset.unsqueeze(-1) if noise.ndim == symbols.ndim else onset
    bounded_noise = linear_noise.clamp(onset, _SPAN * onset)
    share = (bounded_noise / onset).log() / math.log(_SPAN)
    weight = share.repeat_interleave(2, -1) if noise.ndim == symbols.ndim else share.unsqueeze(-1)
    mixed = torch.lerp(as_real(symbols), as_real(linear_symbols), weight)
    return as_complex(mixed), marked(
        torch.where(linear_noise >= _SPAN * onset, linear_noise, torch.lerp(noise, bounded_noise, share))
    )
