"""MMSE channel estimation: from the received pilots to an estimate ĥ of every channel, with its error covariance C."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import diagonal, solve_with_noise
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import columns, mix, outer_sum
from mmimo_torch.base.shapes import Channel, PerLink, Power, Samples, Vectors, common_shape
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import as_matrix, compactly, group_sum, moved_like, safe_divide, safe_sqrt, times_identity
from mmimo_torch.link.channel import check_channel
from mmimo_torch.link.signals import PilotBook, as_pilot_book
from mmimo_torch.network.links import Links, Stations, check_power
from mmimo_torch.network.mobility import aged_value, aged_variance
from mmimo_torch.network.network import Network, check_network, mapped
from mmimo_torch.network.views import at_instant, is_moving, standing_still


@plain_form
def mmse_estimate(estimator: "PilotEstimator", signal: Samples, links: Links, p: Tensor) -> "ChannelEstimate":
    """The MMSE estimate for any mean h̄ and covariance R, from the signal Y of orthogonal pilots v."""
    net, book = links.net, estimator.pilot_book
    if links.fading.white:
        return _iid_estimate(book, signal, links, p)
    if not book.is_orthogonal(net):
        raise ValueError(
            "MMSE estimation from trained or non-orthogonal pilots holds only for i.i.d. fading, and this network has "
            "correlation. Use a fixed orthogonal book [B, B]."
        )
    R, (Y, v, p, mean) = links.covariance(net.num_pilots * p), _in_float64(book, signal, links, p)
    same_pilot = links.pilots.unsqueeze(-1) == links.pilots.unsqueeze(-2)
    Psi = mix(net.num_pilots * p.mT * same_pilot, R)  # B·Σ p·R, over the users on each user's pilot
    W = solve_with_noise(Psi, net.noise_power, R).mH  # R·(Ψ + σ²I)⁻¹
    h = mean + safe_sqrt(p) * torch.einsum("...umn,...nu->...um", W, Y @ v.mH)  # ĥ = h̄ + √p·W·Y·v*
    C = R - net.num_pilots * p.unsqueeze(-1) * W @ R
    return _narrowed(h, (C + C.mH) / 2, book, signal, links)


def _iid_estimate(book: PilotBook, signal: Samples, links: Links, p: Tensor) -> "ChannelEstimate":
    """The paper's (4) to (6), for R = d·I and any pilot sequences v."""
    (Y, v, p, mean), d = _in_float64(book, signal, links, p), links.scattered.double().unsqueeze(-1)
    w = solve_with_noise((p * d * v).mT @ v.conj(), links.net.noise_power, v.mT).mT  # Ψ⁻¹·v, with Ψ of (5)
    h = mean + safe_sqrt(p) * d * (w.conj() @ Y.mT)  # (4)
    c = d * (1 - p * d * (v.conj() * w).sum(-1, keepdim=True).real).clamp_min(0)  # (6)
    return _narrowed(h, c.squeeze(-1), book, signal, links)


def _in_float64(book: PilotBook, signal: Samples, links: Links, p: Tensor) -> tuple[Tensor, Tensor, Tensor, Any]:
    """Y less its mean [..., J, M, B], the sequences [..., 1, U, B], the powers [..., 1, U, 1], and h̄."""
    v, p = book.sequences(links.net).flatten(-3, -2).unsqueeze(-3).to(torch.complex128), p.double().flatten(-2)
    p, mean = p.unsqueeze(-2).unsqueeze(-1), links.mean()
    if mean is None:
        return signal.to(torch.complex128), v, p, 0.0
    return signal - (safe_sqrt(p) * mean).mT @ v, v, p, mean


def _narrowed(h: Tensor, errors: Tensor, book: PilotBook, signal: Samples, links: Links) -> "ChannelEstimate":
    estimate = ChannelEstimate(links, moved_like(h, links.gains), moved_like(errors, links.gains))
    if book.is_orthogonal(links.net):
        estimate._pilot_signals = partial(book.despread, signal, links.net)
    return estimate


