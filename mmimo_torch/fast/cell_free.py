"""The payload of a cell-free network, where each user is heard on the pooled antennas of its base stations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from mmimo_torch.base.checks import has_values, holds
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.linalg import diagonal, triangular_inverse
from mmimo_torch.base.products import apply, column_powers, columns, mix
from mmimo_torch.base.tensors import as_matrix, group_sum, safe_divide, safe_sqrt, scaled, squared, take
from mmimo_torch.fast.errors import Errors, root_with_noise
from mmimo_torch.fast.estimate import DirectionalEstimate, served_amplitudes
from mmimo_torch.fast.received import Covariance, Noise, Received
from mmimo_torch.network.clusters import Clusters, Listing
from mmimo_torch.network.links import clusters_of


@dataclass(frozen=True)
class Pooled(Received):
    """Σ τ·ĥĥᴴ + Z = σ²·(E·diag(w)·Eᴴ + N) over all antennas, where N has a block for each base station.

    E holds each user's estimate over the root of its serving gain, and w is its SNR at that gain.
    """

    estimate: DirectionalEstimate

    @property
    def clusters(self) -> Clusters:
        return clusters_of(self.estimate._links)

    @cached_property
    def gains(self) -> Tensor:
        """The serving gains [..., 1, U]. They only set a scale."""
        gains = self.estimate.network.serving_gains.detach()
        return torch.where(gains > 0, gains, self.estimate.network.noise_power)

    @property
    def directions_of_users(self) -> Tensor:
        """[..., J, M, U], where those who share a direction each have a column of it."""
        return self.directions if self.estimate._variances.distinct else self.served

    @cached_property
    def estimates(self) -> Tensor:
        """E [..., J, M, U]."""
        return self.directions_of_users * (served_amplitudes(self.estimate) * self.gains.rsqrt()).unsqueeze(-2)

    @cached_property
    def weights(self) -> Tensor:
        """w [..., 1, U]."""
        return self.gains / self.estimate.network.noise_power * cast(Tensor, self.interference.payload_power)

    @property
    def unit(self) -> Tensor:
        """[..., J, 1, S]: what takes (E·diag(w)·Eᴴ + N)⁻¹·E to (Σ τ·ĥĥᴴ + Z)⁻¹·ĥ, for each served user."""
        return take(self.gains.sqrt() / self.estimate.network.noise_power, self.clusters.users.numbers).unsqueeze(-2)

    @property
    def station_noise(self) -> Noise:
        """N at each base station."""
        return Noise(self.per_pilot.noise_level, self.noise.root)

    def amplitudes(self) -> Tensor:
        return safe_sqrt(self.weights)

    def rescaled(self, vectors: Tensor) -> Tensor:
        return self.clusters.without_scale(vectors)[0]

    def vectors_of(self, combiner: Any) -> Tensor:
        clusters, of_served_users = self.clusters, combiner.cooperate(self)
        largest = clusters.by_user(of_served_users.detach().mT.abs()).amax((-2, -1)).unsqueeze(-2)
        shrink = (largest > 0) / largest.clamp_min(torch.finfo(largest.dtype).tiny)
        return clusters.of_all_users(of_served_users * take(shrink, clusters.users.numbers).unsqueeze(-2))

    def sinr(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's (15) on the pooled antennas, [..., 1, U], and eᴴg."""
        response, root = self.clusters.combined(vectors, self.estimates), self.noise.root
        heard = squared(response) * self.weights.unsqueeze(-2)
        others = heard.masked_fill(torch.eye(heard.shape[-1], dtype=torch.bool, device=heard.device), 0).sum(-1)
        of_served_users = self.clusters.of_served_users(vectors)
        noise = self.per_pilot.noise_level * column_powers(
            of_served_users if root is None else apply(root.mH, of_served_users)
        )
        noise = group_sum(noise.flatten(-2), self.clusters.users.numbers.flatten(-2), heard.shape[-1]).unsqueeze(-2)
        return safe_divide(diagonal(heard), others + noise), diagonal(response).conj()


def noise_of_users(errors: Errors, weights: Tensor) -> Noise:
    """I + Σ τ·C/σ², [..., J, n] of them, for n sets of powers [..., J, n, U]."""
    weights = weights / errors.links.net.noise_power
    if errors.white:
        return Noise(1 + (weights * errors.variance().unsqueeze(-2)).sum(-1, keepdim=True))
    return Noise(root=root_with_noise(mix(weights, errors.covariance())))


def whitener_of(noise: Noise, like: Tensor) -> Tensor:
    """W [..., M, M] with WᴴW = N⁻¹, for vectors like [..., M, n]."""
    level, root = noise
    whitener = (
        torch.eye(like.shape[-2], dtype=like.dtype, device=like.device) if root is None else triangular_inverse(root)
    )
    return whitener if level is None else whitener * level.rsqrt().unsqueeze(-1)


