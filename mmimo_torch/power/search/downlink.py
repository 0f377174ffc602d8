"""Power allocation in the downlink. Powers are [..., 2, L, K], with the uplink's pilot power first and ρ second."""

import math
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.tensors import as_matrix, safe_divide
from mmimo_torch.efficiency.coupling import Coupling
from mmimo_torch.efficiency.downlink import DownlinkSE, coupling_of
from mmimo_torch.efficiency.sampling_layer import Rate
from mmimo_torch.efficiency.units import to_bits
from mmimo_torch.link.channel import RayleighChannel
from mmimo_torch.link.combiners.combiner import named_combiner
from mmimo_torch.link.estimation.estimators import MMSEEstimator
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import without_correlation
from mmimo_torch.power.budget import LOWEST, Budget, Limits, on_device, pair
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.phases import Route, own_route

_CENTRE = -10.0  # Of a cell's shares, which only matter relative to one another.


class StationLimits(Limits):
    """A limit on each base station's sum of ρ. The precoders come from the uplink at `reference`.

    A cell has K + 1 controls: the logarithm of the share of its limit that it spends, then each user's part of that.
    """

    def __init__(self, net: Network, budget: Budget) -> None:
        super().__init__(net, budget, "payload")
        loads = self.reference.sum(-1, keepdim=True)
        usual = (loads.sum(-2, keepdim=True) / (loads > 0).sum(-2, keepdim=True)).expand_as(loads)
        self.total = (
            usual
            if budget.station_watts is None
            else on_device(net, budget.station_watts).unsqueeze(-1).expand_as(loads)
        )

    def powers(self, controls: Tensor) -> Tensor:
        spent, parts = controls.exp().unflatten(-1, (self.net.num_cells, -1)).split([1, self.net.users_per_cell], -1)
        return self.spending(parts, spent)

    def controls(self, powers: Tensor) -> Tensor:
        rho = powers.select(-3, 1)
        spent, parts = rho.sum(-1, keepdim=True) / self.total, safe_divide(rho, rho.amax(-1, keepdim=True))
        return torch.cat([spent.log(), parts.log() + _CENTRE], -1).clamp(LOWEST, 0).flatten(-2)

    def scaled(self, controls: Tensor, step: PerUser) -> Tensor:
        return self.controls(self.powers(controls) * step.exp().unsqueeze(-3))

    def spending(self, parts: PerUser, share: Tensor | float = 1.0) -> Tensor:
        """Each base station spends this share of its limit, in proportion to the parts."""
        parts = parts * self.net.active
        return pair(self.reference, self.total * share * safe_divide(parts, parts.sum(-1, keepdim=True)))

    def fitted(self, rho: PerUser) -> Tensor:
        """Scaled by one factor, so that the most loaded base station is at its limit."""
        return pair(self.reference, rho / (rho.sum(-1, keepdim=True) / self.total).amax(-2, keepdim=True))


