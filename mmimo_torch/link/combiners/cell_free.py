"""The combiners that only a cell-free network has, after Demir, Björnson and Sanguinetti (2021).

S_u are the users who share a base station with u. All vectors are 0 outside u's cluster.
"""

from typing import cast

import torch
from torch import Tensor

from mmimo_torch.base.tensors import take
from mmimo_torch.link.combiners.combiner import Combiner
from mmimo_torch.link.combiners.pooled import Pooled, noise_of_users, solved_on_clusters, whitener_of
from mmimo_torch.link.combiners.received import Covariance, Noise
from mmimo_torch.link.estimation.error_covariance import Errors
from mmimo_torch.link.estimation.estimate import served_amplitudes
from mmimo_torch.network.serving import Clusters


class PartialMMSE(Combiner, name="p-mmse"):
    """P-MMSE, g = (Σ_{S_u} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ on the antennas of u's cluster."""

    title = "P-MMSE"

    @staticmethod
    def assumes(errors: Errors, tau: Tensor) -> Noise:
        return noise_of_users(errors, cast(Clusters, errors.links.service).partners_by_seat() * tau.unsqueeze(-2))

    def cooperate(self, y: Pooled) -> Tensor:
        whiteners = whitener_of(y.interference.noises[self.assumes], y.estimates).to(y.estimates.dtype)
        return solved_on_clusters(y, y.estimates, y.clusters.partners, whiteners) * y.unit


class PartialRZF(Combiner, name="p-rzf"):
    """P-RZF, g = (Σ_{S_u} τ·ĥĥᴴ + σ²I)⁻¹·ĥ on the antennas of u's cluster."""

    title, assumes = "P-RZF", None

    def cooperate(self, y: Pooled) -> Tensor:
        return solved_on_clusters(y, y.estimates, y.clusters.partners) * y.unit


class LocalMMSE(Combiner, name="l-mmse"):
    """L-MMSE, g = τ·(Σ_{all users} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ at each base station alone."""

    title, distributed = "L-MMSE", True

    def cooperate(self, y: Pooled) -> Tensor:
        loads, clusters = y.loads, y.clusters
        solved = Covariance(y.directions, loads.weights, y.noise).solve(take(loads.index, clusters.seats.numbers))
        scale = served_amplitudes(y.estimate) / y.gains * y.weights / loads.floor
        return solved * clusters.seated(scale.unsqueeze(-2))


class LocalPartialMMSE(Combiner, name="lp-mmse"):
    """LP-MMSE, g = τ·(Σ_{its own users} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ at each base station alone."""

    title, distributed = "LP-MMSE", True

    @staticmethod
    def assumes(errors: Errors, tau: Tensor) -> Noise:
        level, root = noise_of_users(errors, (errors.links.serves() * tau).unsqueeze(-2))
        return Noise(None if level is None else level.squeeze(-2), None if root is None else root.squeeze(-3))

    def cooperate(self, y: Pooled) -> Tensor:
        clusters, seats = y.clusters, y.clusters.seats.numbers
        weights, noise = take(y.weights, seats), y.interference.noises[self.assumes]
        covariance = Covariance(clusters.seated(y.estimates), weights, noise)
        solved = covariance.solve(torch.arange(seats.shape[-1], device=seats.device))
        return solved * take(y.weights * y.gains.rsqrt(), seats).unsqueeze(-2)