class PilotEstimator(nn.Module):
    """What our estimators share: their pilot book, and the checks of their input."""

    def __init__(self, pilot_book: str | Tensor = "dft") -> None:
        super().__init__()
        self.pilot_book = as_pilot_book(pilot_book)

    @guarded
    def forward(
        self, pilot_signal: Samples, net: Network, pilot_power: Power, *, stations: Stations = None
    ) -> "ChannelEstimate":
        """Takes samples [..., J, M, B] from the base stations listed in `stations`; all L by default."""
        power = check_power("pilot_power", pilot_power, net)
        links = Links(net, stations)
        tail = (links.num_stations, net.num_antennas, net.num_pilots)
        checks.check_tensor("pilot_signal", pilot_signal, tail, net.dtype.to_complex(), net.device)
        checks.broadcast_batch(pilot_signal=pilot_signal.shape[:-3], network_and_power=power.shape[:-2])
        checks.check_finite("pilot_signal", pilot_signal)
        return self._estimate(pilot_signal, links, power)

    def _estimate(self, signal: Samples, links: Links, power: Tensor) -> "ChannelEstimate":
        return mmse_estimate(self, signal, links, power)


class MMSEEstimator(PilotEstimator):
    """Estimates every channel from the received pilots, with the least mean square error.

    ĥ = √p·R·Q_b·Y·v_b*, with Q_b = (B·Σ_{users on b} p·R + σ²I)⁻¹ and R including the gain. Under i.i.d. fading this
    is the paper's (4), and users on one pilot get parallel estimates. There the pilots need not be orthogonal.

    Args:
        pilot_book: as for `PilotSignal`.
    """