class DownlinkDrops(Drops):
    """The precoders are fixed, so each layer's blocks are drawn once, and leave a formula in ρ."""

    limits: StationLimits
    baselines: ClassVar[tuple[str, ...]] = ("equal power", "duality, scaled to fit", "fractional, best exponent")
    rough_of = staticmethod(without_correlation)

    @staticmethod
    def route_of(problem: Problem, net: Network) -> Route:
        named_combiner(problem.combiner).check(net)
        for name in ("train_on", "score_on"):
            if not isinstance(layer := getattr(problem, name), DownlinkSE) and layer not in (
                "auto",
                "monte-carlo",
                None,
            ):
                raise ValueError(f"{name} must be a DownlinkSE in the downlink, got {layer!r}. Leave it out.")
        if callable(problem.train_on):
            own = own_route(problem, problem.train_on)
            return Route(own.guide, own.guide, own.scorer, "formula", direct=False)
        if problem.score_on is not None:
            problem.refuse("has no effect when score_on is a layer", "scoring_blocks")
        training = 200 if problem.training_blocks is None else problem.training_blocks
        scoring = (
            (400 if fading_of(net).isotropic else 200) if problem.scoring_blocks is None else problem.scoring_blocks
        )
        guide: Any = DownlinkSE(problem.combiner, training, derive_seed(problem.seed, "training"))
        scorer = problem.score_on or DownlinkSE(problem.combiner, scoring, derive_seed(problem.seed, "scoring"))
        return Route(guide, guide, scorer, "formula", direct=False)

    @staticmethod
    def num_controls(net: Network) -> int:
        return net.num_cells * (net.users_per_cell + 1)

    def limits_of(self, net: Network, budget: Budget) -> StationLimits:
        return StationLimits(net, budget)

    @cached_property
    def _couplings(self) -> dict[Any, Coupling]:
        return {}

    def coupling(self, layer: Any) -> Coupling:
        if layer not in self._couplings:
            for n, notes in enumerate(self.notes):
                if layer not in notes:
                    drop = _working(self.given[n], layer)
                    with torch.no_grad():
                        notes[layer] = coupling_of(layer, drop, *[self.limits.reference[n].to(drop.dtype)] * 2)
            fields = zip(*(notes[layer] for notes in self.notes), strict=True)
            self._couplings[layer] = Coupling(*map(torch.stack, fields))
        return self._couplings[layer]

    def se(self, rate: Rate, powers: Tensor) -> Tensor:
        return to_bits(self.coupling(rate).nats(powers.select(-3, 1)), self.plain)

    def standard_error(self, layer: Any, powers: Tensor) -> Tensor:
        p, rho = powers.to(self.given.dtype).unbind(-3)
        return layer.estimate(self.given, p, p, rho).standard_error.double()

    def baseline_powers(self) -> Tensor:
        """The fractional rule is ρ ∝ d^(−α) in each cell, with the best α and the best common back-off."""
        limits, guide = self.limits, self.route.guide
        loss = -torch.where(self.net.active, self.plain.serving_gains / self.plain.noise_power, 1).log()
        exponents = torch.arange(-10, 11, device=loss.device).roll(-10).reshape(-1, 1, 1, 1) / 10
        best, value = limits.spending(torch.ones_like(loss)), torch.full_like(loss[:, 0, 0], -math.inf)
        for backoff in range(0, 42, 2):
            rules = limits.spending((exponents * loss).exp(), 10 ** (-backoff / 10))
            top, index = self.values(guide, rules).max(0)
            best = torch.where(
                as_matrix(top > value).unsqueeze(-1), rules[index, torch.arange(len(loss), device=loss.device)], best
            )
            value = torch.maximum(top, value)
        return torch.stack(
            [limits.spending(torch.ones_like(loss)), limits.fitted(self.coupling(guide).dual(limits.reference)), best]
        )

    def first_controls(self, controls: Tensor) -> Tensor:
        return controls

    def levelled(self, controls: Tensor) -> Tensor:
        """Max-min is an eigenvalue problem, and this is its power iteration."""
        coupling, rho = self.coupling(self.route.guide), self.limits.powers(controls).select(-3, 1)
        for step in range(3000):
            wanted = safe_divide(coupling.interference(rho), coupling.gains).reshape(rho.shape) * self.net.active
            rho, before = self.limits.fitted(wanted).select(-3, 1), rho
            if step % 20 == 0 and checks.holds((rho - before).abs() <= 1e-9 * rho):
                break
        return self.limits.controls(self.limits.fitted(rho))


def _working(net: Network, layer: DownlinkSE) -> Network:
    """Float32 halves the cost of a sampled precoder, and errs far less than the sampling."""
    ours = isinstance(layer.combiner, str) and not named_combiner(layer.combiner).zero_forcing
    usual = type(layer.estimator) is MMSEEstimator and type(layer.channel) is RayleighChannel
    in_range = checks.holds((net.serving_gains > 1e-25) | ~net.active) and 1e-25 < net.noise_power < 1e25
    return net.to(torch.float32) if ours and usual and in_range and fading_of(net).isotropic else net
