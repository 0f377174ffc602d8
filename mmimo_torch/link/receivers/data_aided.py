"""One round of a data-aided receiver: soft decisions serve as pilots, and the residual measures the interference."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base.linalg import cholesky, diagonal, inverse_from_factor, loaded_solve
from mmimo_torch.base.products import add_product, outer_products
from mmimo_torch.base.shapes import Power, Samples, Symbols
from mmimo_torch.base.tensors import (
    as_complex,
    as_matrix,
    as_real,
    dense,
    safe_sqrt,
    scaled,
    squared,
    sum_of_others,
    tail,
)
from mmimo_torch.link.estimation.estimate import ChannelEstimate
from mmimo_torch.link.modulation import axis_scores

_ADVICE = "Check the units of the payload signal and of the powers."
NOISIEST = 1e6


class Block(NamedTuple):
    """What stays the same through the rounds of one block."""

    residual: Samples  # the samples, less the first decisions through the prior
    prior: Tensor  # √τ·ĥ of the served users, [..., M, K]
    error: Tensor  # τ·c of the served users, [..., K]
    foreign: Tensor  # Σ τ·ĥĥᴴ of the other cells, [..., M, M]
    white: Tensor  # noise and the other cells' estimation errors, [..., 1]
    heard: Tensor  # [..., K]
    share: Tensor  # 1/K for each of the K users heard
    strength: Tensor  # the mean power of the prior, [..., K]
    disturbance: Tensor  # that of the other cells and the noise, [..., 1]
    context: Tensor  # features, [..., K, 4]
    decisions: Any = None  # the first ones
    seen: Any = None  # residual·decisionsᴴ
    surprise: Any = None  # the residual's covariance, less `foreign`
    measured: Any = None  # the diagonal of that covariance

    def about(self, decisions: Symbols) -> "Block":
        """The first decisions are taken out of the samples, or the later covariances would cancel at high SNR."""
        if self.decisions is not None:
            return self
        decisions = decisions.detach()  # Any constant would do, and the samples then need no gradient.
        residual = add_product(self.residual, self.prior, decisions, alpha=-1)
        covariance = outer_products(residual, 1 / residual.shape[-1]).mT.conj_physical()
        return self._replace(
            residual=residual,
            decisions=decisions,
            seen=_inner(residual, decisions),
            surprise=covariance - self.foreign,
            measured=diagonal(covariance.detach()).real,
        )


def prepared_block(
    signal: Samples, estimate: ChannelEstimate, payload_power: Power, noise: Tensor, heard: Tensor
) -> Block:
    """In units where the white floor of noise and estimation error is 1."""
    net, stations = estimate.network, torch.tensor(estimate.stations, device="cpu")
    cells = torch.arange(net.num_cells, device=net.device)
    own = (cells[stations].unsqueeze(-1) == cells).unsqueeze(-1)  # [J, L, 1]
    power = (payload_power * net.active.to(net.dtype)).unsqueeze(-3) / net.noise_power
    variance = estimate.error_variance
    floor = 1 + (power * variance).sum((-2, -1), keepdim=True)
    power = power / floor
    errors, known = power * variance, power * (net.gains[..., stations, :, :] - variance).clamp_min(0)

    served = (power * own).sum(-2)
    prior = estimate.served_channels * safe_sqrt(served).unsqueeze(-2)
    error, useful = (errors * own).sum(-2), (known * own).sum(-2)
    pilots = net.pilots.flatten(-2).unsqueeze(-2)
    sharing = sum_of_others(known.flatten(-2), pilots, net.num_pilots).reshape(known.shape)
    contamination = (sharing * (own & (variance > 0))).sum(-2)  # A perfect estimate has none.
    context = _level(torch.stack(torch.broadcast_tensors(noise, error, useful, contamination), -1))
    white = floor.squeeze(-1).reciprocal() + (errors * ~own).sum((-2, -1)).unsqueeze(-1)
    received = scaled(signal, floor.rsqrt() / math.sqrt(net.noise_power))
    foreign = estimate.outer_sum(power * ~own)
    share = heard.to(noise.dtype) / heard.sum(-1, keepdim=True).clamp_min(1)
    means = squared(prior).mean(-2), diagonal(foreign).real.mean(-1, keepdim=True) + white
    return Block(received, prior, error, foreign, white, heard, share, *means, context)


def _soft_decisions(symbols: Symbols, noise: Tensor, levels: Tensor) -> tuple[Symbols, Tensor]:
    """The posterior mean of each symbol, and its variance averaged over the block."""
    chances = axis_scores(symbols, noise.unsqueeze(-1), levels).softmax(0)
    mean, square = torch.tensordot(torch.stack([levels, levels.square()]), chances, dims=1)
    return torch.view_as_complex(mean), 2 * (square - mean.square()).flatten(-2).mean(-1).clamp_min(0)


def decision_round(
    model: Block, symbols: Symbols, noise: Tensor, levels: Tensor, before: nn.Module, after: nn.Module
) -> tuple[Symbols, Tensor, Block]:
    """Better symbols and their noise variance. The two MLPs set its weights, before and after equalising."""
    size, length = model.residual.shape[-2:]
    features = torch.cat([model.context, _level(torch.stack([noise, _mean_power(symbols)], -1))], -1)
    temper, trust, blend, loading = (3 * torch.tanh(before(features) / 3)).unbind(-1)
    decisions, doubt = _soft_decisions(symbols, noise * temper.exp(), levels)
    decisions = scaled(decisions, model.heard.unsqueeze(-1))
    model = model.about(decisions)

    # LMMSE of the estimation error, with everything else in the signal as white noise of its mean power.
    disturbance = model.disturbance + (doubt * model.strength).sum(-1, keepdim=True)
    users = decisions.shape[-2]
    moves = torch.cat([decisions - model.decisions, decisions], dim=-2)
    products, seen = moves @ moves.mH, _inner(model.residual, decisions)
    cross, gram = tail(products, users).split(users, dim=-2)
    gram = gram + torch.diag_embed(disturbance * trust.exp() / (model.error + 1e-9 * disturbance))
    spread = inverse_from_factor(cholesky(gram, "The Gram matrix of the decisions", _ADVICE))
    correction = (seen - model.prior @ cross) @ spread
    channel = model.prior + correction

    # The residual is the first one less weights·moves, so its covariance needs no other pass over the samples.
    weights = torch.cat([model.prior.expand_as(correction), correction], dim=-1)
    half = add_product(torch.cat([seen - model.seen, seen], dim=-1), weights, products, beta=-1, alpha=0.5)
    weight = as_matrix(torch.sigmoid((blend * model.share).sum(-1)))
    doubted = ((1 - weight) / 2 * doubt.unsqueeze(-2)) * channel
    half = scaled(half, weight / length) + torch.cat([doubted, doubted], dim=-1)
    blended = torch.addcmul(model.foreign, model.surprise, weight.to(half.dtype))
    covariance = add_product(blended, torch.cat([half, weights], -1), torch.cat([weights, half], -1).mH)

    left = disturbance * diagonal(spread).real
    white = (model.white + left.sum(-1, keepdim=True)) * (1 - weight.squeeze(-1))
    rounding = size * torch.finfo(white.dtype).eps * (diagonal(covariance.detach()).real + model.measured)
    white = white * (loading * model.share).sum(-1, keepdim=True).exp() + rounding.amax(-1, keepdim=True)
    filters = loaded_solve(covariance, white, channel, "The residual covariance", _ADVICE).conj_physical()
    gain = (filters * channel).sum(-2).real.clamp_min(1 / NOISIEST)
    filters = (filters * gain.reciprocal().unsqueeze(-2)).mT
    parts = as_complex(torch.cat([filters.real, filters.imag], dim=-2) @ as_real(model.residual))
    update = add_product(torch.add(*parts.chunk(2, dim=-2), alpha=1j), filters @ weights, moves, alpha=-1)

    # Each decision shaped the channel and the covariance that now judge it. The MLP takes that echo out.
    measured = _mean_power(update)
    variance = torch.maximum(gain.reciprocal() - doubt, 0.1 / gain)
    extra = torch.stack([_level(doubt), _level(gain), (measured * gain).clamp(0, 5), _level(variance / noise)], -1)
    echo, stretch, damping, scale = (
        (3 * torch.tanh(after(torch.cat([features, extra], -1)) / 3)).unsqueeze(-2).unbind(-1)
    )
    fresh = (as_real(decisions) * (1 + echo / 4 - damping)).addcmul(as_real(update), stretch.exp())
    fresh = as_complex(fresh.addcmul(as_real(symbols), damping))
    return fresh, (variance * scale.squeeze(-1).exp()).clamp(1e-12, NOISIEST), model


def _inner(samples: Samples, symbols: Symbols) -> Tensor:
    """samples·symbolsᴴ as a real product, whose backward pass makes no conjugate copy of the samples."""
    turned = as_real(torch.stack([symbols, 1j * symbols], dim=-2).flatten(-3, -2))
    return as_complex(dense((turned @ as_real(samples).mT).mT))


def _mean_power(symbols: Symbols) -> Tensor:
    return torch.linalg.vecdot(parts := as_real(symbols), parts) / symbols.shape[-1]


def _level(power: Tensor) -> Tensor:
    return power.clamp(1e-6, 1e6).log() / 3
