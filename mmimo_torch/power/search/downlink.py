"""Power allocation in the downlink. Powers are [..., 2, L, K], with the uplink's pilot power first and ρ second."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.tensors import as_matrix, safe_divide
from mmimo_torch.efficiency.coupling import Coupling
from mmimo_torch.efficiency.downlink import DownlinkSE, coupling_of
from mmimo_torch.efficiency.sampling_layer import Rate, SampledEstimate
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.link.estimation import MMSEEstimator
from mmimo_torch.network.network import Network, to_bits
from mmimo_torch.network.views import in_float32, is_iid, require_still
from mmimo_torch.power.budget import LOWEST, Budget, Limits, on_device, pair, refuse_excess
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Baselines, Plan, own_layers
from mmimo_torch.power.search.rules import best_rule, confirmed, on_targets, scorer, unstacked

_CENTRE = -10.0  # Of a cell's shares, which only matter relative to one another.


class StationLimits(Limits):
    """A limit on each base station's sum of ρ. The precoders come from the uplink at `reference`.

    A cell has K + 1 variables: the logarithm of the share of its limit that it spends, then each user's part of that.
    """

    def __init__(self, net: Network, budget: Budget) -> None:
        super().__init__(net, budget, "payload")
        sent = self.reference.sum(-1, keepdim=True)
        usual = (sent.sum(-2, keepdim=True) / (sent > 0).sum(-2, keepdim=True)).expand_as(sent)
        self.total = (
            usual
            if budget.station_watts is None
            else on_device(net, budget.station_watts).unsqueeze(-1).expand_as(sent)
        )

    def powers(self, variables: Tensor) -> Tensor:
        spent, parts = variables.exp().unflatten(-1, (self.net.num_cells, -1)).split([1, self.net.users_per_cell], -1)
        return self.spending(parts, spent)

    def variables(self, powers: Tensor) -> Tensor:
        rho = powers.select(-3, 1)
        spent, parts = rho.sum(-1, keepdim=True) / self.total, safe_divide(rho, rho.amax(-1, keepdim=True))
        return torch.cat([spent.log(), parts.log() + _CENTRE], -1).clamp(LOWEST, 0).flatten(-2)

    def scaled(self, variables: Tensor, step: PerUser) -> Tensor:
        return self.variables(self.powers(variables) * step.exp().unsqueeze(-3))

    def checked(self, p: Tensor | None, tau: Tensor) -> Tensor:
        if p is not None and not torch.allclose(p, self.reference, rtol=1e-5, atol=0):
            raise ValueError("In the downlink the precoders come from channel inversion, so give ρ alone, without p.")
        refuse_excess(self.net, "the power of a base station", tau.sum(-1, keepdim=True), self.total)
        return pair(self.reference, tau)

    def plain_rules(self) -> dict[int, Tensor]:
        return {0: self.spending(torch.ones_like(self.reference))}

    def spending(self, parts: PerUser, share: Tensor | float = 1.0) -> Tensor:
        """Each base station spends this share of its limit, in proportion to the parts."""
        parts = parts * self.net.active
        return pair(self.reference, self.total * share * safe_divide(parts, parts.sum(-1, keepdim=True)))

    def fitted(self, rho: PerUser) -> Tensor:
        """Scaled by one factor, so that the most loaded base station is at its limit."""
        return pair(self.reference, rho / (rho.sum(-1, keepdim=True) / self.total).amax(-2, keepdim=True))


@dataclass(frozen=True, eq=False)
class FixedPrecoders(SE):
    """A `DownlinkSE` at fixed uplink powers. Its blocks are drawn once for each drop, and leave a formula in ρ."""

    most_kept: int = 0
    _kept: dict[Any, Coupling] = field(default_factory=dict, init=False)  # a cache, not state

    def __call__(self, drops: Drops, powers: Tensor) -> Tensor:
        if (layer := cast(DownlinkSE, self.layer)).bound != "hardening":  # That bound has no such formula.
            net = drops.seen_by(self)
            p, rho = powers.to(net.dtype).unbind(-3)
            return layer(net, p, p, rho).double()
        return to_bits(self.coupling(drops).nats(powers.select(-3, 1)), drops.net)

    def estimate(self, drops: Drops, powers: Tensor) -> SampledEstimate:
        net, layer = drops.seen_by(self), cast(DownlinkSE, self.layer)
        p, rho = powers.to(net.dtype).unbind(-3)
        return layer.estimate(net, p, p, rho)

    def coupling(self, drops: Drops) -> Coupling:
        if self not in drops.cache:
            keys = [
                (row, drops.net.device, pilots.tobytes())
                for row, pilots in zip(drops.rows.tolist(), drops.net.pilots.numpy(force=True), strict=True)
            ]
            if missing := [n for n, key in enumerate(keys) if key not in self._kept]:
                some = torch.tensor(missing, device="cpu")
                p = drops.limits.reference[some].to(self.net.dtype)
                with torch.no_grad():
                    found = coupling_of(cast(DownlinkSE, self.layer), drops.seen_by(self)[some], p, p)
                self._kept.update({keys[n]: Coupling(*own) for n, *own in zip(missing, *found, strict=True)})
            self._kept.update({key: self._kept.pop(key) for key in keys})  # Those in use go last.
            drops.cache[self] = Coupling(*map(torch.stack, zip(*(self._kept[key] for key in keys), strict=True)))
            for key in list(self._kept)[: -max(self.most_kept, len(keys))]:
                del self._kept[key]
        return drops.cache[self]


class DownlinkPlan(Plan):
    baselines: ClassVar[tuple[str, ...]] = ("equal power", "duality, scaled to fit", "fractional, best exponent")
    training: FixedPrecoders

    def __init__(self, problem: Problem, net: Network) -> None:
        super().__init__(problem, net)
        require_still(net, "The downlink", "the uplink, or leave the Doppler out")
        for name in ("train_on", "score_on"):
            layer = getattr(problem, name)
            if not isinstance(layer, DownlinkSE) and layer not in ("auto", "monte-carlo", None):
                raise ValueError(f"{name} must be a DownlinkSE in the downlink, got {layer!r}. Leave it out.")
        layers = own_layers(problem, problem.train_on) if callable(problem.train_on) else _usual_layers(problem, net)
        self.training, self.scoring = (
            FixedPrecoders(layer, _working(net, cast(DownlinkSE, layer)), most_kept=2 * problem.chunk_size)
            for layer in layers
        )
        self.equivalent = self.training
        if cast(DownlinkSE, layers[0]).bound != "hardening":
            self.cost, self.skips_equivalent = "sampled", True

    def limits(self, net: Network, budget: Budget) -> StationLimits:
        return StationLimits(net, budget)

    def tuned_baselines(self, drops: Drops) -> Baselines:
        """The fractional rule is ρ ∝ d^(−α) in each cell, with the best α and the best common back-off."""
        limits, net = cast(StationLimits, drops.limits), drops.net
        loss = -torch.where(net.active, net.serving_gains / net.noise_power, 1).log()

        def powers(level: Tensor, exponent: Tensor) -> Tensor:
            return limits.spending((as_matrix(exponent) * loss).exp(), as_matrix(level).clamp_max(0).exp())

        exponents = torch.arange(-10, 11, device=loss.device).roll(-10).to(loss.dtype).unsqueeze(-1) / 10
        score, top = scorer(drops, self.training, powers), torch.zeros_like(loss[:, 0, 0])
        rules = best_rule(*(score(top - backoff * math.log(10) / 10, exponents) for backoff in range(0, 42, 2)))
        fractional = best_rule(*unstacked(rules))
        margins: dict[int, Tensor] = {}
        if self.problem.target_se is not None:
            fractional, margins[2] = confirmed(
                drops, self.scoring, powers, best_rule(*unstacked(on_targets(drops, self.scoring, powers, rules)))
            )
        dual = limits.fitted(self.training.coupling(drops).dual(limits.reference))
        return Baselines(torch.stack([limits.plain_rules()[0], dual, powers(*fractional[:2])]), margins)

    def levelled(self, drops: Drops, variables: Tensor) -> Tensor:
        """Max-min is an eigenvalue problem, and this is its power iteration."""
        if self.cost != "formula":
            return variables
        limits, coupling = cast(StationLimits, drops.limits), self.training.coupling(drops)
        rho = limits.powers(variables).select(-3, 1)
        for step in range(3000):
            wanted = safe_divide(coupling.interference(rho), coupling.gains).reshape(rho.shape) * drops.net.active
            rho, before = limits.fitted(wanted).select(-3, 1), rho
            if step % 20 == 0 and checks.holds((rho - before).abs() <= 1e-9 * rho):
                break
        return limits.variables(limits.fitted(rho))


def _usual_layers(problem: Problem, net: Network) -> tuple[Rate, Rate]:
    if problem.score_on is not None:
        problem.refuse("has no effect when score_on is a layer", "scoring_blocks")
    training = 200 if problem.training_blocks is None else problem.training_blocks
    scoring = (400 if is_iid(net) else 200) if problem.scoring_blocks is None else problem.scoring_blocks
    return (
        DownlinkSE(problem.combiner, training, derive_seed(problem.seed, "training")),
        problem.score_on
        or DownlinkSE(problem.combiner, scoring, derive_seed(problem.seed, "scoring"), bound=problem.bound),
    )


def _working(net: Network, layer: DownlinkSE) -> Network:
    """In float32 for a sampled precoder of ours."""
    ours = our_name(layer.combiner) not in (None, "m-zf", "zf", "mf")
    usual = type(layer.estimator) is MMSEEstimator and layer._draws_the_law()
    return in_float32(net) if ours and usual and is_iid(net) else net