class ChannelEstimate:
    """What J base stations know of all channels in a block. Estimators, `from_channels` and `perfect` make one."""

    _is_perfect = False
    _posterior: Callable[[], "ChannelEstimate"] | None = None  # The MMSE estimate, where this is a rougher one
    _pilot_signals: Callable[[], Tensor] | None = None  # Y·V* [..., J, M, B], at any scale

    def __init__(self, links: Links, channels: Tensor, errors: Tensor) -> None:
        """Takes ĥ [..., J, U, M], and real variances [..., J, U] or complex covariances [..., J, U, M, M]."""
        self._links, self._channels, self._given_errors = links, channels, errors

    @classmethod
    @guarded
    def from_channels(
        cls,
        channels: Channel,
        net: Network,
        *,
        error_variance: PerLink | float | None = None,
        error_covariance: Tensor | None = None,
        stations: Stations = None,
    ) -> "ChannelEstimate":
        """Wraps an estimate ĥ [..., J, L, K, M] of your own with its error, differentiably.

        The combiners, `sinr` and `Equalizer` take the error on trust, so judge the result by `EmpiricalSE`. M-ZF takes
        the sum of the estimates on a pilot as that pilot's signal.

        Args:
            channels: ĥ of every link, in the unit of the channel.
            net: the network.
            error_variance: of h − ĥ per antenna: one number, or what broadcasts to [..., J, L, K].
            error_covariance: instead, C [..., J, L, K, M, M].
            stations: the J base stations that listen; all L by default.
        """
        check_network(net)
        links = Links(net, stations)
        check_channel(channels, net, links.num_stations, "channels")
        if (error_variance is None) == (error_covariance is None):
            raise ValueError("Give the estimation error once: as error_variance or as error_covariance.")
        if error_covariance is not None:
            square = (net.num_antennas,) * 2
            checks.check_tensor("error_covariance", error_covariance, square, channels.dtype, net.device)
            checks.check_finite("error_covariance", error_covariance)
            error_variance = diagonal(error_covariance).real.mean(-1)
            skew = (error_covariance - error_covariance.mH).detach().abs().amax((-2, -1))
            if not checks.holds(skew <= 1e-3 * error_variance.abs() + 1e-5 * links.gains.amax()):
                raise ValueError("Each error covariance must be Hermitian. Check the order of the axes.")
        elif not isinstance(error_variance, Tensor):
            error_variance = net.gains.new_full((), checks.check_number("error_variance", error_variance))
        checks.check_tensor("error_variance", error_variance, (), net.dtype, net.device)
        checks.check_non_negative("The error variance", error_variance)
        checks.broadcast_batch(channels=channels.shape[:-1], error=error_variance.shape)
        per_link = common_shape(error_variance.shape, channels.shape[-4:-1])
        if error_covariance is None:
            return cls(links, channels.flatten(-3, -2), error_variance.expand(per_link).flatten(-2))
        return cls(links, channels.flatten(-3, -2), error_covariance.expand(*per_link, -1, -1).flatten(-4, -3))

    @classmethod
    @guarded
    def perfect(cls, channel: Channel, net: Network, *, stations: Stations = None) -> "ChannelEstimate":
        """Takes a channel [..., J, L, K, M] as known without error. For an estimate, use `from_channels`."""
        check_network(net)
        links = Links(net, stations)
        check_channel(channel, net, links.num_stations)
        linked = channel.flatten(-3, -2) * (links.gains > 0).unsqueeze(-1)
        estimate = cls(links, linked, torch.zeros_like(links.gains))
        estimate._is_perfect = True
        return estimate

    @property
    def network(self) -> Network:
        return self._links.net

    @property
    def stations(self) -> tuple[int, ...]:
        """The J base stations that listen."""
        return self._links.numbers

    @property
    def serves(self) -> Tensor:
        """[..., J, L, K]: True where a base station serves a user."""
        return self._links.serves().unflatten(-1, self._users)

    @property
    def channels(self) -> Channel:
        """ĥ_jlk for every link, [..., J, L, K, M]."""
        return self._channels.unflatten(-2, self._users)

    @property
    @guarded
    def served_channels(self) -> Vectors:
        """ĥ_jjk, [..., J, M, K]. Without cells it is 0 where a base station does not serve the user."""
        return self._links.service.masked(columns(self.channels.flatten(-3, -2).mT, self._links.served))

    @property
    def error_variance(self) -> PerLink:
        """The variance of h − ĥ per antenna, [..., J, L, K]."""
        errors = self._given_errors
        return (diagonal(errors).real.mean(-1) if errors.is_complex() else errors).unflatten(-1, self._users)

    @property
    @guarded
    def error_covariance(self) -> Tensor:
        """C_jlk, [..., J, L, K, M, M]."""
        size = self.network.num_antennas
        if self._has_white_errors:
            checks.check_size("The error covariance", (*self.error_variance.shape, size, size))
            return times_identity(self.error_variance, size)
        return self._error_matrices().unflatten(-3, self._users)

    @guarded
    def outer_sum(self, weights: PerLink) -> Tensor:
        """Σ w·ĥĥᴴ [..., J, M, M] over all users, for real weights [..., J, L, K]."""
        return outer_sum(self.channels.flatten(-3, -2), self._checked(weights))

    @guarded
    def error_sum(self, weights: PerLink) -> Tensor:
        """Σ w·C [..., J, M, M] over all users, for real weights [..., J, L, K]. White errors need no matrix each."""
        flat = self._checked(weights)
        if self._has_white_errors:
            return times_identity((flat * self.error_variance.flatten(-2)).sum(-1), self.network.num_antennas)
        return mix(flat.unsqueeze(-2), self._error_matrices()).squeeze(-3)

    @guarded
    def predicted(self, symbol: float) -> "ChannelEstimate":
        """The MMSE prediction of the channels at a payload symbol n, for users who move. The pilots are at time 0.

        With ρ = J₀(2π·ν·n) it is h̄ + ρ·(ĥ − h̄), and its error covariance is R − ρ²·(R − C). It ages no further,
        so combiners and `sinr` take it as it is. `math.inf` gives what is known without pilots: h̄ and R.
        """
        net = self.network
        if symbol == math.inf:
            return aged(self, standing_still(net)._with(_ageing=torch.zeros_like(net.serving_gains)))
        checks.check_number("symbol", symbol, 0)
        return aged(self, at_instant(net, symbol)) if is_moving(net) else self

    @property
    def _users(self) -> tuple[int, int]:
        return self.network.num_cells, self.network.users_per_cell

    @property
    def _batch_shape(self) -> torch.Size:
        return self._channels.shape[:-3]

    @property
    def _has_white_errors(self) -> bool:
        return not self._given_errors.is_complex()

    def _error_matrices(self) -> Tensor:
        return self._given_errors

    def _checked(self, weights: Tensor) -> Tensor:
        checks.check_tensor("weights", weights, self._users, self.network.dtype, self.network.device)
        return weights.flatten(-2)

    def _errors_of_links(self) -> Tensor:
        """As the constructor takes them."""
        return self.error_variance.flatten(-2) if self._has_white_errors else self._error_matrices()

    def _with(self, net: Network, channels: Tensor, errors: Tensor) -> "ChannelEstimate":
        """Other values from the same pilots."""
        other = ChannelEstimate(Links(net, self._links.stations), channels, errors)
        other._is_perfect, other._pilot_signals = self._is_perfect, self._pilot_signals
        return other

    def _in_float64(self) -> "ChannelEstimate":
        wide = self.network.gains.new_empty((), dtype=torch.float64)
        net = mapped(self.network, lambda x, _: compactly(x, partial(moved_like, like=wide)))
        return self._with(
            net, self.channels.flatten(-3, -2).to(torch.complex128), moved_like(self._errors_of_links(), wide)
        )

    def _on_network(self, net: Network) -> "ChannelEstimate":
        ratio, errors = safe_divide(Links(net, self._links.stations).gains, self._links.gains), self._given_errors
        errors = errors * (as_matrix(ratio) if errors.is_complex() else ratio)
        return self._with(net, self._channels * safe_sqrt(ratio).unsqueeze(-1), errors)