def solved_on_clusters(
    y: Pooled, estimates: Tensor, neighbours: Tensor | None, whiteners: Tensor | None = None
) -> Tensor:
    """(Σ w·e·eᴴ + N)⁻¹·e on the antennas of each user's base stations: [..., J, M, S].

    The sum is over its `neighbours` [..., U, U], or over all. N is I, or has the `whiteners` [..., J, S, M, M].
    """
    size, users, batches = estimates.shape[-2], y.clusters.users.numbers.shape, list(_batches(y, neighbours))
    # The gradient of a gather is as large as all estimates, so one serves all batches. Without it, memory comes first.
    together = [batches] if needs_gradient(estimates) else [[batch] for batch in batches]
    gathered, found, positions = (part for some in together for part in _gathered(estimates, some)), [], []
    for batch, local in zip(batches, gathered, strict=True):
        stations, others = batch.stations, batch.neighbours
        if whiteners is None:
            local = scaled(local, as_matrix(stations.valid))
        else:
            white = columns(whiteners.flatten(-2).flatten(-3, -2).mT, batch.positions.select(-1, 0).flatten(-2)).mT
            white = white.unflatten(-1, (size, size)).unflatten(-3, stations.valid.shape[-2:]) * as_matrix(
                stations.valid
            )
            local = white @ local
        weights = take(y.weights, others.numbers) * others.valid
        solved = Covariance(local.flatten(-3, -2), weights, Noise()).solve(batch.own).unflatten(-2, (-1, size))
        solved = solved if whiteners is None else white.mH @ solved  # [..., systems, n, M, K]
        found.append(solved.movedim(-2, -4).flatten(-3))
        positions.append(batch.positions.flatten(-3).unsqueeze(-2))
    by_served_user = group_sum(torch.cat(found, -1), torch.cat(positions, -1), users[-2:].numel())
    return by_served_user.unflatten(-1, users[-2:]).transpose(-3, -2)


def _gathered(estimates: Tensor, batches: list["_Batch"]) -> Iterator[Tensor]:
    """Each batch's estimates [..., systems, n, M, P], by one gather."""
    size, count = estimates.shape[-2:]
    antennas = torch.arange(size, device=estimates.device).unsqueeze(-1)
    entries = [
        (as_matrix(one.stations.numbers) * size + antennas) * count + one.neighbours.numbers.unsqueeze(-2).unsqueeze(-2)
        for one in batches
    ]
    flat = [one.flatten(-4) for one in entries]
    parts = take(estimates.flatten(-3), torch.cat(flat, -1)).split([one.shape[-1] for one in flat], -1)
    return (part.unflatten(-1, one.shape[-4:]) for part, one in zip(parts, entries, strict=True))


class _Batch(NamedTuple):
    """Systems that are solved together. Each is for K users who have the same cluster."""

    stations: Listing  # [..., systems, n]
    positions: Tensor  # [..., systems, n, K]: their positions among the served users there
    neighbours: Listing  # [..., systems, P]
    own: Tensor  # where the users are among the neighbours


def _batches(y: Pooled, neighbours: Tensor | None) -> Iterator[_Batch]:
    """Users of like size go together, so that little is padded, and as many as a chunk holds."""
    clusters, (*blocks, _, size, count) = y.clusters, y.estimates.shape
    neighbours = (
        clusters.matrix.new_ones((*clusters.matrix.shape[:-2], count, count)) if neighbours is None else neighbours
    )
    others, own = Listing.of(neighbours), diagonal(neighbours.cumsum(-1)).unsqueeze(-1) - 1
    widths = torch.stack([clusters.stations.valid.sum(-1).clamp_min(1), others.valid.sum(-1)], -2)
    order = widths.prod(-2).argsort(dim=-1, descending=True, stable=True)
    needs = [[listing.numbers.shape[-1]] * count for listing in (clusters.stations, others)]
    if known := has_values(order) and order.numel() > 0:
        needs = columns(widths, order).reshape(-1, 2, count).amax(0).tolist()
    shared, first = known and holds(clusters.matrix), 0  # If all serve all, one system is enough.
    while first < count:
        number = min(
            count - first, how_many(2 * torch.Size(blocks).numel() * size * needs[0][first] * needs[1][first], order)
        )
        users = order.narrow(-1, first, 1 if shared else number)
        n, p = (max(need[first : first + number]) for need in needs)

        def of_users(table: Tensor, width: int, users: Tensor = users) -> Tensor:
            return columns(table.narrow(-1, 0, width).mT, users).mT

        everyone = order.unsqueeze(-2)
        yield _Batch(
            Listing(*(of_users(part, n) for part in clusters.stations)),
            of_users(clusters.positions, n, order).mT.unsqueeze(-3)
            if shared
            else of_users(clusters.positions, n).unsqueeze(-1),
            Listing(*(of_users(part, p) for part in others)),
            everyone if shared else of_users(own, 1),
        )
        first += count if shared else number
