"""The one place that plans a search: which SE guides, trains and scores, in which phases, and against which rules."""

from dataclasses import fields, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from mmimo_torch.efficiency.closed_forms import WITH_CLOSED_FORM
from mmimo_torch.efficiency.deterministic import DeterministicSE, works_under_correlation
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.moment_table import MomentTable
from mmimo_torch.efficiency.sampling_layer import Rate, SampledSE, independent_pair, reseeded
from mmimo_torch.fast.choice import has_independent_stations
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.link.estimation import MMSEEstimator
from mmimo_torch.network import views
from mmimo_torch.network.clustering import most_served
from mmimo_torch.network.fading import is_linear_array
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import is_cell_free, is_iid
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.limits import Limits, usual_power
from mmimo_torch.power.objectives.listed import kind_of
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import LONG_ARRAY, Choice, Purpose, Scheme, choose_se, usual_normalization
from mmimo_torch.power.search.baselines import BASELINES, downlink_rules, fixed_rules, uplink_rules
from mmimo_torch.power.search.drops import SE, many_blocks, on_many_blocks
from mmimo_torch.power.search.plan import Phase, Plan
from mmimo_torch.power.search.precoders import FixedPrecoders
from mmimo_torch.power.search.schedules import Schedule, alone, guided, on_few_blocks, on_guide_alone, with_targets
from mmimo_torch.power.station_limits import CellLimits, LinkLimits, PooledLimits, limits_of_stations

_MOST_LEVELLING = 2000  # Blocks for the end of max-min


def plan_for(problem: Problem, net: Network) -> Plan:
    """Refuses, before any work, what cannot be done on this network or would have no effect."""
    problem.check_on(net)
    planner = _Planner(problem, net)
    return planner.downlink() if problem.direction == "downlink" else planner.uplink()