def aged(estimate: ChannelEstimate, instant: Network) -> ChannelEstimate:
    """The estimate at the instant that a view of its network stands for."""
    if (rho := Links(instant).ageing) is None:
        return estimate
    links, errors, size = estimate._links, estimate._errors_of_links(), instant.num_antennas
    channels = aged_value(rho.unsqueeze(-1), estimate.channels.flatten(-3, -2), links.mean())
    if links.fading.white and not errors.is_complex():
        errors = aged_variance(rho, errors, links.scattered)
    else:
        prior = (
            times_identity(links.scattered, size)
            if links.fading.white
            else as_matrix(links.scattered) * links.correlation()
        )
        errors = aged_variance(as_matrix(rho), errors if errors.is_complex() else times_identity(errors, size), prior)
    other = estimate._with(standing_still(estimate.network), channels, errors)
    if estimate._posterior is not None:
        other._posterior = lambda: aged(posterior_of(estimate), instant)
    return other


def received_pilots(estimate: ChannelEstimate) -> tuple[Tensor, Tensor]:
    """The signal [..., J, M, B] on each pilot, at any scale, and the served users' pilots [..., J, K].

    An estimate that does not come from orthogonal pilots has the sum of the estimates on a pilot in its place.
    """
    links, net = estimate._links, estimate.network
    if estimate._pilot_signals is not None:
        return estimate._pilot_signals(), links.own(links.pilots)
    channels = (estimate.channels * net.active.unsqueeze(-3).unsqueeze(-1)).flatten(-3, -2).mT
    if not estimate._is_perfect:
        return group_sum(channels, links.pilots.unsqueeze(-2), net.num_pilots), links.own(links.pilots)
    if channels.shape[-1] != net.num_pilots:
        raise ValueError(
            'M-ZF and LP-ZF null the received pilots, and a perfect estimate has none. Use an MMSE combiner or "zf".'
        )
    return channels, links.served


def check_estimate(estimate: ChannelEstimate, payload_power: Power, predicts: bool = False) -> Tensor:
    """Returns the checked power. A caller that `predicts` allows for the estimate's age itself."""
    if not isinstance(estimate, ChannelEstimate):
        raise TypeError(
            "estimate must be a ChannelEstimate, from an estimator or from ChannelEstimate.from_channels, "
            f"got {type(estimate).__name__}."
        )
    if is_moving(estimate.network) and not predicts:
        checks.warn(
            "The users have a Doppler, and this result holds only at the time of the pilots. For payload symbol n, "
            "pass estimate.predicted(n)."
        )
    tau = check_power("payload_power", payload_power, estimate.network)
    checks.broadcast_batch(estimate=estimate._batch_shape, payload_power=tau.shape[:-2])
    return tau


def posterior_of(estimate: ChannelEstimate) -> ChannelEstimate:
    """E[h | pilots] with its error. The SINR of any g follows from that, also if g comes from a rougher estimate."""
    known = getattr(estimate, "_posterior", None)
    return estimate if known is None else known()


def on_network(estimate: ChannelEstimate, net: Network) -> ChannelEstimate:
    """The same knowledge of channels whose gains are scaled to those of this network."""
    other = estimate._on_network(net)
    if estimate._posterior is not None:
        other._posterior = lambda: on_network(posterior_of(estimate), net)
    return other


Estimator: TypeAlias = Callable[..., ChannelEstimate]
