"""The rounds of `LearnedReceiver`: soft decisions serve as pilots, and the residual measures the interference.

At one base station Y = H·X + rest, with the samples Y [..., M, T], the served channels H and their symbols X. All is
whitened, so that the model gives the rest the covariance I. A decision that taught the channel would confirm its own
error, so each symbol is equalised by what the other T − 1 teach. That takes one rank-one correction for each.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base.linalg import add_to_diagonal, cholesky, diagonal, loaded_solve
from mmimo_torch.base.products import column_powers, mix, outer_products, unit_columns
from mmimo_torch.base.shapes import Power, Samples, Symbols
from mmimo_torch.base.tensors import as_complex, as_matrix, as_real, safe_sqrt, scaled, squared
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.receivers.faint import least_noise
from mmimo_torch.link.receivers.soft import NOISIEST, SIGNAL_ADVICE, bounded, level, soft_decisions, symbol_power
from mmimo_torch.link.receivers.steps import left_out, measured_noise, model_covariance
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import fading_of

FEATURES = (8, 14)  # that the MLPs of a round read, before and after equalising
OUTPUTS = (5, 6)
# The other numbers in `data_aided` are where training starts, since each has an MLP's output added to it, or bounds
# that keep a step finite. Stored receivers were trained with them.


class Prior(NamedTuple):
    """What the model says of a block."""

    samples: Samples
    channel: Tensor  # Ĥ = √τ·ĥ of the served users, [..., M, K]
    unlearnt: Tensor  # F [..., K, M, M], where I − FᴴF = C·(C + I/E)⁻¹ for a user's error C and symbols' energy E
    learnt: Tensor  # the mean eigenvalue of I − FᴴF, [..., K]
    heard: Tensor  # [..., K]

    def mean(self, per_user: Tensor) -> Tensor:
        """[..., 1], over the users that are heard."""
        return (per_user * self.heard).sum(-1, keepdim=True) / self.heard.sum(-1, keepdim=True).clamp_min(1)


def prior_of(signal: Samples, estimate: ChannelEstimate, tau: Power, energy: Tensor, heard: Tensor) -> Prior:
    net, links, size = estimate.network, Links(estimate.network, estimate.stations), signal.shape[-2]
    power = ((tau * net.active.to(net.dtype)).flatten(-2).unsqueeze(-2) / net.noise_power).expand(*heard.shape[:-1], -1)
    if fading_of(net).white:
        variances = power * estimate.error_variance.flatten(-2)
        errors = as_matrix(links.own(variances)) * torch.eye(size, dtype=signal.dtype, device=signal.device)
    else:
        covariances = estimate.error_covariance.flatten(-4, -3)
        errors = mix(unit_columns(links.served, power.shape[-1]).mT * power.unsqueeze(-2), covariances)
    root = _root(model_covariance(estimate, tau * net.active.to(net.dtype) / net.noise_power, estimate.serves))
    unlearnt = _whitened(_root(errors * as_matrix(energy) + (root @ root.mH).unsqueeze(-3)), root.unsqueeze(-3))
    channel = estimate.served_channels * safe_sqrt(links.own(power)).unsqueeze(-2)
    learnt = (1 - squared(unlearnt).sum((-2, -1)) / size).clamp_min(0)
    return Prior(
        _whitened(root, signal / math.sqrt(net.noise_power)), _whitened(root, channel), unlearnt, learnt, heard
    )


def updated_channel(prior: Prior, decisions: Symbols, bias: Tensor, trust: Tensor) -> tuple[Tensor, Symbols]:
    """h = ĥ + (I − FᴴF)·r by LMMSE, where r = (Y − Ĥ·X)·Xᴴ·(X·Xᴴ)⁻¹ − bias. Also each symbol's weight, [..., K, T]."""
    weights = loaded_solve(decisions @ decisions.mH, torch.ones_like(trust), decisions, "X·Xᴴ", SIGNAL_ADVICE)
    seen = ((prior.samples - prior.channel @ decisions) @ weights.mH - bias).mT.unsqueeze(-2)
    change = (seen - ((seen @ prior.unlearnt.mT).conj() @ prior.unlearnt).conj()).squeeze(-2)
    shares = (trust * prior.learnt).unsqueeze(-1)
    return prior.channel + (change * trust.unsqueeze(-1)).mT, scaled(weights, shares)


def blended_covariance(residual: Samples, channel: Tensor, variance: Tensor, weight: Tensor, white: Tensor) -> Tensor:
    """S = w·E·Eᴴ/T + (1 − w)·white·I + (1 + w)·H·diag(v)·Hᴴ, for E = Y − H·X. Decisions absorb H·diag(v)·Hᴴ of E."""
    powers = torch.cat(
        [(weight / residual.shape[-1]).expand(*weight.shape[:-1], residual.shape[-1]), (1 + weight) * variance], -1
    )
    return add_to_diagonal(outer_products(torch.cat([residual, channel], -1), powers), (1 - weight) * white)


