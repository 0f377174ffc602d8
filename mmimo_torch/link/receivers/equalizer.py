"""The SINR of any combiner under the model, and the equaliser."""

import math

import torch
from torch import nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerServedUser, Power, Samples, Symbols, Vectors
from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.link.combiners.combiner import (
    AnyCombiner,
    as_combiner,
    check_combiners,
    checked_vectors,
    detect,
    noises_for,
    received_with,
)
from mmimo_torch.link.combiners.received import interference_of
from mmimo_torch.link.estimation.estimate import ChannelEstimate, check_estimate, posterior_of
from mmimo_torch.link.receivers.silence import marked


@guarded
def sinr(vectors: Vectors, estimate: ChannelEstimate, payload_power: Power) -> PerServedUser:
    """The paper's (15) for any vectors g [..., J, M, K]. Returns [..., J, K], linear, and 0 where g = 0.

    SINR = τ·|gᴴĥ|² / gᴴ(Σ_{other users} τ·ĥĥᴴ + Σ_{all users} τ·C + σ²I)g

    In a cell-free network that is over the antennas of the base stations that serve the user, and [..., 1, U].

    It never sees the true channel. It is the true SINR only for our estimators, on a channel that obeys the model.
    For any other estimator, channel or hardware it can be far too high: use `empirical_se` or `EmpiricalSE`.
    """
    tau = check_estimate(posterior := posterior_of(estimate), payload_power)
    received = received_with(posterior, interference_of(posterior._errors, tau, ["noise"]))
    return received.sinr(checked_vectors(vectors, received))[0]


class Equalizer(nn.Module):
    """Unbiased symbol estimates x̂ = gᴴy / (√τ·gᴴĥ) = x + e, and the variance of e, which is 1/SINR.

    A user that cannot be heard (an empty slot, or no power) gets x̂ = 0 and an infinite variance. You can scale
    that variance by learned weights all the same: the infinite entries add nothing to their gradients.

    Like `sinr`, this takes the estimate and its error on trust. Outside the model the symbols can be biased and the
    variance too low: measure the link with `LinkSimulator.evaluate` or `EmpiricalSE`.

    Args:
        combiner: a name, or any module or function from (estimate, payload_power) to vectors [..., J, M, K].
    """

    def __init__(self, combiner: str | AnyCombiner) -> None:
        super().__init__()
        self.combiner = as_combiner(combiner)

    @guarded
    def forward(
        self, payload_signal: Samples, estimate: ChannelEstimate, payload_power: Power
    ) -> tuple[Symbols, PerServedUser]:
        """Takes samples [..., J, M, T]. Returns symbols [..., J, K, T] and their noise variance [..., J, K]."""
        posterior = posterior_of(estimate)
        combiner = self.combiner if posterior is estimate else lambda _, tau: self.combiner(estimate, tau)
        tau = check_estimate(posterior, payload_power)
        check_combiners([self.combiner], estimate.network)
        received = received_with(posterior, interference_of(posterior._errors, tau, noises_for(combiner)))
        directions = received.directions
        tail = (*directions.shape[-3:-1], "T")
        checks.check_tensor("payload_signal", payload_signal, tail, directions.dtype, directions.device)
        checks.broadcast_batch(payload_signal=payload_signal.shape[:-3], estimate=directions.shape[:-3])

        vectors, ratio, response = detect(combiner, received)
        heard = ratio > torch.finfo(ratio.dtype).tiny ** 0.5  # Below this, the gradient of 1/SINR overflows.
        amplitude = received.amplitudes() * response * heard
        unbiased = safe_divide(heard.to(ratio.dtype) / math.sqrt(estimate.network.noise_power), amplitude)
        symbols = estimate._links.service.combined(vectors * unbiased.unsqueeze(-2), payload_signal)
        checks.check_finite("payload_signal", symbols)  # The output is far smaller, and any NaN reaches it.
        return symbols, marked(torch.where(heard, torch.where(heard, ratio, 1).reciprocal(), math.inf))
