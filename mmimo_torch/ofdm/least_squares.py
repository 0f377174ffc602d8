"""The estimate without statistics that simple receivers use: despread the pilots, and interpolate linearly.

A port's pilots fall into small groups, over which its cover code is orthogonal to the others'. Each group gives one
value of the channel, its anchor. With D for the despreading and W for the interpolation, ĥ = W·D·y/√p.
"""

from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base.gradients import Lazy, lazy
from mmimo_torch.base.linalg import add_to_diagonal
from mmimo_torch.base.products import mix
from mmimo_torch.base.tensors import as_matrix, safe_divide, safe_sqrt, squared, without_diagonal
from mmimo_torch.network.links import Links
from mmimo_torch.ofdm.estimate import GridEstimate
from mmimo_torch.ofdm.grid import Band, ResourceGrid
from mmimo_torch.ofdm.mmse import Accuracy, MMSEEstimator, mmse_estimate, shares_ports
from mmimo_torch.ofdm.multipath import Multipath, basis_of

_COVERS = sorted(product((1, 2), range(1, 13)), key=np.prod)  # symbols and subcarriers of a group, the smallest first
_BUNDLE = 96


class LeastSquaresEstimator(MMSEEstimator):
    """Despreads each user's pilots, and interpolates linearly in frequency and in time. At the edges it extrapolates.

    The estimate needs no statistics. `paths` gives its true error, with the contamination, the leakage between cover
    codes and the error of the interpolation. As in the flat block, `sinr` and `Equalizer` take a combiner's gain and
    noise from the MMSE estimate of the same pilots, so those are true too.

    Args:
        grid: the slot.
        paths: the delay profile and the Doppler.
        bundle: the most subcarriers that are interpolated together; 96 by default.
    """

    def __init__(self, grid: ResourceGrid, paths: Multipath, *, bundle: int | None = None) -> None:
        super().__init__(grid, paths, bundle=bundle)
        self._anchors = [(band, *_anchors(grid, band)) for band in grid._bands(self.bundle or _BUNDLE)]

    def _estimate(self, pilots: Tensor, links: Links, p: Tensor) -> GridEstimate:
        accuracy = Accuracy.of(links.snr(p))
        bands = [LinearInterpolation(self.grid, self.paths, *anchors, links, p, accuracy) for anchors in self._anchors]
        weights = [(one, one.weights(pilots)) for one in bands]
        estimate = GridEstimate(self.grid, links, weights, shares_ports(self.grid, self.paths))
        estimate._posterior = _Once(partial(mmse_estimate, self.grid, self.paths, pilots, links, p, None))
        return estimate


class _Once(Lazy):
    def __init__(self, function: partial[GridEstimate]) -> None:
        self.function = function

    @lazy
    def value(self) -> GridEstimate:
        return self.function()

    def __call__(self) -> GridEstimate:
        return self.value


