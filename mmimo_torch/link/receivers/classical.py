"""The classical data-aided receiver, which is also a model for one of your own."""

import math

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import block_diagonal, cholesky, diagonal, inverse_from_factor
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import columns, mix, unit_columns
from mmimo_torch.base.shapes import Power, Samples, Symbols
from mmimo_torch.base.tensors import safe_sqrt, take
from mmimo_torch.link.estimation import ChannelEstimate, posterior_of
from mmimo_torch.link.modulation import axis_labels, check_bits_per_symbol
from mmimo_torch.link.receivers.doubt import chance_of_another, overlap, where_better, with_doubt
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.receivers.faint import linear_where_faint
from mmimo_torch.link.receivers.silence import ordinary
from mmimo_torch.link.receivers.soft import NOISIEST, SIGNAL_ADVICE, soft_symbols
from mmimo_torch.link.receivers.steps import left_out, measured_noise, model_covariance
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, is_moving

_TEMPER = 0.95  # Decisions a little bolder than their noise converge in fewer rounds.
_MODEL_SYMBOLS = 150  # The model's covariance counts as much as this many symbols of the residual.
_MEASUREMENTS = 3  # Steps that measure the noise in each round. The next round goes on from them.
_EXPECTED_SYMBOLS = 10  # The noise that the model expects counts as much as this many measured symbols.
_LEAST_LEFT = 0.05  # of a residual, so that leaving a symbol out scales it by 20 at most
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
    symbol. A user keeps the symbols of M-MMSE if it is too faint to decide on, or if its decisions may
    have locked onto another user of its pilot.

    In a cell-free network it is centralised. Every base station takes steps 2 and 3 for all users, from the same soft
    symbols. Step 4 pools the antennas of the base stations that serve the user, as M-MMSE does.

    Args:
        bits_per_symbol: 2, 4, 6 or 8.
        num_rounds: after the first M-MMSE pass.
        learn: make the four constants of each round weights, for `LinkTraining`.
        num_interferers: each base station also decodes and cancels this many users of other cells, those whom it hears
            best. They must send the same modulation. Without cells every user is decoded anyway.

    Attributes:
        constants: [rounds, 4], the logarithms of factors on the noise of the decisions, the noise of step 2, the
            weight of the model's covariance, and the noise that the round reports. They start at 0.
    """

    constants: Tensor
    num_interferers = 0

    def __init__(
        self, bits_per_symbol: int = 4, num_rounds: int = 12, learn: bool = False, *, num_interferers: int = 0
    ) -> None:
        super().__init__()
        self.num_interferers = checks.check_count("num_interferers", num_interferers, 4096, least=0)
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
        tau = payload_power * net.active.to(net.dtype) / net.noise_power  # From here on the noise has power 1.
        known, links = posterior_of(estimate), estimate._links
        F, H0, spread, Q0 = _prior(known, decoded := _decoded(links, tau, self.num_interferers), tau, length)
        Y, moving = payload_signal / math.sqrt(net.noise_power), is_moving(net)
        first_noise = (ordinary(linear_noise) if moving else ordinary(linear_noise).unsqueeze(-1)).clamp_max(NOISIEST)
        symbols, noise, levels = linear, first_noise, axis_labels(self.bits_per_symbol, Y)[0]
        level = Q0.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True)  # Of the interference and the noise
        prior, own = spread.unsqueeze(-1) * spread.unsqueeze(-2), net.users_per_cell
        if F.shape[-3] > own:  # The interferers start from M-MMSE too, which is step 4 with nothing decided.
            inverse = _inverse(Q0, spread.square().sum(-1, keepdim=True))
            update, strength = _filtered(Y, H0, inverse, F, torch.ones_like(F.select(-2, 0)), moving, estimate)
            others = update / strength, (strength.reciprocal() - 1).clamp(1e-9, NOISIEST)
            symbols, noise = (
                torch.cat([x, y.expand(*x.shape[:-2], -1, -1).narrow(-2, own, F.shape[-3] - own)], -2)
                for x, y in zip((symbols, noise.expand(*symbols.shape[:-1], -1)), others, strict=True)
            )

        for temper, trust, weight, report in self.constants.to(net.device, net.dtype).exp():
            x, v = soft_symbols(symbols, _TEMPER * temper * noise, levels)
            Z = (F * x.unsqueeze(-2)).flatten(-3, -2)
            V = block_diagonal((F * v.unsqueeze(-2)) @ F.mT).to(Z.dtype)  # The covariance of Z, summed over time

            moment = Z @ Z.mH + V
            gain = prior * _inverse(prior * moment, trust * level)
            H = H0 + (Y @ Z.mH - H0 @ moment) @ gain

            E, count = Y - H @ Z, length + _MODEL_SYMBOLS * weight
            inverse = _inverse((E @ E.mH + H @ V @ H.mH + _MODEL_SYMBOLS * weight * Q0) / count, 1e-7 * level)
            E = E / (left_out(E, inverse @ E / count, _LEAST_LEFT) * left_out(Z, gain @ Z, _LEAST_LEFT))

            update, strength = _filtered(E, H, inverse, F, v, moving, estimate)
            v = v if moving else v.mean(-1, keepdim=True)
            symbols, noise = x + update / strength, (strength.reciprocal() - v).clamp(1e-9, NOISIEST)
            expected = noise
            for _ in range(_MEASUREMENTS):
                noise = measured_noise(symbols, noise, levels, 1e-9)
            noise = report * noise

        noise = torch.lerp(noise, report * expected, _EXPECTED_SYMBOLS / (_EXPECTED_SYMBOLS + length))

        # The channels at the pilots as the payload alone shows them, beside what the pilots say of every user.
        first = torch.arange(own, device=net.device) * F.shape[-2]
        unsure = level / take(diagonal(moment).real, first).clamp_min(1e-9)
        seen = columns(H0, first) + columns(H - H0, first) * (
            1 + unsure / take(spread, first).square().clamp_min(1e-9)
        ).unsqueeze(-2)
        power = tau.flatten(-2).unsqueeze(-2)
        h = known.channels.flatten(-3, -2).mT * safe_sqrt(power).unsqueeze(-2)
        chance = chance_of_another(links, h, known.error_variance.flatten(-2) * power, seen, unsure)
        noise = with_doubt(
            noise.narrow(-2, 0, own),
            chance.unsqueeze(-1),
            overlap(links, h, decoded).unsqueeze(-1),
            self.bits_per_symbol,
        )
        symbols, noise = where_better((symbols.narrow(-2, 0, own), noise), (linear, first_noise))
        snr = links.of_served(tau * net.serving_gains)
        return linear_where_faint((symbols, noise if moving else noise.squeeze(-1)), (linear, linear_noise), snr)

    def _entries(self, net: Network) -> int:
        """Of one base station and block. If the users move, each symbol has a Gram matrix for each function of time."""
        moving = (net.coherence_symbols + 2 * _MOST_FUNCTIONS**2) * (_MOST_FUNCTIONS + 1) // 4 if is_moving(net) else 0
        if not is_cell_free(net):
            return (net.users_per_cell + self.num_interferers) ** 2 * moving
        views = 1 + net.users_per_cell // net.num_stations
        return net.users_per_cell * (net.coherence_symbols + net.users_per_cell * views * (2 + moving))


def _filtered(
    E: Tensor, H: Tensor, inverse: Tensor, F: Tensor, v: Tensor, moving: bool, estimate: ChannelEstimate
) -> tuple[Tensor, Tensor]:
    """hᴴ·W·e and hᴴ·W·h for each user's channel h at each symbol, with W = (Q + H·diag(v)·Hᴴ)⁻¹.

    By the inversion lemma that takes only the Gram matrix G = Hᴴ·Q⁻¹·H, which is constant for users at rest.
    """
    users, white = F.shape[-3:-1], inverse @ H
    gram, matched = H.mH @ white, white.mH @ E
    if pooled := is_cell_free(estimate.network):  # In the place of the base stations, each user's cluster
        clusters = estimate.serves.squeeze(-2).mT.to(v.dtype)
        gram, matched = mix(clusters, gram), mix(clusters, matched)
    matched = (F * matched.unflatten(-2, users)).sum(-2)
    times, v = (F.to(H.dtype), v) if moving else (F.narrow(-1, 0, 1).to(H.dtype), v.mean(-1, keepdim=True))
    G = torch.einsum("...kqt,...kqlr,...lrt->...tkl", times, gram.unflatten(-1, users).unflatten(-3, users), times)
    root = (v + 1e-9).sqrt().mT
    spread = root.unsqueeze(-1) * root.unsqueeze(-2)
    passed = torch.eye(users[0], dtype=v.dtype, device=v.device) - G @ (
        spread * _inverse(spread * G, torch.ones_like(root))
    )
    update = (passed @ matched.mT.unsqueeze(-1)).squeeze(-1).mT if moving else passed.squeeze(-3) @ matched
    strength = (passed * G.mT).sum(-1).real.mT.clamp_min(1 / NOISIEST)
    if pooled:
        update, strength = (x.diagonal(dim1=-3, dim2=-2).mT.unsqueeze(-3) for x in (update, strength))
    return update, strength


def _decoded(links: Links, tau: Tensor, num_interferers: int) -> Tensor:
    """The numbers [..., J, K] of a base station's own users, and then of the strongest others that there are."""
    if not (count := min(num_interferers, links.gains.shape[-1] - links.served.shape[-1])):
        return links.served
    received = links.snr(tau).detach().masked_fill(links.serves(), -1)
    strongest = received.sort(dim=-1, descending=True, stable=True).indices.narrow(-1, 0, count)
    return torch.cat([links.served.expand(*strongest.shape[:-1], -1), strongest], -1)


