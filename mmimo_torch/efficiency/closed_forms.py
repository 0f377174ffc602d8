"""The table of moments without a draw, for the MMSE estimate from orthogonal pilots.

Under i.i.d. fading the estimates on a pilot are parallel. A vector has an array gain G along its own pilot's direction,
and lets a share f_b² of the estimates on pilot b through. With the variances φ of an estimate and c of its error:

    m_avu = [same pilot]·√(G·φ_au)        s_avu = c_au + f²·φ_au, with the f of u's pilot

matched_filter.py has MF under any other law.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import Size, chunks_for, graph_fits, how_many, warn_of_least_need
from mmimo_torch.base.gradients import Recomputation
from mmimo_torch.base.products import unit_columns
from mmimo_torch.base.sums import Named
from mmimo_torch.base.tensors import group_sum, safe_sqrt, take
from mmimo_torch.efficiency.matched_filter import matched_filter_moments
from mmimo_torch.efficiency.moment_table import Form, MomentTable, StationMoments, Use
from mmimo_torch.efficiency.received_powers import pilot_variances
from mmimo_torch.link.block_loop import Powers, Tile, over_tiles
from mmimo_torch.link.combiners.cell_free import strong_pilots
from mmimo_torch.link.combiners.combiner import our_name, title_of
from mmimo_torch.network.clusters import Listing
from mmimo_torch.network.links import Links, clusters_of, matrix_entries
from mmimo_torch.network.mobility import aged_value, aged_variance
from mmimo_torch.network.network import Network, tensors_of
from mmimo_torch.network.views import is_cell_free, is_iid

Formula = Callable[[Links, Powers], StationMoments]


def _own_pilots(links: Links, p: Tensor) -> Tensor:
    """A user without pilot power has no estimate to null."""
    return (
        group_sum((links.active & (links.of_served(p) > 0)).long(), links.own(links.pilots), links.net.num_pilots) > 0
    )


# The pilots [..., J, B] that a base station zero-forces among each other. Users on any other get MF.
_NULLED: dict[str | None, Callable[[Links, Tensor], Tensor]] = {
    "mf": lambda links, _: links.pilots.new_zeros((1, links.net.num_pilots), dtype=torch.bool),
    "m-zf": lambda links, _: links.pilots.new_ones((1, links.net.num_pilots), dtype=torch.bool),
    "zf": _own_pilots,
    "lp-zf": lambda links, _: strong_pilots(links),
}
WITH_CLOSED_FORM = tuple(_NULLED)


def _obstacle(combiner: Any, net: Network, form: Form) -> str | None:
    """Why there is no closed form."""
    name = our_name(combiner)
    if name not in _NULLED:
        return "only MF and the zero-forcing combiners have one"
    if name != "mf" and not is_iid(net):
        return "it holds only for i.i.d. fading"
    if name == "zf" and net.num_antennas <= min(net.users_per_cell, net.num_pilots):
        return "it needs more antennas than users in a cell, or E‖g‖² is infinite"
    if form.unit_norm and (not is_iid(net) or is_cell_free(net) and not form.by_link):
        return 'with normalization="block", ‖g‖ is a sum of unequal terms in a denominator'
    return None


def has_closed_form(combiner: Any, net: Network, form: Form) -> bool:
    return _obstacle(combiner, net, form) is None


def require_closed_form(combiner: Any, net: Network, form: Form, alternative: str) -> None:
    if reason := _obstacle(combiner, net, form):
        raise ValueError(f"{title_of(combiner)} has no closed form on this network: {reason}. Use {alternative}.")


def closed_form(combiner: Any, form: Form, use: Use, net: Network, powers: Powers) -> list[Tensor]:
    """What is wanted of the table of a combiner that `has_closed_form`."""

    def formula(links: Links, powers: Powers) -> StationMoments:
        if is_iid(net):
            return _iid_moments(combiner, links, powers["p"], form.unit_norm)
        return matched_filter_moments(links, powers["p"], form.held)

    return by_formula(formula, form, use, net, powers)


def by_formula(formula: Formula, form: Form, use: Use, net: Network, powers: Powers) -> list[Tensor]:
    """The same for any formula, on as many drops and base stations at a time as a chunk of memory holds."""

    def work(tile: Tile) -> Named:
        found = formula(links := Links(tile.net, tile.stations), tile.powers)
        return {
            name: part.unsqueeze(0) for name, part in (_pooled(found, links) if pooled else found)._asdict().items()
        }

    def finish(found: Named, tile: Tile) -> list[Tensor]:
        moments = StationMoments(**found)
        if pooled:
            return list(use(MomentTable.of_clusters(moments), tile))
        return list(
            use(MomentTable.of_links(moments, Links(tile.net)) if form.by_link else MomentTable.of_users(moments), tile)
        )

    p, users, pooled = powers["p"], net.gains.shape[-2:].numel(), is_cell_free(net) and not form.by_link
    size = matrix_entries(net) + users * Links(net).served_users.numbers.shape[-1]
    whole = users**2 if pooled else users * Links(net).served_users.numbers.shape[-1] * net.num_stations
    checks.check_size("The table of moments of one drop", (whole,))
    warn_of_least_need(max(whole, size) / 2, with_graph=False)  # Its entries are mostly real.
    forget = not graph_fits(size * net.num_stations * p.shape[:-2].numel(), p)
    call, chunks = Recomputation(*powers.values(), *tensors_of(net)), chunks_for(Size(size), net.num_stations, 1, p)
    chunks = chunks._replace(drops=min(chunks.drops, how_many(whole, p)))
    return over_tiles(work, finish, net, powers, chunks, call, forget, summed=pooled)


def _pooled(found: StationMoments, links: Links) -> StationMoments:
    """The moments [..., U, U] of gᴴh summed over these base stations, and each link's E‖g‖² [..., A, U].

    Base stations fade and find their parts of g independently, so means and variances both add up.
    """
    clusters, norm = clusters_of(links), found.norm.unsqueeze(-1)
    mean, variance = (clusters.summed_by_user(x) for x in (found.mean * safe_sqrt(norm), found.variance * norm))
    before = links.numbers[0]
    after = links.net.num_stations - before - links.num_stations
    return StationMoments(mean, variance, pad(clusters.of_all_users(norm.mT).squeeze(-2), (0, 0, before, after)))


class ArrayGains(NamedTuple):
    """What the vectors of S users at each base station do along the pilots' directions, under i.i.d. fading."""

    amplitude: Tensor  # √G, [..., J, S]
    own_share: Tensor  # f² on the user's own pilot
    forced: Tensor  # whether it has f = 0 on the other nulled pilots. On all else f is 1.
    nulled: Tensor  # [..., J, B]
    norm: Tensor  # E‖g‖², for gᴴĥ = M·φ in the mean