class LinearInterpolation(Lazy):
    """The `Interpolator` of one band."""

    is_shared = False

    def __init__(
        self,
        grid: ResourceGrid,
        paths: Multipath,
        band: Band,
        groups: Tensor,
        spread: Tensor,
        links: Links,
        p: Tensor,
        accuracy: Accuracy,
    ) -> None:
        self.band, self.links, self.grid, net, dtype = band, links, grid, links.net, accuracy.dtype
        self.basis = basis_of(grid, paths, band.subcarriers, accuracy.left_out).to(net.device, dtype)
        cells = torch.arange(len(groups) // grid.num_ports, device=net.device).unsqueeze(-1)
        self.rows, self.spread = (net.pilots + grid.num_ports * cells).flatten(-2), spread
        self.v = grid.sequences(net).flatten(-3, -2).index_select(-1, band.pilots.to(net.device)).to(dtype)
        despread = self._of_users(groups) * self.v.conj().unsqueeze(-2)
        self.energy = squared(despread).sum(-1)  # [..., U, anchors]
        self.D, self.snr = safe_divide(despread, self.energy.unsqueeze(-1)), links.snr(p).to(dtype.to_real())

    def _of_users(self, of_ports: Tensor) -> Tensor:
        return of_ports.to(self.rows.device).index_select(0, self.rows.flatten()).unflatten(0, self.rows.shape)

    def _W(self, elements: Tensor) -> Tensor:
        """[..., U, n, anchors]."""
        t, f = elements // self.grid.num_subcarriers, elements % self.grid.num_subcarriers - self.band.subcarriers.start
        return self._of_users(self.spread[:, t, f]).to(self.D.dtype)

    def weights(self, pilots: Tensor) -> Tensor:
        y = pilots.index_select(-1, self.band.pilots.to(pilots.device)).to(self.D.dtype)
        return safe_divide(torch.einsum("...uap,...jmp->...juam", self.D, y), as_matrix(safe_sqrt(self.snr)))

    def channels(self, weights: Tensor, elements: Tensor) -> Tensor:
        return torch.einsum("...una,...juam->n...jum", self._W(elements), weights)

    @lazy
    def _responses(self) -> Tensor:
        """D_u·diag(v_v)·A_v [..., U, anchors, V, r]: how user v's weights reach user u's anchors."""
        return torch.einsum(
            "...uap,...vpr->...uavr", self.D, self.v.unsqueeze(-1) * self.basis.at(self.band.pilot_elements)
        )

    @lazy
    def _others(self) -> Tensor:
        """[..., J, U, V]: the SNR of each other user v."""
        return without_diagonal(self.snr.unsqueeze(-2).expand(*self.snr.shape, -1))

    @lazy
    def _contamination(self) -> Tensor:
        """The covariance [..., J, U, anchors, anchors] that they give u's anchors, under i.i.d. fading."""
        heard = (self._responses.unsqueeze(-5) * safe_sqrt(self._others).unsqueeze(-2).unsqueeze(-1)).flatten(-2)
        return heard @ heard.mH

    def errors(self, elements: Tensor) -> Tensor:
        """‖W·D·diag(v)·A − A‖² of the user's own channel, and what W·D passes of the others and the noise, over s."""
        W, A, Z = self._W(elements), self.basis.at(elements), self._responses
        own = squared(W @ Z.diagonal(dim1=-4, dim2=-2).movedim(-1, -3) - A).sum(-1) + (
            1 - squared(A).sum(-1)
        ).clamp_min(0)
        noise = (
            (squared(W) * safe_divide(torch.ones_like(self.energy), self.energy).unsqueeze(-2)).sum(-1).unsqueeze(-3)
        )
        snr = self.snr.unsqueeze(-1)
        own = torch.where(snr > 0, own.unsqueeze(-3), 1)
        if self.links.fading.white:
            others = ((W.unsqueeze(-4) @ self._contamination) * W.unsqueeze(-4)).real.sum(-1)
            return own + safe_divide(others + noise, snr)
        passed = squared(torch.einsum("...una,...uavr->...unvr", W, Z)).sum(-1).unsqueeze(-4) * self._others.unsqueeze(
            -2
        )
        R, shares = self.links.correlation().to(W.dtype), safe_divide(passed, snr.unsqueeze(-1))
        C = mix(shares.flatten(-3, -2), R).unflatten(-3, shares.shape[-3:-1]) + as_matrix(own) * R.unsqueeze(-3)
        return add_to_diagonal(C, safe_divide(noise, snr).unsqueeze(-1))


def _anchors(grid: ResourceGrid, band: Band) -> tuple[Tensor, Tensor]:
    """For each port of each book: its groups [anchors, pilots] and W [T, subcarriers, anchors] on the band."""
    books = grid.book.numpy(force=True).reshape(-1, *grid.book.shape[-3:])[
        ..., band.subcarriers.start : band.subcarriers.stop
    ]
    carriers = grid._used[band.subcarriers.start : band.subcarriers.stop].numpy()
    labels = np.stack([_groups(port, book) for book in books for port in range(grid.num_ports)])
    count, times = max(1, labels.max() + 1), np.arange(grid.num_symbols)
    spread = np.zeros((*labels.shape, count))
    for W, own in zip(spread, labels, strict=True):
        places = np.array(
            [np.mean([times[t], carriers[f]], 1) for t, f in (np.nonzero(own == n) for n in range(own.max() + 1))]
        )
        rows = np.unique(places[:, 0]) if len(places) else np.zeros(0)
        for time, share in zip(rows, _linear(times, rows).T, strict=True):
            in_row = np.flatnonzero(places[:, 0] == time)
            W[..., in_row] = share[:, None, None] * _linear(carriers, places[in_row, 1])
    t, f = np.divmod(band.pilot_elements.numpy(), grid.num_subcarriers)
    groups = labels[:, None, t, f - band.subcarriers.start] == np.arange(count)[:, None]
    return torch.from_numpy(groups), torch.from_numpy(spread)


def _groups(port: int, book: np.ndarray) -> np.ndarray:
    """The number of each element's group, or −1. Without an orthogonal cover each element is a group."""
    sent = book[port] != 0
    symbol, place = (np.cumsum(sent.any(-1)) - 1)[:, None], np.cumsum(sent, -1) - 1
    overlaps = np.delete(book, port, 0)[:, sent].conj() * book[port][sent]
    for symbols, carriers in (*_COVERS, (1, 1)):
        numbers = np.unique((symbol // symbols * sent.shape[1] + place // carriers)[sent], return_inverse=True)[1]
        sums = overlaps @ (numbers[:, None] == np.arange(numbers.max(initial=0) + 1))
        if abs(sums).max(initial=0) <= 1e-4 * abs(overlaps).max(initial=0):
            break
    labels = np.full(sent.shape, -1)
    labels[sent] = numbers
    return labels


def _linear(points: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """[points, anchors]: the weights of the line through the two nearest anchors."""
    if len(anchors) < 2:
        return np.ones((len(points), len(anchors)))
    left = np.clip(np.searchsorted(anchors, points) - 1, 0, len(anchors) - 2)
    share = ((points - anchors[left]) / (anchors[left + 1] - anchors[left]))[:, None]
    return (1 - share) * np.eye(len(anchors))[left] + share * np.eye(len(anchors))[left + 1]
