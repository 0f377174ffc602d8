"""The linear equaliser."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power, Samples, Symbols, Vectors
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import safe_divide, safe_sqrt
from mmimo_torch.link.combiners.combiner import AnyCombiner, as_combiner, check_combiners
from mmimo_torch.link.estimation import ChannelEstimate, check_estimate, posterior_of
from mmimo_torch.link.receivers.moving import combine_in_time
from mmimo_torch.link.receivers.silence import marked
from mmimo_torch.link.sinr import checked_vectors, model_sinr
from mmimo_torch.network.views import is_cell_free, is_moving


@plain_form
def combine(combiner: AnyCombiner, estimate: ChannelEstimate, tau: Tensor) -> tuple[Vectors, Tensor, Tensor]:
    """The vectors g at any scale, their SINR, and the amplitude √τ·ĥᴴg/σ with which they pass the user's symbol."""
    known, links = posterior_of(estimate), estimate._links
    g = links.service.without_scale(checked_vectors(combiner(estimate, tau), estimate, tau))[0]
    response = links.service.summed((known.served_channels.conj() * g).sum(-2))
    return g, model_sinr(g, known, tau), response * safe_sqrt(links.of_served(tau)) / links.net.noise_power**0.5


class Equalizer(nn.Module):
    """A linear receiver: it turns the payload signal into each user's symbols, with their noise variance.

    The symbols are unbiased, x̂ = gᴴy / (√τ·gᴴĥ) = x + e, and the variance of e is 1/SINR.

    A user that cannot be heard (an absent user, or no power) gets x̂ = 0 and an infinite variance. You can scale
    that variance by learned weights all the same: the infinite entries add nothing to their gradients.

    If the users move, g follows the predicted channels in up to nine steps. The bias and the variance are then those
    of each symbol, so the variance has the shape of the symbols.

    Like `sinr`, this takes the estimate and its error on trust. Outside the model the symbols can be biased and the
    variance too low: measure the link with `LinkSimulator.evaluate` or `EmpiricalSE`.

    Args:
        combiner: a `Combiner`, its name, or any function from (estimate, payload_power) to vectors [..., J, M, K].
    """

    def __init__(self, combiner: str | AnyCombiner) -> None:
        super().__init__()
        self.combiner: Any = combiner

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "combiner":
            value = as_combiner(value)
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    @guarded
    def forward(
        self, payload_signal: Samples, estimate: ChannelEstimate, payload_power: Power, weights: Tensor | None = None
    ) -> tuple[Symbols, Tensor]:
        """Takes samples [..., J, M, T]. Returns symbols [..., J, K, T] and their noise variance [..., J, K].

        In a cell-free network, `weights` [..., A, U] multiply each base station's part of g before the parts are
        summed. `Moments.decoding_weights` gives those of large-scale fading decoding.
        """
        tau, net = check_estimate(estimate, payload_power, predicts=True), estimate.network
        check_combiners([self.combiner], net)
        tail = (len(estimate.stations), net.num_antennas, "T")
        checks.check_tensor("payload_signal", payload_signal, tail, net.dtype.to_complex(), net.device)
        checks.broadcast_batch(payload_signal=payload_signal.shape[:-3], estimate=estimate._batch_shape)
        combiner = self.combiner if weights is None else _weighted(self.combiner, weights, estimate)

        if not is_moving(net):
            vectors, ratio, amplitude = combine(combiner, estimate, tau)
        else:
            outputs, ratio, amplitude = combine_in_time(combiner, payload_signal, estimate, tau)
        heard = ratio > torch.finfo(ratio.dtype).tiny ** 0.5  # Below this, the gradient of 1/SINR overflows.
        unbiased = safe_divide(heard.to(ratio.dtype) / math.sqrt(net.noise_power), amplitude * heard)
        if not is_moving(net):
            symbols = estimate._links.service.combined(vectors * unbiased.unsqueeze(-2), payload_signal)
        else:
            symbols = outputs * unbiased
        checks.check_finite("payload_signal", symbols)  # The output is far smaller, and any NaN reaches it.
        return symbols, marked(torch.where(heard, torch.where(heard, ratio, 1).reciprocal(), math.inf))


def _weighted(combiner: AnyCombiner, weights: Tensor, estimate: ChannelEstimate) -> AnyCombiner:
    net = estimate.network
    if not is_cell_free(net):
        raise ValueError("weights join the base stations that serve a user, and in cells there is one. Leave them out.")
    dtype = net.dtype.to_complex() if isinstance(weights, Tensor) and weights.is_complex() else net.dtype
    checks.check_tensor("weights", weights, (net.num_stations, net.users_per_cell), dtype, net.device)
    checks.broadcast_batch(weights=weights.shape[:-2], estimate=estimate._batch_shape)
    factors = estimate._links.select(weights, -2).unsqueeze(-2)
    return lambda estimate, tau: checked_vectors(combiner(estimate, tau), estimate, tau) * factors
