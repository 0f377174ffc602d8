"""A receiver that learns to use its own soft decisions as pilots."""

import math
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import add_to_diagonal, cholesky, diagonal, outer_products
from mmimo_torch.base.mlp import mlp
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power, Samples, Symbols
from mmimo_torch.base.storage import load_versioned, save_versioned
from mmimo_torch.base.tensors import as_matrix, safe_sqrt, scaled, squared, sum_of_others
from mmimo_torch.link.combiners.mmse import MultiCellMMSE
from mmimo_torch.link.equalizer import Equalizer
from mmimo_torch.link.estimate import ChannelEstimate
from mmimo_torch.link.modulation import axis_labels, axis_scores, check_bits_per_symbol
from mmimo_torch.link.silence import marked
from mmimo_torch.network.network import require_iid

_ADVICE = "Check the units of the payload signal and of the powers."
_NOISIEST = 1e6


class LearnedReceiver(nn.Module):
    """An unfolded data-aided receiver for i.i.d. fading, used like an `Equalizer`.

    It starts from M-MMSE. Each round turns the symbols into soft decisions, estimates the served channels again with
    those as pilots, blends the covariance of the residual with the model's, and equalises again.

    Untrained, it does this with fixed weights. Two small MLPs in each round learn what was fixed: how far to trust the
    decisions and the measured covariance, how much of a decision's echo to take out of its own next estimate, and the
    noise variance. `mmimo learned-receiver` trains one, and `LearnedReceiver.load` opens it.

    Args:
        bits_per_symbol: 2, 4, 6 or 8.
        num_rounds: after the first M-MMSE pass.
        width: of the hidden layers.
        seed: of the initial weights.
    """

    def __init__(self, bits_per_symbol: int = 4, *, num_rounds: int = 4, width: int = 32, seed: int = 0) -> None:
        super().__init__()
        self.bits_per_symbol = check_bits_per_symbol(bits_per_symbol)
        self.width = checks.check_count("width", width, 4096)
        rounds = range(checks.check_count("num_rounds", num_rounds, 64))
        self.first = Equalizer(MultiCellMMSE())
        self.before = nn.ModuleList(mlp((6, width, width, 4), seed, "before", n) for n in rounds)
        self.after = nn.ModuleList(mlp((10, width, width, 4), seed, "after", n) for n in rounds)

    @guarded
    def forward(
        self, payload_signal: Samples, estimate: ChannelEstimate, payload_power: Power
    ) -> tuple[Symbols, Tensor]:
        """Takes samples [..., J, M, T]. Returns symbols [..., J, K, T] and their noise variance [..., J, K]."""
        symbols, noise = self.first(payload_signal, estimate, payload_power)
        net = estimate.network
        require_iid(net, "LearnedReceiver", "Equalizer(MultiCellMMSE())")
        if (weight := next(self.parameters())).dtype != net.dtype or weight.device != net.device:
            raise TypeError(f"The receiver is {weight.dtype} on {weight.device}; move it to the network's with .to().")

        heard = noise.isfinite()
        noise = noise.clamp_max(_NOISIEST)
        model = _model(payload_signal, estimate, payload_power, noise, heard)
        for before, after in zip(self.before, self.after, strict=True):
            symbols, noise, model = self._round(model, symbols, noise, before, after)
        return scaled(symbols, heard.unsqueeze(-1)), marked(noise.masked_fill(heard.logical_not(), math.inf))

    def _soft_decisions(self, symbols: Symbols, noise: Tensor) -> tuple[Symbols, Tensor]:
        """The posterior mean of each symbol, and its variance averaged over the block."""
        levels, _ = axis_labels(self.bits_per_symbol, symbols)
        chances = axis_scores(symbols, noise.unsqueeze(-1), levels).softmax(0)
        mean, square = torch.tensordot(torch.stack([levels, levels.square()]), chances, dims=1)
        return torch.view_as_complex(mean), 2 * (square - mean.square()).flatten(-2).mean(-1).clamp_min(0)

    def _round(
        self, model: "_Model", symbols: Symbols, noise: Tensor, before: nn.Module, after: nn.Module
    ) -> tuple[Symbols, Tensor, "_Model"]:
        size, length = model.residual.shape[-2:]
        features = torch.cat(
            [model.context, _level(noise).unsqueeze(-1), _level(_mean_power(symbols)).unsqueeze(-1)], -1
        )
        temper, trust, blend, loading = (3 * torch.tanh(before(features) / 3)).unbind(-1)
        share = model.heard.to(noise.dtype) / model.heard.sum(-1, keepdim=True).clamp_min(1)
        decisions, doubt = self._soft_decisions(symbols, noise * temper.exp())
        decisions = scaled(decisions, model.heard.unsqueeze(-1))
        model = model.about(decisions)

        # LMMSE of the estimation error, with everything else in the signal as white noise of its mean power.
        disturbance = diagonal(model.foreign).real.mean(-1, keepdim=True) + model.white
        disturbance = disturbance + (doubt * squared(model.prior).mean(-2)).sum(-1, keepdim=True)
        first = model.decisions
        moves = torch.cat([decisions - first, decisions], dim=-2)
        products, users = moves @ moves.mH, first.shape[-2]
        gram = products[..., users:, users:] + torch.diag_embed(
            disturbance * trust.exp() / (model.error + 1e-9 * disturbance)
        )
        spread = torch.cholesky_inverse(cholesky(gram, "The Gram matrix of the decisions", _ADVICE))
        seen = (decisions.conj() @ model.residual.mT).mT
        correction = (seen - model.prior @ products[..., :users, users:]) @ spread
        channel = model.prior + correction

        # The residual is the first one less weights·moves, so its covariance needs no other pass over the samples.
        weights = torch.cat([model.prior.expand_as(correction), correction], dim=-1)
        half = weights @ products / 2 - torch.cat([seen - model.seen, seen], dim=-1)
        weight = as_matrix(torch.sigmoid((blend * share).sum(-1)))
        left = disturbance * diagonal(spread).real
        doubted = ((1 - weight) / 2 * doubt.unsqueeze(-2)) * channel
        half = weight / length * half + torch.cat([doubted, doubted], dim=-1)
        blended = torch.view_as_real(model.foreign).lerp(torch.view_as_real(model.covariance), weight.unsqueeze(-1))
        covariance = (torch.cat([half, weights], -1) @ torch.cat([weights, half], -1).mH) + torch.view_as_complex(
            blended
        )
        white = (
            (model.white + left.sum(-1, keepdim=True))
            * (1 - weight.squeeze(-1))
            * (loading * share).sum(-1, keepdim=True).exp()
        )
        white = white + size * torch.finfo(white.dtype).eps * (
            diagonal(covariance) + diagonal(model.covariance)
        ).detach().real.amax(-1, keepdim=True)
        filters = torch.cholesky_solve(
            channel, cholesky(add_to_diagonal(covariance, white), "The residual covariance", _ADVICE)
        )
        gain = (filters.conj() * channel).sum(-2).real.clamp_min(1 / _NOISIEST)
        filters = (filters / gain.unsqueeze(-2)).mH
        update = filters @ model.residual - (filters @ weights) @ moves

        # Each decision shaped the channel and the covariance that now judge it. The MLP takes that echo out.
        measured = _mean_power(update)
        variance = torch.maximum(gain.reciprocal() - doubt, 0.1 / gain)
        extra = torch.stack([_level(doubt), _level(gain), (measured * gain).clamp(0, 5), _level(variance / noise)], -1)
        echo, stretch, damping, scale = (
            (3 * torch.tanh(after(torch.cat([features, extra], -1)) / 3)).unsqueeze(-2).unbind(-1)
        )
        fresh = scaled(decisions, 1 + echo / 4 - damping) + scaled(update, stretch.exp()) + scaled(symbols, damping)
        return fresh, (variance * scale.squeeze(-1).exp()).clamp(1e-12, _NOISIEST), model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights to a file that loads with `weights_only=True`."""
        settings = {"bits_per_symbol": self.bits_per_symbol, "num_rounds": len(self.before), "width": self.width}
        save_versioned(path, "learned receiver", {"settings": settings, "weights": self.state_dict()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LearnedReceiver":
        """A saved receiver, on the CPU."""
        content = load_versioned(path, "learned receiver")
        receiver = cls(**content["settings"])
        receiver.load_state_dict(content["weights"], assign=True)
        return receiver


class _Model(NamedTuple):
    """What stays the same through the rounds."""

    residual: Samples  # the samples, less the first decisions through the prior
    prior: Tensor  # √τ·ĥ of the served users, [..., M, K]
    error: Tensor  # τ·c of the served users, [..., K]
    foreign: Tensor  # Σ τ·ĥĥᴴ of the other cells, [..., M, M]
    white: Tensor  # noise and the other cells' estimation errors, [..., 1]
    heard: Tensor  # [..., K]
    context: Tensor  # features, [..., K, 4]
    decisions: Any = None  # the first ones
    seen: Any = None  # residual·decisionsᴴ
    covariance: Any = None  # of the residual

    def about(self, decisions: Symbols) -> "_Model":
        """The first decisions are taken out of the samples, or the later covariances would cancel at high SNR."""
        if self.decisions is not None:
            return self
        residual = self.residual - self.prior @ decisions
        seen, covariance = (decisions.conj() @ residual.mT).mT, outer_products(residual) / residual.shape[-1]
        return self._replace(residual=residual, decisions=decisions, seen=seen, covariance=covariance)


def _model(signal: Samples, estimate: ChannelEstimate, payload_power: Power, noise: Tensor, heard: Tensor) -> _Model:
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
    return _Model(received, prior, error, estimate.outer_sum(power * ~own), white, heard, context)


def _mean_power(symbols: Symbols) -> Tensor:
    return 2 * torch.view_as_real(symbols.resolve_conj()).flatten(-2).square().mean(-1)


def _level(power: Tensor) -> Tensor:
    return power.clamp(1e-6, 1e6).log() / 3
