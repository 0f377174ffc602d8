"""A network as a method sees it. These copies need no check."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import common_shape
from mmimo_torch.base.tensors import compactly
from mmimo_torch.network.fading import Beams, Uncorrelated, beam_powers, scattered_share
from mmimo_torch.network.mobility import time_correlation
from mmimo_torch.network.network import Network, mapped


def without_correlation(net: Network) -> Network:
    """The gains and any Doppler, under i.i.d. Rayleigh fading."""
    return net._with(_fading=Uncorrelated(), angles=None, line_of_sight=None)


def in_beamspace(net: Network) -> Network:
    """In float64. Under i.i.d. fading that is the network itself."""
    plain, fading = without_correlation(net).to(torch.float64), net._fading
    if is_iid(net):
        return plain
    spectra = net.gains.new_ones(1, 1, 1, net.num_antennas) if fading.white else fading.spectra()
    if net.line_of_sight is not None:  # It counts as fading in its beams, which makes this only a guide.
        spectra = spectra * scattered_share(net.line_of_sight).unsqueeze(-1) + beam_powers(net.line_of_sight)
    return plain._with(_fading=Beams(spectra.double()))


def is_moving(net: Network) -> bool:
    """Whether the channels change during the payload. In a view at one instant they do not."""
    return net.doppler is not None and not net._at_one_instant


def at_instant(net: Network, symbol: float) -> Network:
    """A moving network as it is at one symbol of the payload. The estimates have aged, and nothing moves any more."""
    assert net.doppler is not None
    return standing_still(net)._with(_ageing=time_correlation(net.doppler, symbol))


def standing_still(net: Network) -> Network:
    """The network as it is at the pilots, for all time."""
    return net._with(_at_one_instant=True)


def at_the_pilots(net: Network) -> Network:
    return net if net._ageing is None else net._with(_ageing=None)


def in_float32(net: Network) -> Network:
    """Where its range allows. That halves the cost of sampling, and errs far less than the sampling does."""
    fits = checks.holds((net.serving_gains > 1e-25) & (net.serving_gains < 1e25) | ~net.active)
    return net.to(torch.float32) if fits and 1e-25 < net.noise_power < 1e25 else net


def with_pilots(net: Network, pilots: Tensor, num_pilots: int) -> Network:
    """Unchecked, for pilots of our own making."""
    return net._with(pilots=pilots.to(net.device), num_pilots=num_pilots)


def assigned_like(net: Network, other: Network) -> Network:
    """Unchecked, with the pilots and the clusters of another view of the same drops."""
    return net._with(pilots=other.pilots, num_pilots=other.num_pilots, serving=other.serving)


def detached(net: Network) -> Network:
    """Without a graph, and fit for building one even if it was made in inference mode."""

    def free(tensor: Tensor, *_: Any) -> Tensor:
        return compactly(tensor, torch.clone) if tensor.is_inference() else tensor.detach()

    positions = {
        name: free(value) for name, value in vars(net).items() if name.endswith("positions") and value is not None
    }
    return mapped(net, free, **positions)


def has_mean(net: Network) -> bool:
    """Whether the channels have a mean: a line of sight, or that of a law of the user's. Guards ask this alone."""
    return net.line_of_sight is not None or net._fading.has_mean


def private_copy(net: Network) -> Network:
    """For a user's function, which could change a tensor in place."""
    positions = {name: x.clone() for name, x in vars(net).items() if name.endswith("positions") and x is not None}
    return mapped(net, lambda tensor, _: compactly(tensor, torch.clone), **positions)


def is_iid(net: Network) -> bool:
    """Rayleigh fading without correlation."""
    return net._fading.white and not has_mean(net)


def require_rayleigh(net: Network, what: str, alternative: str) -> None:
    if has_mean(net):
        raise ValueError(
            f"{what} holds only for Rayleigh fading, and this network has a line of sight. Use {alternative}."
        )


def require_still(net: Network, what: str, alternative: str) -> None:
    if is_moving(net):
        raise ValueError(f"{what} is for users who do not move, and this network has a Doppler. Use {alternative}.")


def require_iid(net: Network, what: str, alternative: str) -> None:
    require_rayleigh(net, what, alternative)
    if not net._fading.white:
        raise ValueError(f"{what} holds only for i.i.d. fading, and this network has correlation. Use {alternative}.")


def is_cell_free(net: Network) -> bool:
    return net.serving is not None


def require_cells(net: Network, what: str, alternative: str) -> None:
    if is_cell_free(net):
        raise ValueError(f"{what} is for networks of cells, and this one is cell-free. Use {alternative}.")


def has_iid_cells(net: Network) -> bool:
    """The paper's model, in which a base station's SINR follows from the power received on each pilot."""
    return is_iid(net) and not is_cell_free(net)


def sum_name(net: Network) -> str:
    """The users of a cell-free network are one cell, so their sum is the whole network's."""
    return "sum SE" if is_cell_free(net) else "sum SE per cell"


def user_name(net: Network, drop: int, cell: int, place: int) -> str:
    """For messages, in a network with one leading axis."""
    if net.labels is None:
        return f"user {place} of cell {cell}"
    return f"{np.broadcast_to(net.labels.users, net.active.shape)[drop, cell, place]} of {net.labels.cells[cell]}"


def station_names(net: Network) -> list[str]:
    """Those of their cells, where each has one."""
    names = net.labels.stations or net.labels.cells if net.labels else ()
    return list(names if len(names) == net.num_stations else map(str, range(net.num_stations)))


def with_gains(net: Network, gains: Tensor) -> Network:
    """Unchecked. They may have more leading axes."""
    return net._with(gains=gains, batch_shape=common_shape(net.batch_shape, gains.shape[:-3]))
