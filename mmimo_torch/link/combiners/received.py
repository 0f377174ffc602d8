"""The covariance of the received payload, in a form without units that every combiner works on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.linalg import factor_covariance, regularized_columns, solve, triangular_inverse
from mmimo_torch.base.products import apply, column_powers, columns, unit_columns
from mmimo_torch.base.tensors import group_sum, safe_divide, squared, take
from mmimo_torch.link.estimation.error_covariance import Errors
from mmimo_torch.link.loads import Loads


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


class NoiseRoots:
    """The factors of coloured noise. Each is costly, so it is made once, on first use."""

    def __init__(self, errors: Errors, payload_power: Tensor) -> None:
        self.errors, self.payload_power = errors, payload_power

    @cached_property
    def true(self) -> Tensor | None:
        return self.errors.noise_root(self.payload_power)

    @cached_property
    def single_cell(self) -> Tensor | None:
        return self.errors.cell_noise_root(self.payload_power)


@dataclass(frozen=True)
class Received:
    """What a base station expects of its payload signal: Σ τ·(ĥĥᴴ + C) + σ²I = n·(U·diag(a)·Uᴴ + N).

    U holds the distinct directions of the estimates, and a the loads on them.
    """

    directions: Tensor  # U, [..., J, M, D]
    loads: Loads
    roots: NoiseRoots | None = None  # None for white errors
    pilot_signals: Callable[[], Tensor] | None = None  # Y·v* [..., J, M, B], where U is not that itself
    pilots: Tensor | None = None  # the served users' columns of it
    num_pilots: int | None = None

    @property
    def noise(self) -> Noise:
        """N: the noise, and every user's estimation error."""
        return Noise(root=self.roots.true if self.roots else None)

    @property
    def cell_noise(self) -> Noise:
        """Z + σ²I: the noise, the own users' errors, and the mean covariance of the other cells."""
        root = self.roots.single_cell if self.roots else None
        return Noise(self.loads.cell_floor) if root is None else Noise(self.loads.floor.reciprocal(), root)

    @cached_property
    def served(self) -> Tensor:
        """The directions of the cell's own users, [..., J, M, K]."""
        return columns(self.directions, self.loads.index)

    def own_loads(self) -> tuple[Tensor, Tensor]:
        """The own cell's load on each column of `served`, and the column that stands for each user.

        Users who share a direction would make a system singular, so the first of them stands for all.
        """
        index = self.loads.index
        first = (index.unsqueeze(-1) == index.unsqueeze(-2)).to(torch.uint8).argmax(-1)
        return group_sum(self.loads.signal, first, first.shape[-1]), first

    def powers(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """uᴴg for the user's own direction, |uᴴg|² [..., D, K] for the others, and gᴴNg."""
        response = (vectors.mH @ self.directions).mH  # Conjugating copies, and the vectors are the smaller.
        own = take(response.mT, self.loads.index.unsqueeze(-1)).squeeze(-1)
        leaks = squared(response).masked_fill(unit_columns(self.loads.index, response.shape[-2]), 0)
        if (root := self.noise.root) is not None:
            vectors = apply(root.mH, vectors)
        return own, leaks, column_powers(vectors)

    def sinr(self, vectors: Tensor, floor: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The paper's (15) for vectors of moderate size, and uᴴg. `floor` scales N."""
        own, leaks, noise = self.powers(vectors)
        gain = squared(own)
        others = (leaks * self.loads.weights.unsqueeze(-1)).sum(-2) + floor * noise
        return safe_divide(self.loads.signal * gain, self.loads.contamination * gain + others), own
