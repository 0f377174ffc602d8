"""The plan of a search in the downlink."""

import math
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, cast

import torch
from torch import Tensor

from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.efficiency.ageing import instants_of
from mmimo_torch.efficiency.closed_forms import WITH_CLOSED_FORM
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.moment_table import MomentTable
from mmimo_torch.efficiency.moments import Moments
from mmimo_torch.efficiency.sampling_layer import Rate, SampledEstimate
from mmimo_torch.fast.choice import has_independent_stations
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.link.estimation import MMSEEstimator
from mmimo_torch.network.clustering import most_served
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import assigned_like, in_float32, is_cell_free, is_iid, require_still
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.limits import payload_rows, usual_power
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.drops import SE, Drops, as_sinr
from mmimo_torch.power.search.link_split import best_split
from mmimo_torch.power.search.phases import Baselines, Phase, Plan, alone, guided, own_layers
from mmimo_torch.power.search.rules import (
    best_rule,
    confirmed,
    on_targets,
    pattern_search,
    raised,
    refined,
    scorer,
    unstacked,
)
from mmimo_torch.power.station_limits import CellLimits, LinkLimits, PooledLimits, StationLimits, limits_of_stations
from mmimo_torch.power.with_targets import WithTargets


@dataclass(frozen=True, eq=False)
class FixedPrecoders(SE):
    """A `DownlinkSE` at fixed uplink powers. Its blocks are drawn once for each drop, and leave a formula in ρ.

    Where no table of moments holds, its cost is "sampled", and the layer is called each time.
    """

    most_kept: int = 0
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)  # a cache, not state

    def __call__(self, drops: Drops, powers: Tensor) -> Tensor:
        if self.cost != "formula":
            return cast(DownlinkSE, self.layer)(*self._arguments(drops, powers)).double()
        return self.moments(drops)._downlink_se(payload_rows(powers).squeeze(-2 if self.by_link else -3))

    def estimate(self, drops: Drops, powers: Tensor) -> SampledEstimate:
        return cast(DownlinkSE, self.layer).estimate(*self._arguments(drops, powers))

    @property
    def by_link(self) -> bool:
        return cast(DownlinkSE, self.layer)._by_link()

    def moments(self, drops: Drops) -> Moments:
        if self not in drops.cache:
            drops.cache[self] = self.moments_of_rows(drops.rows, drops.net, drops.limits.held)
        return drops.cache[self]

    def moments_of_rows(self, rows: Tensor, net: Network, p: Tensor) -> Moments:
        """Of the drops of these numbers, with the pilots and the clusters of `net`."""
        assigned, times = [x for x in (net.pilots, net.serving) if x is not None], instants_of(self.net)
        keys = [
            (
                row,
                net.device,
                net.num_pilots,
                *(x.expand(len(net), -1, -1)[n].numpy(force=True).tobytes() for x in assigned),
            )
            for n, row in enumerate(rows.tolist())
        ]
        if missing := [n for n, key in enumerate(keys) if key not in self._kept]:
            some = torch.tensor(missing, device="cpu")
            seen = assigned_like(self.net[rows[some]].to(net.device), net[some])
            with torch.no_grad():
                powers = dict.fromkeys(("p", "tau"), p[some].to(seen.dtype))
                found = cast(DownlinkSE, self.layer)._moments(seen, powers, times)._table
            self._kept.update({keys[n]: found.map(itemgetter(position)) for position, n in enumerate(missing)})
        self._kept.update({key: self._kept.pop(key) for key in keys})  # Those in use go last.
        table = MomentTable.stacked([self._kept[key] for key in keys])
        for key in list(self._kept)[: -max(self.most_kept, len(keys))]:
            del self._kept[key]
        return Moments(table, net, times, self.by_link, "none")

    def _arguments(self, drops: Drops, powers: Tensor) -> tuple[Network, Tensor, Tensor, Tensor]:
        net = drops.seen_by(self)
        p = powers.select(-3, 0).to(net.dtype)
        return net, p, p, rho_of(self.layer, powers).to(net.dtype)


def rho_of(layer: Rate, powers: Tensor) -> Tensor:
    """In the shape that this `DownlinkSE` takes."""
    return payload_rows(powers) if cast(DownlinkSE, layer)._by_link() else powers.select(-3, 1)


