"""Rules for who serves whom in a cell-free network. The base stations that serve a user are its cluster."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.tensors import group_sum, take
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.views import is_cell_free, with_pilots


def select_stations(net: Network, *, strongest: int | None = None, share: float | None = None) -> Network:
    """The cell-free network with each user's base stations chosen by one of the usual rules.

    Without an argument it is the rule of the cell-free book (Demir, Björnson and Sanguinetti, 2021). A user's strongest
    base station serves it, and every base station also serves its strongest user on each pilot. Those clusters are
    chosen again when `greedy_pilots`, `random_pilots` or `optimize_power` change the pilots. The others stay.

    Args:
        net: each drop gets its own clusters.
        strongest: each user is served by this many base stations, those with its highest gains.
        share: instead, by the fewest that have this share of its total gain, such as 0.95 (Ngo, Tran, Duong, Matthaiou
            and Larsson, 2018).
    """
    check_network(net)
    if not is_cell_free(net):
        raise ValueError("select_stations is for cell-free networks. In cells each user has its own base station.")
    if strongest is not None and share is not None:
        raise ValueError("Give one rule: strongest or share. With neither, it is the cell-free book's.")
    if strongest is None and share is None:
        return net.replace(serving=_by_the_book(net), clusters_by_rule=True)
    gains, order = net.gains.detach().squeeze(-2).double().mT.sort(dim=-1, descending=True, stable=True)
    if strongest is not None:
        count = checks.check_count("strongest", strongest, net.num_stations)
        kept = torch.arange(net.num_stations, device=net.device) < count
    else:
        checks.check_positive("share", share)
        left = gains.flip(-1).cumsum(-1).flip(-1)  # in this base station and all weaker ones
        kept = left > (1 - checks.check_number("share", share, 0, 1)) * gains.sum(-1, keepdim=True)
    return net.replace(serving=take(kept & (gains > 0), order.argsort(-1)).mT)


def following(net: Network, pilots: Tensor, num_pilots: int) -> Network:
    """With pilots of our own making, and with the clusters that go with them if they came from the book's rule."""
    other = with_pilots(net, pilots, num_pilots)
    return other._with(serving=_by_the_book(other)) if net.clusters_by_rule else other


def most_served(net: Network, num_pilots: int) -> int:
    """A bound on the users that the book's rule gives one base station, under any pilots."""
    gains = net.gains.squeeze(-2)
    masters = ((gains == gains.amax(-2, keepdim=True)) & (gains > 0)).sum(-1)
    return min(net.users_per_cell, num_pilots + int(masters.max()))


def _by_the_book(net: Network) -> Tensor:
    gains, pilots = torch.broadcast_tensors(net.gains.detach().squeeze(-2), net.pilots)
    best = group_sum(0 * gains, pilots, net.num_pilots).scatter_reduce(-1, pilots, gains, "amax")
    return (gains == gains.amax(-2, keepdim=True)) | (gains == take(best, pilots)) & (gains > 0)
