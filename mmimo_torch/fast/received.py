"""The covariance of the received payload, in a form without units that every combiner works on."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.linalg import factor_covariance, regularized_columns, solve, triangular_inverse
from mmimo_torch.base.products import apply, column_powers, columns, rescaled, unit_columns
from mmimo_torch.base.tensors import group_sum, safe_divide, safe_sqrt, squared, take
from mmimo_torch.efficiency.received_powers import ReceivedPowers, received_powers
from mmimo_torch.fast.errors import Errors
from mmimo_torch.fast.estimate import DirectionalEstimate
from mmimo_torch.link.estimation import received_pilots


class Covariance(NamedTuple):
    """U·diag(a)·Uᴴ + N, for U [..., M, D]. `solve` works in the smaller of M and D."""

    directions: Tensor
    weights: Tensor
    noise: "Noise"

    def solve(self, index: Tensor) -> Tensor:
        """The inverse, times the columns `index` of U."""
        solved, level = self.expand(index)[0], self.noise.level
        return solved if level is None else solved / level.unsqueeze(-1)

    def expand(self, index: Tensor) -> tuple[Tensor, Tensor | None]:
        """The same at a noise level of 1, and its coefficients on the whitened U if the solve gave them."""
        level, root = self.noise
        weights = self.weights if level is None else self.weights / level
        if self.directions.shape[-1] > self.directions.shape[-2]:
            matrix, lower = factor_covariance(self.directions, weights, root)
            return solve(matrix, lower, columns(self.directions, index)).to(self.directions.dtype), None
        if root is None:
            return regularized_columns(self.directions, weights, index)
        whitener = triangular_inverse(root)
        solved, coefficients = regularized_columns(apply(whitener, self.directions), weights, index)
        return apply(whitener.mH, solved), coefficients


class Noise(NamedTuple):
    """N = level·root·rootᴴ. What is None is 1, or I."""

    level: Tensor | None = None
    root: Tensor | None = None


# A noise of `Received` by its name, or a combiner's own function of the errors and τ.
NoiseKind: TypeAlias = str | Callable[[Errors, Tensor], Noise] | None


class Interference(NamedTuple):
    """What a base station knows of its payload before any fading is drawn. All blocks share it."""

    per_pilot: ReceivedPowers
    noises: dict[NoiseKind, Noise]
    payload_power: Tensor | None = None


def interference_of(errors: Errors, payload_power: Tensor, noises: Collection[NoiseKind]) -> Interference:
    """With just the named noises of `Received`, since under correlation each is costly."""
    per_pilot = received_powers(errors.links, errors.variances, payload_power, errors.white)
    found: dict[NoiseKind, Noise] = {kind: kind(errors, payload_power) for kind in noises if callable(kind)}
    if "noise" in noises:
        found["noise"] = Noise(root=errors.noise_root(payload_power))
    if "cell_noise" in noises:
        root = errors.cell_noise_root(payload_power)
        found["cell_noise"] = (
            Noise(per_pilot.cell_noise_level) if root is None else Noise(per_pilot.noise_level.reciprocal(), root)
        )
    return Interference(per_pilot, found, payload_power)


def white_interference(per_pilot: ReceivedPowers, level: Tensor | None = None) -> Interference:
    return Interference(per_pilot, {"noise": Noise(level), "cell_noise": Noise(per_pilot.cell_noise_level)})


@dataclass(frozen=True)
class Received:
    """What a base station expects of its payload signal: Σ τ·(ĥĥᴴ + C) + σ²I = n·(U·diag(a)·Uᴴ + N).

    U holds the distinct directions of the estimates, and a the payload power received along each.
    """

    directions: Tensor  # U, [..., J, M, D]
    interference: Interference
    estimate: DirectionalEstimate | None = None  # None where U only stands for the pilots' directions

    @property
    def per_pilot(self) -> ReceivedPowers:
        return self.interference.per_pilot

    loads = per_pilot  # Its name in a released `solve`.

    @property
    def noise(self) -> Noise:
        """N: the noise, and every user's estimation error."""
        return self.interference.noises["noise"]

    @property
    def cell_noise(self) -> Noise:
        """Z + σ²I: the noise, the own users' errors, and the mean covariance of the other cells."""
        return self.interference.noises["cell_noise"]

    def pilot_signals(self) -> tuple[Tensor, Tensor] | None:
        """Y·v* [..., J, M, B] and the served users' columns of it, or None where U is that itself."""
        return received_pilots(self.estimate) if self.estimate and self.estimate._variances.distinct else None

    @cached_property
    def served(self) -> Tensor:
        """The directions of the cell's own users, [..., J, M, K]."""
        return columns(self.directions, self.per_pilot.index)

    def own_weights(self) -> tuple[Tensor, Tensor]:
        """The own cell's power on each column of `served`, and the column that stands for each user.

        Users who share a direction would make a system singular, so the first of them stands for all.
        """
        index = self.per_pilot.index
        first = (index.unsqueeze(-1) == index.unsqueeze(-2)).to(torch.uint8).argmax(-1)
        return group_sum(self.per_pilot.signal, first, first.shape[-1]), first

    def amplitudes(self) -> Tensor:
        """√τ·ĥ/σ of each served user over its direction."""
        return safe_sqrt(self.per_pilot.signal * self.per_pilot.noise_level)

    def rescaled(self, vectors: Tensor) -> Tensor:
        """At a moderate size."""
        return rescaled(vectors)

    def vectors_of(self, combiner: Any) -> Tensor:
        """One of our combiners' g, at a moderate size."""
        return rescaled(combiner.solve(self))

    def powers(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """uᴴg for the user's own direction, |uᴴg|² [..., D, K] for the others, and gᴴNg."""
        response = (vectors.mH @ self.directions).mH  # Conjugating copies, and the vectors are the smaller.
        own = take(response.mT, self.per_pilot.index.unsqueeze(-1)).squeeze(-1)
        leaks = squared(response).masked_fill(unit_columns(self.per_pilot.index, response.shape[-2]), 0)
        level, root = self.noise
        noise = column_powers(vectors if root is None else apply(root.mH, vectors))
        return own, leaks, noise if level is None else level * noise

    def sinr(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's (15) for vectors of moderate size, and uᴴg."""
        own, leaks, noise = self.powers(vectors)
        gain = squared(own)
        others = (leaks * self.per_pilot.weights.unsqueeze(-1)).sum(-2) + noise
        return safe_divide(self.per_pilot.signal * gain, self.per_pilot.contamination * gain + others), own
