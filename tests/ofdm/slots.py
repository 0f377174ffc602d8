"""Small slots, and the estimate as the equations give it."""

import numpy as np
import scipy.special
import torch

import mmimo_torch as mm
from mmimo_torch import ofdm
from tests.helpers import small


def correlation_of(grid, paths, doppler):
    """K [T·F, T·F] by its formula."""
    t, f = np.divmod(np.arange(grid.data_mask.numel()), grid.num_subcarriers)
    f, powers = grid.used(torch.arange(grid.fft_size)).numpy()[f], (paths.powers / paths.powers.sum()).numpy()
    turns = np.exp(-2j * np.pi * grid.spacing_hz * (f[:, None] - f)[..., None] * paths.delays_s.numpy())
    return scipy.special.j0(2 * np.pi * doppler * grid.symbol_s * (t[:, None] - t)) * (turns @ powers)


def tiny(correlated=False, make=small, book=None, doppler=600.0, **sizes):
    """The grid, the paths, a fitted network and its powers."""
    net, p, tau = make(1, correlated=correlated, **sizes)
    if book is None:
        book = ofdm.dmrs(4, 12, scrambling_ids=range(net.num_cells), additional_positions=1)[..., [1, 2, 5, 11], :]
    grid = ofdm.ResourceGrid(book, 30e3)
    return grid, ofdm.Multipath([0, 6e-7, 1.5e-6], [3, 2, 1], doppler), grid.fit(net), p, tau


def sent(grid, paths, net, p, tau, num_blocks=None, seed=0, stations=None):
    """The channel, QPSK symbols and the signal."""
    h = ofdm.RayleighChannel(grid, paths)(net, num_blocks, seed=seed, stations=stations)
    shape = (*h.shape[:-6], *net.gains.shape[-2:], 2 * grid.num_data)
    x = mm.Mapper(2)(torch.randint(2, shape, generator=torch.Generator().manual_seed(seed)).to(net.dtype))
    return h, x, ofdm.Signal(grid)(h, x, net, p, tau, seed=seed)