def array_gains(combiner: Any, links: Links, p: Tensor, users: Listing, unit_norm: bool) -> ArrayGains:
    """A user on one of the n nulled pilots has G = M − n, and f = 0 on them. Any other gets MF, with G = M and f = 1.

    With unit norm in each block, the gain along the own direction is the root of a Gamma(M − n + 1) or a Gamma(M).
    """
    size, nulled = links.net.num_antennas, _NULLED[our_name(combiner)](links, p)
    forced = take(nulled, take(links.pilots, users.numbers))
    gain = size - forced * nulled.sum(-1, keepdim=True).double()
    amplitude, own_share = gain.sqrt(), forced.logical_not().double()
    if unit_norm:
        order = gain + forced
        amplitude = (torch.lgamma(order + 0.5) - torch.lgamma(order)).exp()
        own_share = order - amplitude.square()
    norm = size**2 * take(estimate_variance(links, p), users.numbers) * users.valid / gain
    return ArrayGains(amplitude, own_share, forced, nulled, norm)


def _iid_moments(combiner: Any, links: Links, p: Tensor, unit_norm: bool) -> StationMoments:
    gains = array_gains(combiner, links, p, links.served_users, unit_norm)
    own = unit_columns(take(links.pilots, links.served_users.numbers), links.net.num_pilots).mT
    through = (gains.forced.unsqueeze(-1) & gains.nulled.unsqueeze(-2)).logical_not()
    shares = torch.where(own, gains.own_share.unsqueeze(-1), through)
    return on_channels(StationMoments(own * gains.amplitude.unsqueeze(-1), shares, gains.norm), links, p)


def estimate_variance(links: Links, p: Tensor) -> Tensor:
    """φ/σ² [..., J, U], in float64."""
    return links.gains.double() / links.net.noise_power * pilot_variances(links, p.double()).known


def channel_parts(links: Links, p: Tensor) -> tuple[Tensor, Tensor]:
    """√φ and c over the noise, [..., J, U]: a channel is √φ times its pilot's direction, plus a white error."""
    gains, variances = links.gains.double() / links.net.noise_power, pilot_variances(links, p.double())
    amplitude, error = safe_sqrt(gains * variances.known), gains * variances.unknown
    if links.ageing is None:
        return amplitude, error
    return aged_value(links.ageing.double(), amplitude), aged_variance(links.ageing.double(), error, gains)


def on_channels(along: StationMoments, links: Links, p: Tensor) -> StationMoments:
    """From the moments along each pilot's direction, [..., J, S, B], to those on the channels under i.i.d. fading."""
    amplitude, error = (part.unsqueeze(-2) for part in channel_parts(links, p))
    sends, pilots = (along.norm > 0).unsqueeze(-1), links.pilots.unsqueeze(-2)
    mean = take(along.mean * sends, pilots) * amplitude
    variance = torch.addcmul(error, take(along.variance, pilots), amplitude.square()).mul_(sends)
    return StationMoments(mean, variance, along.norm.expand(mean.shape[:-1]))
