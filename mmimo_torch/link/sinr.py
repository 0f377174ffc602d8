"""The SINR of any combiner under the model."""

from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import apply, unit_columns
from mmimo_torch.base.shapes import PerServedUser, Power, Vectors
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import safe_divide, squared
from mmimo_torch.link.estimation import ChannelEstimate, check_estimate, posterior_of
from mmimo_torch.network.network import Network


@plain_form
def model_sinr(g: Vectors, estimate: ChannelEstimate, tau: Tensor) -> PerServedUser:
    """The paper's (15), for checked arguments."""
    dtype, estimate, g, tau = tau.dtype, estimate._in_float64(), g.to(torch.complex128), tau.double()
    links, h, noise_power = estimate._links, estimate.channels, estimate.network.noise_power
    g = links.service.without_scale(g)[0]
    responses = links.service.combined(g, h.flatten(-3, -2).mT)  # gᴴĥ_v, for every user v
    powers = squared(responses) * tau.flatten(-2).unsqueeze(-2).unsqueeze(-2)
    own = unit_columns(links.served, powers.shape[-1]).mT
    errors = apply(estimate.error_sum(tau.unsqueeze(-3)), g)  # Σ τ·C·g
    rest = links.service.summed((g.conj() * (errors + noise_power * g)).real.sum(-2))
    return safe_divide((powers * own).sum(-1), powers.masked_fill(own, 0).sum(-1) + rest).to(dtype)


@guarded
def sinr(vectors: Vectors, estimate: ChannelEstimate, payload_power: Power) -> PerServedUser:
    """The SINR that each user gets from any combining vectors g [..., J, M, K]: the paper's (15).

    SINR = τ·|gᴴĥ|² / gᴴ(Σ_{other users} τ·ĥĥᴴ + Σ_{all users} τ·C + σ²I)g

    The result is [..., J, K], linear, and 0 where g = 0. In a cell-free network the products are over the antennas of
    the base stations that serve the user, and the result is [..., 1, U].

    It never sees the true channel. It is the true SINR only for our estimators, on a channel that obeys the model.
    For any other estimator, channel or hardware it can be far too high: use `empirical_se` or `EmpiricalSE`.
    """
    tau = check_estimate(posterior := posterior_of(estimate), payload_power)
    return model_sinr(checked_vectors(vectors, estimate, tau), posterior, tau)


def check_vectors(vectors: Any, shape: tuple[int, ...], net: Network) -> None:
    checks.check_tensor("The combiner g", vectors, shape, net.dtype.to_complex(), net.device)
    checks.check_finite("The combiner g", vectors)


def checked_vectors(vectors: Any, estimate: ChannelEstimate, tau: Tensor) -> Vectors:
    net = estimate.network
    check_vectors(vectors, (len(estimate.stations), net.num_antennas, net.users_per_cell), net)
    checks.broadcast_batch(g=vectors.shape[:-3], estimate=estimate._batch_shape, powers=tau.shape[:-2])
    return vectors