class _Planner:
    def __init__(self, problem: Problem, net: Network) -> None:
        self.problem, self.net, self.objective = problem, net, kind_of(problem.objective)
        self.gains = views.without_correlation(net).to(torch.float64)
        scheme = Scheme(**{field.name: getattr(problem, field.name) for field in fields(Scheme)})
        self.scheme = replace(scheme, normalization=problem.normalization or usual_normalization(is_cell_free(net)))

    def uplink(self) -> Plan:
        problem, net, objective, method = self.problem, self.net, self.objective, self.problem.train_on
        guide, fits = self._to_optimise(self._chosen("guide")), not callable(method) and self._has_equivalent()
        if callable(method):
            layer, scorer = _own_layers(problem)
            training = SE(layer, net, broadcasts=False, simulates=isinstance(layer, SampledSE))
            scoring = SE(scorer, net, broadcasts=False)
        elif method == "auto" and fits and not is_iid(net) and not self._polishing_pays():
            guide = training = replace(guide, costly=True)
            scoring = self._scoring()
        else:
            training, scoring = self._training(method, guide, fits), self._scoring()
        # No cheaper SE knows the hardware or the decoding weights.
        from_the_start = method not in ("auto", "deterministic") or isinstance(training.layer, EmpiricalSE)
        schedule, levelling = partial(guided, guide, training, fits), _with_enough_blocks(training)
        if guide.sampled and not training.is_formula:
            schedule = partial(on_few_blocks, [training] if from_the_start else [guide, training], objective.is_minimum)
        elif from_the_start:
            schedule = partial(alone, training)
        elif training is guide and training.costly:  # Max-min on the equivalent of correlated fading ends on blocks.
            schedule, layer = partial(on_guide_alone, guide), reseeded(self._chosen("scoring").layer, "levelling")
            levelling = on_many_blocks(SE(layer, scoring.net, costly=True), _MOST_LEVELLING)
        # Channel inversion is also the fractional rule's last exponent, so it need not have rows of its own.
        rules = BASELINES[0 if usual_power(net) == "inversion" else 2 :]
        return self._plan(
            schedule,
            objective.has_several_peaks,  # The classical algorithm may find a higher one.
            limits=partial(_limits_of_users, problem),
            rules=rules if problem.tune_baselines else rules[::2],
            tune=uplink_rules if problem.tune_baselines else fixed_rules,
            guide=guide,
            training=training,
            scoring=scoring,
            levelling=levelling,
            guide_fits=fits,
            tries_several_starts=objective.has_several_peaks and problem.target_se is None and not training.costly,
            tunes_on_few_blocks=guide.sampled and not objective.is_minimum and problem.target_se is None,
            frees_pilot_share=problem.control == "joint",
        )

    def downlink(self) -> Plan:
        problem, net, (layer, scorer) = self.problem, self.net, self._precoders()
        # The search always takes distributed precoders as independent. The score does so only where that holds.
        by_link, kept = layer._by_link(), 2 * problem.chunk_size
        se, scoring = (
            FixedPrecoders(one, _working(net, one), simulates=not (fits and one.bound == "hardening"), most_kept=kept)
            for one, fits in ((layer, True), (scorer, not by_link or has_independent_stations(scorer, net)))
        )
        if self.objective.is_minimum:  # The blocks are drawn once, so the whole search can have enough.
            se = _with_enough_blocks(se)
        schedule: Schedule = partial(guided, se, se, True) if se.is_formula else partial(alone, se)
        # Here balancing has the global optimum, and the search only confirms it.
        if solved := self.objective.is_minimum and bool(self.objective.rival) and se.is_formula and net.doppler is None:
            schedule = lambda _: [Phase(se, 5000, 1e-4)]  # noqa: E731
        width = Links(self.gains).served_users.numbers.shape[-1]  # The most users of any base station
        if by_link and problem.pilot_allocation != "fixed" and net.clusters_by_rule:
            width = max(width, most_served(self.gains, max(problem.pilot_lengths or [net.num_pilots])))
        *plain, fractional = (LinkLimits if by_link else PooledLimits if is_cell_free(net) else CellLimits).rules
        # Where watts count, rules at the limit would be weak rivals.
        backed_off = [f"{name}, best back-off" for name in plain if self.objective.counts_watts]
        return self._plan(
            schedule,
            solved,
            limits=partial(_limits_of_stations, problem, scoring, width),
            rules=(*plain, *backed_off, fractional) if problem.tune_baselines else tuple(plain),
            tune=downlink_rules if problem.tune_baselines else fixed_rules,
            **dict.fromkeys(("guide", "training", "levelling"), se),
            scoring=scoring,
        )

    def _plan(self, schedule: Schedule, classical_first: bool, **parts: Any) -> Plan:
        problem, targets = self.problem, self.problem.target_se is not None
        return Plan(
            gains=self.gains,
            phases=tuple(with_targets(schedule) if targets else schedule(self.objective.is_minimum)),
            max_iterations=problem.max_iterations,
            starts_from_classical=bool(problem.rival) and (classical_first or targets),
            **parts,
        )

    def _chosen(self, purpose: Purpose, method: str = "auto") -> Choice:
        """The layer for a purpose, with the problem's blocks and seed."""
        blocks = {"training": self.problem.training_blocks, "scoring": self.problem.scoring_blocks}.get(purpose)
        return choose_se(self.net, self.scheme, purpose, method, blocks, self.problem.seed)

    def _has_equivalent(self) -> bool:
        """Whether the uplink's guide is an equivalent of this very link."""
        net, in_model = self.net, self.scheme.bound_name == "side-information" and not is_cell_free(self.net)
        return in_model and (is_iid(net) or works_under_correlation(self.problem.combiner) and not views.has_mean(net))

    def _polishing_pays(self) -> bool:
        """Whether Monte Carlo is likely to improve on the optimum of beamspace, under correlation.

        For M-MMSE on a long linear array it changes a mean over the users by under 0.2%, in either direction. Max-min
        and least energy end with balancing or tracking on many blocks, which corrects each user better.
        """
        problem, net = self.problem, self.net
        known = isinstance(problem.objective, str) and problem.combiner == "m-mmse"
        unasked = problem.training_blocks is None and net.num_antennas >= LONG_ARRAY
        return not (known and unasked and not views.has_mean(net) and is_linear_array(fading_of(net)))

    def _training(self, method: str, guide: SE, guide_fits: bool) -> SE:
        problem, net = self.problem, self.net
        if method == "deterministic" and not guide_fits:
            views.require_iid(net, "train_on='deterministic'", '"monte-carlo"')
        choice = self._chosen("training", method)
        if isinstance(choice.layer, ExactSE):
            choice.layer._require(net, "train_on='exact'", '"monte-carlo"')
        if choice.method != "monte-carlo" and problem.training_blocks is not None and not self.scheme.by_link:
            raise ValueError('training_blocks has no effect, since nothing is sampled. Set train_on to "monte-carlo".')
        if method == "deterministic":
            DeterministicSE(problem.combiner)
        is_guide = choice.method == "deterministic" or choice.method == "exact" and self.scheme.by_link
        return guide if is_guide else self._to_optimise(choice)

    def _scoring(self) -> SE:
        if self.problem.score_on is not None:
            return SE(self.problem.score_on, self.net, broadcasts=False)
        layer, method = self._chosen("scoring")
        if method == "exact" and not self.scheme.by_link:  # Released calls give block counts for the closed forms.
            self.problem.refuse("has no effect, since the exact SE scores this problem", "scoring_blocks")
        if self._in_model and views.has_iid_cells(self.net):
            return SE(layer, self.gains)
        # Large matrices are faster in float32, whose rounding is far below the error of the usual count of blocks.
        large = is_cell_free(net := self.net) or net.num_antennas >= LONG_ARRAY
        usual = self._in_model and method == "monte-carlo" and self.problem.scoring_blocks is None
        return SE(layer, net, narrow=large and usual)

    def _to_optimise(self, choice: Choice) -> SE:
        """A layer, with the network that it works on best."""
        (layer, method), net, simple = choice, self.net, views.has_iid_cells(self.net)
        if method == "deterministic":
            return SE(layer, self.gains if is_iid(net) else views.in_beamspace(net))
        if isinstance(layer, ExactSE):  # Its checks would wait on the device.
            return SE(layer._se, self.gains if is_iid(net) else net.to(torch.float64))
        if self._in_model:
            net = self.gains if simple else views.in_float32(net) if is_cell_free(net) else net
        return SE(layer, net, simulates=True, costly=not (simple or isinstance(layer, EmpiricalSE)))

    @property
    def _in_model(self) -> bool:
        """Otherwise a part may need the network as it was given, with its precision and its extras."""
        return bool(our_name(self.problem.combiner)) and not self.scheme.hardware

    def _precoders(self) -> tuple[DownlinkSE, DownlinkSE]:
        """The downlink's layers that train and score."""
        problem, net = self.problem, self.net
        method = problem.train_on if problem.train_on in ("exact", "deterministic") else "auto"
        usual = self._chosen("training", str(method)).layer, problem.score_on or self._chosen("scoring").layer
        if method != "auto":
            problem.refuse("has no effect, since nothing is sampled", "training_blocks")
            cast(DownlinkSE, usual[0])._require(net, f"train_on={method!r}", '"auto"')
        layers = cast(tuple[DownlinkSE, DownlinkSE], _own_layers(problem) if callable(problem.train_on) else usual)
        if layers[0]._by_link() != layers[1]._by_link():
            raise ValueError("Of the layers that train and score, one is distributed. Make both so, or neither.")
        for layer in layers:
            layer._checked(net[:1], *[0.0] * 3)
        return layers