def held_out_filter(
    covariance: Tensor, channel: Tensor, residual: Samples, decisions: Symbols, weights: Symbols, weight: Tensor
) -> tuple[Symbols, Symbols, Tensor]:
    """hᴴS⁻¹e / hᴴS⁻¹h for each residual e, with its own part taken out of S. Then its echo in h, and hᴴS⁻¹h."""
    h, e = _whitened(_root(covariance), torch.cat([channel, residual], -1)).split(
        [channel.shape[-1], residual.shape[-1]], -1
    )
    output, gain, length = h.mH @ e, column_powers(h), column_powers(e).unsqueeze(-2)
    share = weight.unsqueeze(-1) / residual.shape[-1]
    in_covariance, in_channel = left_out(e, share * e, 0.05), left_out(decisions, weights, 0.2)
    scale = 1 / (in_channel * (in_covariance * gain.unsqueeze(-1) + share * squared(output)).clamp_min(1 / NOISIEST))
    return output * scale, weights * (scale * length / in_channel), gain.clamp_min(1 / NOISIEST)


def _measured(symbols: Symbols, noise: Tensor, levels: Tensor) -> Tensor:
    """For one noise in a block."""
    return measured_noise(symbols, noise.unsqueeze(-1), levels, 1e-12).squeeze(-1)


def data_aided(
    signal: Samples,
    estimate: ChannelEstimate,
    tau: Power,
    symbols: Symbols,
    noise: Tensor,
    heard: Tensor,
    levels: Tensor,
    rounds: Iterable[Sequence[nn.Module]],
    falls_back: Tensor,
    wary: Tensor,
) -> tuple[Symbols, Tensor]:
    """Better symbols and noise variances than the linear ones given. Two MLPs set the weights of each round.

    A `wary` receiver claims no less noise than the linear one from an SINR of 1.5 dB down.
    """
    linear, linear_noise, size, length = symbols, noise, *signal.shape[-2:]
    prior = prior_of(
        signal, estimate, tau, length * (1 - soft_decisions(symbols, noise, levels)[1]).clamp_min(0.01), heard
    )
    misfit = level(_measured(linear, linear_noise, levels) / linear_noise)
    context = [level(linear_noise), 3 * misfit, level(prior.learnt + 1e-3), level(column_powers(prior.channel))]
    context += [prior.mean(level(linear_noise)).expand_as(noise), torch.full_like(noise, math.log(length / size) / 3)]
    channel = prior.channel
    least = (linear_noise.square() / (1 + linear_noise)).maximum(wary * least_noise(linear_noise, 4))
    for before, after in rounds:
        features = torch.stack([*context, level(noise), 3 * level(symbol_power(symbols) / (1 + noise))], -1)
        temper, trust, blend, loading, unbias = bounded(before(features))
        weight = (prior.mean(blend) + math.log(length / size / 4)).sigmoid()

        decisions, variance = soft_decisions(symbols, noise * temper.exp(), levels)
        decisions, variance = scaled(decisions, heard.unsqueeze(-1)), variance * heard
        # Decisions follow the noise along the channel that made them, which inflates it by v/(1 − v).
        bias = channel * (variance / (1 - variance).clamp_min(0.1) * unbias.exp()).unsqueeze(-2)
        channel, weights = updated_channel(prior, decisions, bias, 1.2 * (trust + 1.6).sigmoid())
        residual = prior.samples - channel @ decisions
        covariance = blended_covariance(residual, channel, variance, weight, prior.mean(loading).exp())
        update, echo, gain = held_out_filter(covariance, channel, residual, decisions, weights, weight)

        # The model says 1/gain − v, and the held-out symbols show what is true. Where neither beats M-MMSE, fall back.
        spread, expected = symbol_power(update - echo), torch.maximum(gain.reciprocal() - variance, 0.1 / gain)
        shown = _measured(decisions + update - echo, (spread + variance).clamp_min(1e-12), levels)
        seen = [
            level(variance),
            level(gain),
            3 * level(spread * gain),
            level(shown / noise),
            3 * level(shown / expected),
            level(shown / linear_noise),
        ]
        cancel, stretch, damping, fallback, own, scale = bounded(
            after(torch.cat([features, torch.stack(seen, -1)], -1))
        )
        # Near an SINR of 1 the decisions can lock onto an interferer, and then look clean. So add to their noise there.
        shown = torch.maximum(shown, falls_back * least)
        worse = torch.maximum((shown / linear_noise).log() - 3 * misfit, linear_noise.log())
        back = falls_back * (4 * worse + 2 * fallback - 1).sigmoid()
        terms = [
            (decisions, 1 + own / 4 - damping),
            (update, stretch.exp()),
            (echo, -(stretch + cancel).exp()),
            (symbols, damping),
        ]
        fresh = sum(as_real(term) * (factor * (1 - back)).unsqueeze(-1) for term, factor in terms)
        symbols = as_complex(fresh + as_real(linear) * back.unsqueeze(-1))
        noise = (torch.lerp(shown.log(), linear_noise.log() + 3 * misfit, back) + scale).exp().clamp(1e-12, NOISIEST)
    return symbols, noise


def _root(matrix: Tensor) -> Tensor:
    """The lower factor, loaded by what rounding can take from an eigenvalue."""
    sizes = diagonal(matrix.detach()).real
    rounding = sizes.shape[-1] * torch.finfo(sizes.dtype).eps * sizes.amax(-1, keepdim=True)
    return cholesky(add_to_diagonal(matrix, rounding), "The covariance of the payload", SIGNAL_ADVICE)


def _whitened(root: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, vectors, upper=False)
