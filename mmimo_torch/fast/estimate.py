"""An estimate held as its distinct directions: just B of them under i.i.d. fading, in place of L·K estimates."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import columns
from mmimo_torch.base.shapes import Channel, PerLink, Vectors
from mmimo_torch.base.tensors import group_sum, squared
from mmimo_torch.efficiency.received_powers import Variances
from mmimo_torch.fast.errors import Errors, GivenErrors
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network


class DirectionalEstimate(ChannelEstimate):
    """Each ĥ is an amplitude times one of the directions [..., J, M, D]. The properties expand them on request."""

    def __init__(self, directions: Tensor, errors: Errors, pilot_signals: Callable[[], Tensor] | None = None) -> None:
        self._links, self._variances, self._errors = errors.links, errors.variances, errors
        self._directions, self._pilot_signals = directions, pilot_signals
        if not errors.variances.distinct:  # The directions are the pilots' own signals.
            self._pilot_signals = lambda: directions

    @property
    @guarded
    def channels(self) -> Channel:
        along = columns(self._directions, self._variances.direction).mT
        return (along * self._variances.amplitudes().unsqueeze(-1)).unflatten(-2, self._users)

    @property
    @guarded
    def served_channels(self) -> Vectors:
        along = columns(self._directions, self._links.own(self._variances.direction))
        return self._links.service.masked(along * served_amplitudes(self).unsqueeze(-2))

    @property
    @guarded
    def error_variance(self) -> PerLink:
        return self._errors.variance().unflatten(-1, self._users)

    @guarded
    def outer_sum(self, weights: PerLink) -> Tensor:
        """Parallel estimates cost one term."""
        variances = self._variances
        along = self._checked(weights) * variances.gains * variances.known
        powers = group_sum(along, variances.direction, variances.num_directions)
        return (self._directions * powers.unsqueeze(-2)) @ self._directions.mH

    @property
    def _batch_shape(self) -> torch.Size:
        return self._directions.shape[:-3]

    @property
    def _has_white_errors(self) -> bool:
        return self._errors.white

    def _error_matrices(self) -> Tensor:
        size = self.network.num_antennas
        checks.check_size("The error covariance", (*self._variances.unknown.shape, size, size))
        return self._errors.covariance()

    def _on_network(self, net: Network) -> ChannelEstimate:
        errors = self._errors.rescaled(Links(net, self._links.stations))
        return DirectionalEstimate(self._directions, errors, self._pilot_signals)


def as_directions(estimate: ChannelEstimate) -> DirectionalEstimate:
    """Any estimate, with a direction for each user.

    Each link is scaled by its own size, which can be far from its gain.
    """
    if isinstance(estimate, DirectionalEstimate):
        return estimate
    links, channels, variance = estimate._links, estimate._channels, estimate.error_variance.flatten(-2)
    size = links.gains.detach()
    if not estimate._is_perfect:
        size = torch.where((own := squared(channels.detach()).mean(-1) + variance.detach()) > 0, own, size)
    size = torch.where(size > 0, size, links.net.noise_power)
    variances = Variances.apart(size, torch.ones_like(size), variance / size)
    white = estimate._has_white_errors
    errors = Errors(links, variances) if white else GivenErrors(links, variances, estimate._error_matrices())
    other = DirectionalEstimate((channels * size.rsqrt().unsqueeze(-1)).mT, errors, estimate._pilot_signals)
    other._is_perfect = estimate._is_perfect
    return other


def served_amplitudes(estimate: Any) -> Tensor:
    """[..., J, K]: each served user's estimate over its direction."""
    return estimate._links.own(estimate._variances.amplitudes())
