"""The rounds of a receiver that was stored in format 1, for i.i.d. fading. Its weights need just these.

At one base station Y = H·X + rest, with the samples Y [..., M, T], the served channels H and their symbols X.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base.linalg import cholesky, diagonal, inverse_from_factor, loaded_solve
from mmimo_torch.base.shapes import Power, Samples, Symbols
from mmimo_torch.base.tensors import as_complex, as_real, safe_sqrt, scaled, squared, sum_of_others
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.legacy.residual import FirstResidual, Residual
from mmimo_torch.link.receivers.soft import NOISIEST, SIGNAL_ADVICE, bounded, level, soft_decisions, symbol_power
from mmimo_torch.network.links import Links
from mmimo_torch.network.views import require_iid


class WhitePrior(NamedTuple):
    """What the model says of a block, in units where the noise plus estimation error is 1."""

    channel: Tensor  # Ĥ = √τ·ĥ of the served users, [..., M, K]
    error: Tensor  # τ·c of the served users, [..., K]
    foreign: Tensor  # Σ τ·ĥĥᴴ of the other cells, [..., M, M]
    white: Tensor  # noise and the other cells' estimation errors, [..., 1]
    heard: Tensor  # [..., K]
    context: Tensor  # features, [..., K, 4]

    def mean(self, per_user: Tensor) -> Tensor:
        """[..., 1], over the users that are heard."""
        return (per_user * self.heard).sum(-1, keepdim=True) / self.heard.sum(-1, keepdim=True).clamp_min(1)


def white_prior(
    signal: Samples, estimate: ChannelEstimate, payload_power: Power, noise: Tensor, heard: Tensor
) -> tuple[Samples, WhitePrior]:
    """The samples in the prior's units, and the prior."""
    net, links = estimate.network, Links(estimate.network, estimate.stations)
    power = (payload_power * net.active.to(net.dtype)).flatten(-2).unsqueeze(-2) / net.noise_power
    variance = estimate.error_variance.flatten(-2)
    noise_level = 1 + (power * variance).sum(-1, keepdim=True)
    power = power / noise_level
    errors, known = power * variance, power * (links.gains - variance).clamp_min(0)
    contamination = sum_of_others(known, links.pilots, net.num_pilots) * (variance > 0)  # A perfect estimate has none.
    features = torch.broadcast_tensors(noise, *map(links.own, (errors, known, contamination)))
    return scaled(signal, (noise_level * net.noise_power).rsqrt().unsqueeze(-1)), WhitePrior(
        channel=estimate.served_channels * safe_sqrt(links.own(power)).unsqueeze(-2),
        error=features[1],
        foreign=estimate.outer_sum(links.foreign(power).unflatten(-1, net.pilots.shape[-2:])),
        white=noise_level.reciprocal() + links.foreign(errors).sum(-1, keepdim=True),
        heard=heard,
        context=level(torch.stack(features, -1)),
    )


def _updated_channel(prior: WhitePrior, residual: Residual, variance: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """H − Ĥ = (Y − Ĥ·X)·Xᴴ·(X·Xᴴ + q/c)⁻¹ by LMMSE, with all else as white noise of power q. Then its error."""
    others = diagonal(prior.foreign).real.mean(-1, keepdim=True) + prior.white
    q = others + (variance * squared(prior.channel).mean(-2)).sum(-1, keepdim=True)
    gram = residual.gram() + torch.diag_embed(q * trust / (prior.error + 1e-9 * q))
    inverse = inverse_from_factor(cholesky(gram, "The Gram matrix of the decisions", SIGNAL_ADVICE))
    return residual.despread() @ inverse, q * diagonal(inverse).real


def _blended_covariance(prior: WhitePrior, residual: Residual, variance: Tensor, weight: Tensor) -> Tensor:
    """w·E·Eᴴ/T + (1 − w)·(Σ_foreign τ·ĥĥᴴ + H·diag(v)·Hᴴ), for the residual E = Y − H·X."""
    model = scaled(prior.foreign, (1 - weight).unsqueeze(-1))
    return residual.add_covariance(model, weight.unsqueeze(-1), (1 - weight) * variance)


def _unbiased_filters(covariance: Tensor, white: Tensor, channel: Tensor) -> tuple[Tensor, Tensor]:
    """The rows gᴴ/(gᴴh) for g = (covariance + white·I)⁻¹·h, and each gᴴh."""
    filters = loaded_solve(covariance, white, channel, "The residual covariance", SIGNAL_ADVICE).conj_physical()
    gain = (filters * channel).sum(-2).real.clamp_min(1 / NOISIEST)
    return (filters * gain.reciprocal().unsqueeze(-2)).mT, gain


def first_form_round(
    prior: WhitePrior,
    first: Samples | FirstResidual,
    symbols: Symbols,
    noise: Tensor,
    levels: Tensor,
    mlps: Sequence[nn.Module],
) -> tuple[Symbols, Tensor, FirstResidual]:
    """Better symbols and their noise variance. Two MLPs set its weights, before and after equalising."""
    features = torch.cat([prior.context, level(torch.stack([noise, symbol_power(symbols)], -1))], -1)
    temper, trust, blend, loading = bounded(mlps[0](features))
    weight = prior.mean(blend).sigmoid()

    decisions, variance = soft_decisions(symbols, noise * temper.exp(), levels)
    decisions = scaled(decisions, prior.heard.unsqueeze(-1))
    first = first if isinstance(first, FirstResidual) else FirstResidual.of(first, prior.channel, decisions)
    residual = Residual(first, decisions)
    change, error = _updated_channel(prior, residual, variance, trust.exp())
    residual.change_channel(change)
    covariance = _blended_covariance(prior, residual, variance, weight)
    white = (prior.white + error.sum(-1, keepdim=True)) * (1 - weight) * prior.mean(loading).exp()
    filters, gain = _unbiased_filters(covariance, white + first.rounding(covariance), residual.channel)
    update = residual.filtered(filters)

    # Each decision shaped the channel and the covariance that now judge it. The MLP takes that echo out.
    expected = torch.maximum(gain.reciprocal() - variance, 0.1 / gain)
    seen = [level(variance), level(gain), (symbol_power(update) * gain).clamp(0, 5), level(expected / noise)]
    echo, stretch, damping, scale = bounded(mlps[1](torch.cat([features, torch.stack(seen, -1)], -1)).unsqueeze(-2))
    fresh = (as_real(decisions) * (1 + echo / 4 - damping)).addcmul(as_real(update), stretch.exp())
    fresh = as_complex(fresh.addcmul(as_real(symbols), damping))
    return fresh, (expected * scale.squeeze(-1).exp()).clamp(1e-12, NOISIEST), first


def first_form(
    signal: Samples,
    estimate: ChannelEstimate,
    tau: Power,
    symbols: Symbols,
    noise: Tensor,
    heard: Tensor,
    levels: Tensor,
    rounds: Iterable[Sequence[nn.Module]],
) -> tuple[Symbols, Tensor]:
    require_iid(estimate.network, "A receiver that was stored in format 1", "a newly trained LearnedReceiver")
    first: Samples | FirstResidual
    first, prior = white_prior(signal, estimate, tau, noise, heard)
    for mlps in rounds:
        symbols, noise, first = first_form_round(prior, first, symbols, noise, levels, mlps)
    return symbols, noise