class DownlinkPlan(Plan):
    training: FixedPrecoders
    scoring: FixedPrecoders

    def __init__(self, problem: Problem, net: Network) -> None:
        super().__init__(problem, net)
        if problem.bound == "estimation":
            require_still(net, "The estimation bound", "the hardening bound")
        for name in ("train_on", "score_on"):
            if callable(layer := getattr(problem, name)) and not isinstance(layer, DownlinkSE):
                raise ValueError(f"{name} must be a DownlinkSE in the downlink, got {layer!r}. Leave it out.")
        method = problem.train_on if problem.train_on in ("exact", "deterministic") else "auto"
        usual = self.chosen(net, "training", str(method)).layer, problem.score_on or self.chosen(net, "scoring").layer
        if method != "auto":
            problem.refuse("has no effect, since nothing is sampled", "training_blocks")
            cast(DownlinkSE, usual[0])._require(net, f"train_on={method!r}", '"auto"')
        layers = own_layers(problem, problem.train_on) if callable(problem.train_on) else usual
        training, scoring = cast(tuple[DownlinkSE, DownlinkSE], layers)
        self.by_link = training._by_link()
        if scoring._by_link() != self.by_link:
            raise ValueError("Of the layers that train and score, one is distributed. Make both so, or neither.")
        for layer in (training, scoring):
            layer._checked(net[:1], *[0.0] * 3)
        # The search always takes distributed precoders as independent. The score does so only where that holds.
        exact = not self.by_link or has_independent_stations(scoring, net)
        self.training, self.scoring = (
            FixedPrecoders(
                layer,
                _working(net, layer),
                "formula" if fits and layer.bound == "hardening" else "sampled",
                most_kept=2 * problem.chunk_size,
            )
            for layer, fits in ((training, True), (scoring, exact))
        )
        if problem.objective == "max-min":  # The blocks are drawn once, so the whole search can have enough.
            self.training = cast(FixedPrecoders, self.levelling)
        self.guide = se = self.training
        self.schedule = partial(guided, se, se, True) if se.cost == "formula" else partial(alone, se)
        if problem.objective == "max-min" and se.cost == "formula" and net.doppler is None:
            # Here balancing has the global optimum, and the search only confirms it.
            self.starts_from_classical, self.schedule = True, lambda _: [Phase(se, 5000, 1e-4)]
        self.width = Links(self.gains).served_users.numbers.shape[-1]  # The most users of any base station
        if self.by_link and problem.pilot_allocation != "fixed" and net.clusters_by_rule:
            self.width = max(self.width, most_served(self.gains, max(problem.pilot_lengths or [net.num_pilots])))
        self.baselines = (LinkLimits if self.by_link else PooledLimits if is_cell_free(net) else CellLimits).rules
        if problem.objective == "energy-efficiency":  # At the limit those two would be weak rivals.
            *plain, fractional = self.baselines
            self.baselines = (*plain, *(f"{name}, best back-off" for name in plain), fractional)

    def limits(self, net: Network, budget: Budget, rows: Tensor) -> StationLimits:
        held = self.problem.held_power or usual_power(net)

        def table(p: Tensor) -> MomentTable:
            return self.scoring.moments_of_rows(rows, net, p)._earliest

        return limits_of_stations(net, budget, held, self.by_link, table, self.width)

    def apart(self, powers: Tensor) -> tuple[Tensor, Tensor]:
        return powers.select(-3, 0), rho_of(self.training.layer, powers)

    def tuned_baselines(self, drops: Drops) -> Baselines:
        """The fractional rule has the best of its three exponents, and the best common back-off."""
        limits = cast(StationLimits, drops.limits)

        def powers(parameters: Tensor) -> Tensor:
            level, *exponents = (as_matrix(part.unsqueeze(-1)) for part in parameters.unbind(-1))
            return limits.joined(limits.fractional(*exponents) * level.clamp_max(0).exp())

        grid = torch.tensor([(0, *one) for one in limits.exponents], dtype=torch.float64, device="cpu")
        grid, score = (
            grid.to(drops.net.device).unsqueeze(1).expand(-1, len(drops.rows), -1),
            scorer(drops, self.training, powers),
        )
        rules = best_rule(*(score(raised(grid, -backoff * math.log(10) / 10)) for backoff in range(0, 42, 2)))
        if least_energy := self.problem.objective == "min-energy":
            rules = (score := partial(on_targets, drops, self.training, powers))(rules.parameters)
        fractional, margins = best_rule(*unstacked(rules)), {}
        if self.frees_rivals:
            reach = (0.0 if least_energy else 1.0, *limits.reach)
            fractional = pattern_search(score, fractional, reach, (1, 1, 0.5, 0.5, 0.25, 0.25, 0.12, 0.06))
        if least_energy:
            fractional, margins[2] = confirmed(drops, self.training, self.scoring, powers, fractional.parameters)
        plain = [limits.plain_rules()[0], limits.joined(limits.known_rule(self.training.moments(drops)._earliest))]
        if self.problem.objective == "energy-efficiency":
            plain += [_backed_off(drops, self.training, rule) for rule in plain]
        return Baselines(torch.stack([*plain, powers(fractional.parameters)]), margins)

    def first_rule(self, drops: Drops) -> Tensor:
        return drops.limits.plain_rules()[0]

    def split(self, drops: Drops, powers: Tensor) -> Tensor:
        if not self.by_link:
            return powers
        limits, objective = cast(StationLimits, drops.limits), drops.objective
        least_power = self.problem.objective == "min-energy"
        aims = as_sinr(cast(WithTargets, objective).targets, drops.net) if least_power else 1.0
        targets = (aims * (objective.weights > 0)).double().flatten(-2)
        most = min(self.problem.max_iterations, 400)
        rho = best_split(self.training.moments(drops)._typical, limits.total, targets, least_power, most)
        return limits.joined(rho.unsqueeze(-2))


def _backed_off(drops: Drops, se: SE, rule: Tensor) -> Tensor:
    """A rule with all its ρ times the best common factor."""

    def powers(level: Tensor) -> Tensor:
        return cast(StationLimits, drops.limits).joined(payload_rows(rule) * as_matrix(level.clamp_max(0).exp()))

    score, top = scorer(drops, se, powers), rule.new_zeros(len(rule), 1)
    return powers(refined(score, best_rule(*(score(top - step) for step in range(10))), 1.0, 6).parameters)


def _working(net: Network, layer: DownlinkSE) -> Network:
    """In float32 for a sampled precoder of ours."""
    ours = our_name(layer.combiner) not in (None, *WITH_CLOSED_FORM) and not layer.deterministic
    usual = type(layer.estimator) is MMSEEstimator and layer._draws_the_law()
    return in_float32(net) if ours and usual and (is_iid(net) or is_cell_free(net)) else net