def _own_layers(problem: Problem) -> tuple[Rate, Rate]:
    """A user's layer to train on, and what scores: the same on other blocks, unless another layer is given."""
    layer = cast(Rate, problem.train_on)
    if problem.score_on is None or problem.score_on is layer:
        return independent_pair(layer)
    return reseeded(layer, "climbing"), problem.score_on  # The two may well share the default seed.


def _with_enough_blocks(se: SE) -> Any:
    few = se.sampled and getattr(se.layer, "num_blocks", 0) < many_blocks(se.net, _MOST_LEVELLING)
    return on_many_blocks(se, _MOST_LEVELLING) if few else se


def _working(net: Network, layer: DownlinkSE) -> Network:
    """In float32 for a sampled precoder of ours."""
    ours = our_name(layer.combiner) not in (None, *WITH_CLOSED_FORM) and not layer.deterministic
    usual = type(layer.estimator) is MMSEEstimator and layer._draws_the_law()
    return views.in_float32(net) if ours and usual and (is_iid(net) or is_cell_free(net)) else net


def _limits_of_users(problem: Problem, net: Network, budget: Budget, rows: Tensor) -> Limits:
    return Limits(net, budget, problem.control, problem.held_power or "inversion")


def _limits_of_stations(
    problem: Problem, scoring: FixedPrecoders, width: int, net: Network, budget: Budget, rows: Tensor
) -> Limits:
    def table(p: Tensor) -> MomentTable:
        return scoring.moments_of_rows(rows, net, p)._earliest

    return limits_of_stations(net, budget, problem.held_power or usual_power(net), scoring.by_link, table, width)
