"""The classical data-aided receiver, which is also a model for one of your own."""

import math

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import cholesky, inverse_from_factor
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power, Samples, Symbols
from mmimo_torch.base.tensors import safe_sqrt, squared
from mmimo_torch.link.estimation import ChannelEstimate, posterior_of
from mmimo_torch.link.modulation import axis_labels, check_bits_per_symbol
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.receivers.silence import ordinary
from mmimo_torch.link.receivers.soft import NOISIEST, SIGNAL_ADVICE, linear_where_faint, soft_symbols
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_moving, require_cells

_TEMPER = 0.95  # Decisions a little bolder than their noise converge in fewer rounds.
_MODEL_SYMBOLS = 150  # The model's covariance counts as much as this many symbols of the residual.
_MOST_FUNCTIONS = 5  # of time, for each user. The fading in any further ones counts as noise.


class DataAidedReceiver(nn.Module):
    """A receiver that uses its own soft decisions as pilots, by expectation maximisation. Use it like an `Equalizer`.

    At a base station Y = H·Z + CN(0, Q). H holds the channels of the cell's own users, and Z their symbols. The pilots'
    estimate is the prior of H. It starts from M-MMSE, and in each round it

    1. takes soft symbols and their variances,
    2. updates H by LMMSE,
    3. blends the covariance of the residual with the model's, to get Q, and
    4. cancels the soft symbols, filters what is left by MMSE, and removes the bias, and
    5. measures the noise of the new symbols.

    Each symbol is left out of the H and the Q that filter it, since its own decision would confirm itself.

    It tracks moving users: each has a column of H for each function of `Network.time_basis`, and a noise for each
    symbol. A user who is too faint to decide on keeps the symbols of M-MMSE.

    Args:
        bits_per_symbol: 2, 4, 6 or 8.
        num_rounds: after the first M-MMSE pass.
        learn: make the four constants of each round weights, for `LinkTraining`.

    Attributes:
        constants: [rounds, 4], the logarithms of factors on the noise of the decisions, the noise of step 2, the
            weight of the model's covariance, and the noise that the round reports. They start at 0.
    """

    constants: Tensor

    def __init__(self, bits_per_symbol: int = 4, num_rounds: int = 12, learn: bool = False) -> None:
        super().__init__()
        self.bits_per_symbol, self.first = check_bits_per_symbol(bits_per_symbol), Equalizer("m-mmse")
        zeros = torch.zeros(checks.check_count("num_rounds", num_rounds, 1000), 4)
        if learn:
            self.constants = nn.Parameter(zeros)
        else:
            self.register_buffer("constants", zeros, persistent=False)

    @guarded
    def forward(
        self, payload_signal: Samples, estimate: ChannelEstimate, payload_power: Power
    ) -> tuple[Symbols, Tensor]:
        """Takes samples [..., J, M, T].

        Returns symbols [..., J, K, T] and their noise variance, as `Equalizer` does.
        """
        linear, linear_noise = self.first(payload_signal, estimate, payload_power)
        net, length = estimate.network, payload_signal.shape[-1]
        require_cells(net, "DataAidedReceiver", "an Equalizer")
        tau = payload_power * net.active.to(net.dtype) / net.noise_power  # From here on the noise has power 1.
        F, H0, spread, Q0 = _prior(posterior_of(estimate), tau, length)
        Y, moving = payload_signal / math.sqrt(net.noise_power), is_moving(net)
        first_noise = (ordinary(linear_noise) if moving else ordinary(linear_noise).unsqueeze(-1)).clamp_max(NOISIEST)
        symbols, noise, levels = linear, first_noise, axis_labels(self.bits_per_symbol, Y)[0]
        level = Q0.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True)  # Of the interference and the noise
        prior = spread.unsqueeze(-1) * spread.unsqueeze(-2)

        for temper, trust, weight, report in self.constants.to(net.device, net.dtype).exp():
            x, v = soft_symbols(symbols, _TEMPER * temper * noise, levels)
            Z = (F * x.unsqueeze(-2)).flatten(-3, -2)
            V = _block_diagonal((F * v.unsqueeze(-2)) @ F.mT).to(Z.dtype)  # The covariance of Z, summed over time

            moment = Z @ Z.mH + V
            gain = prior * _inverse(prior * moment, trust * level)
            H = H0 + (Y @ Z.mH - H0 @ moment) @ gain

            E, count = Y - H @ Z, length + _MODEL_SYMBOLS * weight
            inverse = _inverse((E @ E.mH + H @ V @ H.mH + _MODEL_SYMBOLS * weight * Q0) / count, 1e-7 * level)
            E = E / (_left_out(E, inverse / count) * _left_out(Z, gain))

            update, strength = _filtered(E, H, inverse, F, v, moving)
            v = v if moving else v.mean(-1, keepdim=True)
            symbols, noise = x + update / strength, (strength.reciprocal() - v).clamp(1e-9, NOISIEST)
            noise = report * _measured(symbols, noise, levels)

        # Decisions on a weak user look surer than they are, so it cannot gain much on the linear receiver.
        least = first_noise.amin(-1, keepdim=True)
        noise = noise.maximum(least * (least / 0.7).clamp_max(1).square())
        snr = (tau * net.serving_gains).index_select(-2, _cells(estimate))
        return linear_where_faint((symbols, noise if moving else noise.squeeze(-1)), (linear, linear_noise), snr)

    def _entries_when_moving(self, net: Network) -> int:
        """Of one base station and block: each symbol has a Gram matrix of the users, for each function of time."""
        return net.users_per_cell**2 * (net.coherence_symbols + 2 * _MOST_FUNCTIONS**2) * (_MOST_FUNCTIONS + 1) // 4


