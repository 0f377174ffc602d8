"""What the base stations know of the channels in a block."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import columns
from mmimo_torch.base.shapes import Channel, PerLink, Power, Vectors, common_shape
from mmimo_torch.base.tensors import group_sum, safe_divide, safe_sqrt, squared
from mmimo_torch.link.channel import check_channel
from mmimo_torch.link.estimation.error_covariance import Errors, GivenErrors
from mmimo_torch.link.links import Links, Stations
from mmimo_torch.link.loads import Variances
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.powers import check_power


class ChannelEstimate:
    """What J base stations know of all channels in a block. Estimators, `from_channels` and `perfect` make one.

    It holds only the distinct directions: B of them under i.i.d. fading. The properties expand them on request.
    """

    def __init__(self, directions: Tensor, errors: Errors, pilot_signals: Callable[[], Tensor] | None = None) -> None:
        self._links, self._variances, self._errors = errors.links, errors.variances, errors
        self._directions = directions  # [..., J, M, D]
        self._pilot_signals = pilot_signals  # [..., J, M, B], where the directions are not the pilots' own
        self._posterior: Callable[[], ChannelEstimate] | None = None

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
        """Any estimate ĥ [..., J, L, K, M] with its error, differentiably.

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
        variance, estimates = error_variance.expand(per_link).flatten(-2), channels.flatten(-3, -2)

        # Each link is scaled by its own size, which can be far from its gain.
        size = squared(estimates.detach()).mean(-1) + variance.detach()
        size = torch.where(size > 0, size, torch.where(links.gains > 0, links.gains.detach(), net.noise_power))
        variances = Variances.apart(size, torch.ones_like(size), variance / size)
        errors = Errors(links, variances)
        if error_covariance is not None:
            errors = GivenErrors(links, variances, error_covariance.expand(*per_link, -1, -1).flatten(-4, -3))
        return estimate_without_pilots((estimates * size.rsqrt().unsqueeze(-1)).mT, errors)

    @classmethod
    @guarded
    def perfect(cls, channel: Channel, net: Network, *, stations: Stations = None) -> "ChannelEstimate":
        """Takes a channel [..., J, L, K, M] as known without error. For an estimate, use `from_channels`."""
        check_network(net)
        links = Links(net, stations)
        check_channel(channel, net, links.num_stations)
        directions = safe_divide(channel.flatten(-3, -2), safe_sqrt(links.gains).unsqueeze(-1)).mT
        ones = torch.ones_like(links.gains)
        return cls(directions, Errors(links, Variances.apart(links.gains, ones, torch.zeros_like(ones))))

    @property
    def network(self) -> Network:
        return self._links.net

    @property
    def stations(self) -> tuple[int, ...]:
        """The J base stations that listen."""
        return self._links.numbers

    @property
    @guarded
    def channels(self) -> Channel:
        """ĥ_jlk for every link, [..., J, L, K, M]."""
        along = columns(self._directions, self._variances.direction).mT
        return (along * self._variances.amplitudes().unsqueeze(-1)).unflatten(-2, self._users)

    @property
    @guarded
    def served_channels(self) -> Vectors:
        """ĥ_jjk, [..., J, M, K]. Without cells it is 0 where a base station does not serve the user."""
        along = columns(self._directions, self._links.own(self._variances.direction))
        return self._links.service.masked(along * served_amplitudes(self).unsqueeze(-2))

    @property
    @guarded
    def error_variance(self) -> PerLink:
        """The variance of h − ĥ per antenna, [..., J, L, K]."""
        return self._errors.variance().unflatten(-1, self._users)

    @property
    @guarded
    def error_covariance(self) -> Tensor:
        """C_jlk, [..., J, L, K, M, M]."""
        size = self.network.num_antennas
        checks.check_size("The error covariance", (*self._variances.unknown.shape, size, size))
        return self._errors.covariance().unflatten(-3, self._users)

    @guarded
    def outer_sum(self, weights: PerLink) -> Tensor:
        """Σ w·ĥĥᴴ [..., J, M, M] over all users, for real weights [..., J, L, K]. Parallel estimates cost one term."""
        checks.check_tensor("weights", weights, self._users, self.network.dtype, self.network.device)
        variances = self._variances
        along = weights.flatten(-2) * variances.gains * variances.known
        loads = group_sum(along, variances.direction, variances.num_directions)
        return (self._directions * loads.unsqueeze(-2)) @ self._directions.mH

    @property
    def _users(self) -> tuple[int, int]:
        return self.network.num_cells, self.network.users_per_cell


def estimate_without_pilots(directions: Tensor, errors: Errors) -> ChannelEstimate:
    """An estimate with one direction for each user. The sum of those on a pilot stands for that pilot's signal."""
    links = errors.links

    def pilot_signals() -> Tensor:
        amplitudes = errors.variances.amplitudes() * links.net.active.flatten(-2).unsqueeze(-2)
        return group_sum(directions * amplitudes.unsqueeze(-2), links.pilots.unsqueeze(-2), links.net.num_pilots)

    return ChannelEstimate(directions, errors, pilot_signals)


def check_estimate(estimate: ChannelEstimate, payload_power: Power) -> Tensor:
    """Returns the checked power."""
    if not isinstance(estimate, ChannelEstimate):
        raise TypeError(
            "estimate must be a ChannelEstimate, from an estimator or from ChannelEstimate.from_channels, "
            f"got {type(estimate).__name__}."
        )
    tau = check_power("payload_power", payload_power, estimate.network)
    checks.broadcast_batch(estimate=estimate._directions.shape[:-3], payload_power=tau.shape[:-2])
    return tau


def posterior_of(estimate: ChannelEstimate) -> ChannelEstimate:
    """E[h | pilots] with its error. The SINR of any g follows from that, also if g comes from a rougher estimate."""
    known = getattr(estimate, "_posterior", None)
    return estimate if known is None else known()


def on_network(estimate: ChannelEstimate, net: Network) -> ChannelEstimate:
    """The same knowledge of channels whose gains are scaled to those of this network."""
    errors = estimate._errors.rescaled(Links(net, estimate._links.stations))
    other = ChannelEstimate(estimate._directions, errors, estimate._pilot_signals)
    if estimate._posterior is not None:
        other._posterior = lambda: on_network(posterior_of(estimate), net)
    return other


def served_amplitudes(estimate: ChannelEstimate) -> Tensor:
    """[..., J, K]: each served user's estimate over its direction."""
    return estimate._links.own(estimate._variances.amplitudes())