def _prior(estimate: ChannelEstimate, users: Tensor, tau: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The model of a block for the K users that are decoded, with the powers inside the channels.

    Returns their functions of time F [..., J, K, n, T], the mean [..., J, M, K·n] and the standard deviation
    [..., J, K·n] of their channels, and the covariance Q₀ of all other users and the noise.
    """
    net, basis = estimate.network, estimate.network.time_basis(length)[..., :_MOST_FUNCTIONS, :]
    power = take(tau.flatten(-2).unsqueeze(-2), users)
    F = columns(basis.flatten(-4, -3).flatten(-2).mT.unsqueeze(-3), users).mT.unflatten(-1, basis.shape[-2:])

    def own(one: ChannelEstimate) -> tuple[Tensor, Tensor]:
        return columns(one.channels.flatten(-3, -2).mT, users), take(one.error_variance.flatten(-2), users)

    terms = [own(estimate)]
    if is_moving(net):
        (direct, unseen), others = own(estimate.predicted(math.inf)), F.shape[-2] - 1
        # The mean does not age. It is one more term, without any variance.
        F = torch.cat([F, 1 - F[..., :1, :]], -2)
        terms += [(torch.zeros_like(direct), unseen)] * others + [(direct, torch.zeros_like(unseen))]
    means, variances = (torch.stack(torch.broadcast_tensors(*parts), -1) for parts in zip(*terms, strict=True))
    mean, spread = means * safe_sqrt(power).unsqueeze(-2).unsqueeze(-1), safe_sqrt(variances * power.unsqueeze(-1))
    decoded = unit_columns(users, net.gains.shape[-2:].numel()).any(-1).unflatten(-1, net.gains.shape[-2:])
    Q0 = model_covariance(estimate.predicted((length + 1) / 2), tau, decoded)
    return F, mean.flatten(-2), spread.flatten(-2), Q0


def _inverse(matrix: Tensor, loading: Tensor) -> Tensor:
    """(A + loading·I)⁻¹ for a Hermitian A, in float64."""
    loaded = matrix.to(torch.complex128) + torch.diag_embed(
        loading.double().expand(*loading.shape[:-1], matrix.shape[-1])
    )
    return inverse_from_factor(cholesky(loaded, "The covariance of the payload", SIGNAL_ADVICE)).to(matrix.dtype)