def _left_out(columns: Tensor, inverse: Tensor) -> Tensor:
    """1 − cᴴ·A⁻¹·c [..., 1, T]. A fit through A shrinks the residual of each column c by this factor."""
    return (1 - (columns.conj() * (inverse @ columns)).real.sum(-2, keepdim=True)).clamp_min(0.05)


def _filtered(E: Tensor, H: Tensor, inverse: Tensor, F: Tensor, v: Tensor, moving: bool) -> tuple[Tensor, Tensor]:
    """hᴴ·W·e and hᴴ·W·h for each user's channel h at each symbol, with W = (Q + H·diag(v)·Hᴴ)⁻¹.

    By the inversion lemma that takes only the Gram matrix G = Hᴴ·Q⁻¹·H, which is constant for users at rest.
    """
    users, white = F.shape[-3:-1], inverse @ H
    matched = (F * (white.mH @ E).unflatten(-2, users)).sum(-2)
    times, v = (F.to(H.dtype), v) if moving else (F.narrow(-1, 0, 1).to(H.dtype), v.mean(-1, keepdim=True))
    G = torch.einsum(
        "...kqt,...kqlr,...lrt->...tkl", times, (H.mH @ white).unflatten(-1, users).unflatten(-3, users), times
    )
    root = (v + 1e-9).sqrt().mT
    spread = root.unsqueeze(-1) * root.unsqueeze(-2)
    passed = torch.eye(users[0], device=v.device) - G @ (spread * _inverse(spread * G, torch.ones_like(root)))
    update = (passed @ matched.mT.unsqueeze(-1)).squeeze(-1).mT if moving else passed.squeeze(-3) @ matched
    return update, (passed * G.mT).sum(-1).real.mT.clamp_min(1 / NOISIEST)


def _measured(symbols: Symbols, noise: Tensor, levels: Tensor) -> Tensor:
    """The noise, times the factor for each user that best explains its symbols."""
    for _ in range(3):
        x, v = soft_symbols(symbols, noise, levels)
        noise = (noise * ((squared(symbols - x) + v) / noise).mean(-1, keepdim=True)).clamp(1e-9, NOISIEST)
    return noise


def _prior(estimate: ChannelEstimate, tau: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The model of a block, with the powers inside the channels.

    Returns the own users' functions of time F [..., J, K, n, T], the mean [..., J, M, K·n] and the standard deviation
    [..., J, K·n] of their channels, and the covariance Q₀ of the other cells and the noise.
    """
    net, cells = estimate.network, _cells(estimate)
    power = tau.index_select(-2, cells)

    def own_error(one: ChannelEstimate) -> Tensor:
        return (one.error_variance * one.serves).sum(-2)

    F = net.time_basis(length).index_select(-4, cells)[..., :_MOST_FUNCTIONS, :]
    means, variances = [estimate.served_channels], [own_error(estimate)]
    if is_moving(net):
        unseen, others = estimate.predicted(math.inf), F.shape[-2] - 1
        # The mean does not age. It is one more term, without any variance.
        F = torch.cat([F, 1 - F[..., :1, :]], -2)
        means += [torch.zeros_like(means[0])] * others + [unseen.served_channels]
        variances += [own_error(unseen)] * others + [torch.zeros_like(variances[0])]
    mean = torch.stack(torch.broadcast_tensors(*means), -1) * safe_sqrt(power).unsqueeze(-2).unsqueeze(-1)
    spread = safe_sqrt(torch.stack(torch.broadcast_tensors(*variances), -1) * power.unsqueeze(-1))
    middle, foreign = estimate.predicted((length + 1) / 2), tau.unsqueeze(-3) * estimate.serves.logical_not()
    identity = torch.eye(net.num_antennas, device=net.device)
    return F, mean.flatten(-2), spread.flatten(-2), middle.outer_sum(foreign) + middle.error_sum(foreign) + identity


def _cells(estimate: ChannelEstimate) -> Tensor:
    return torch.tensor(estimate.stations, device="cpu").to(estimate.network.device)


def _block_diagonal(blocks: Tensor) -> Tensor:
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)


def _inverse(matrix: Tensor, loading: Tensor) -> Tensor:
    """(A + loading·I)⁻¹ for a Hermitian A, in float64."""
    loaded = matrix.to(torch.complex128) + torch.diag_embed(
        loading.double().expand(*loading.shape[:-1], matrix.shape[-1])
    )
    return inverse_from_factor(cholesky(loaded, "The covariance of the payload", SIGNAL_ADVICE)).to(matrix.dtype)
