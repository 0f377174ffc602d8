"""The plan of a search in the uplink."""

from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.efficiency.deterministic import (
    DeterministicSE,
    beamspace_guide,
    has_equivalent,
    works_under_correlation,
)
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE, has_exact_se
from mmimo_torch.efficiency.methods import default_blocks, unchecked
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE, MonteCarloSE, ScoringMonteCarloSE
from mmimo_torch.efficiency.sampling_layer import Rate, without_warnings_of_bias
from mmimo_torch.fast.choice import has_control_variate
from mmimo_torch.link.combiners.combiner import is_distributed, our_name
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.network.fading import is_linear_array
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import has_mean, in_beamspace, in_float32, is_iid, require_iid, without_correlation
from mmimo_torch.power.budget import Budget, Limits
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.baselines import BASELINES, uplink_baselines
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Baselines, Plan, own_layers
from mmimo_torch.power.search.starts import best_start
from mmimo_torch.power.search.targets import meeting

_LONG_ARRAY = 32


class UplinkPlan(Plan):
    def __init__(self, problem: Problem, net: Network) -> None:
        super().__init__(problem, net)
        # Channel inversion is also the fractional rule's last exponent, so it need not have rows of its own.
        self.baselines, method = BASELINES[0 if self.kind.usual_power == "inversion" else 2 :], problem.train_on
        for name in ("train_on", "score_on"):
            if isinstance(getattr(problem, name), DownlinkSE):
                raise ValueError(f'{name} is a DownlinkSE, and this is the uplink. Set direction to "downlink".')
        self.equivalent = self._equivalent(net)
        if callable(method):
            self.training, self.scoring = (SE(layer, net, broadcasts=False) for layer in own_layers(problem, method))
            self.cost, self.skips_equivalent, self.equivalent_fits = (
                "sampled" if self.training.sampled else "formula",
                True,
                False,
            )
            return
        if parts := simulated_parts(problem):
            blocks = 100 if problem.training_blocks is None else problem.training_blocks
            training = EmpiricalSE(
                problem.combiner, num_blocks=blocks, seed=derive_seed(problem.seed, "training"), **parts
            )
            self.training, self.scoring = (
                SE(without_warnings_of_bias(training), net),
                SE(scoring_layer(problem, net), net, not problem.score_on),
            )
            self.cost, self.skips_equivalent, self.equivalent_fits = "sampled", True, False
            return
        if self.kind.has_formulas:
            self._in_the_model(net)
        else:
            self._on_blocks_alone(net)

    def _equivalent(self, net: Network) -> SE:
        """Where there is none, a few blocks stand for it."""
        name, seed = self.problem.combiner, derive_seed(self.problem.seed, "guide")
        if self.kind.has_formulas:
            return SE(equivalent_of(name), self.gains if is_iid(net) else in_beamspace(net))
        if self.problem.lsfd or is_distributed(name):
            layer = EmpiricalSE(name, num_blocks=16, seed=seed, lsfd=self.problem.lsfd)
            return SE(without_warnings_of_bias(layer), self._working(net))
        return SE(FirstOrderMonteCarloSE(name, 8, seed), self._working(net))

    def _working(self, net: Network) -> Network:
        """A user's combiner may hold weights in the network's own precision."""
        return in_float32(net) if our_name(self.problem.combiner) else net

    def _on_blocks_alone(self, net: Network) -> None:
        problem = self.problem
        blocks = 64 if problem.training_blocks is None else problem.training_blocks
        training = FirstOrderMonteCarloSE(problem.combiner, blocks, derive_seed(problem.seed, "training"))
        self.training = SE(training, self._working(net))
        self.scoring = SE(scoring_layer(problem, net), net, not problem.score_on)
        self.cost, self.skips_equivalent, self.equivalent_fits = "matrices", problem.train_on == "monte-carlo", False

    def _in_the_model(self, net: Network) -> None:
        """Choose the SEs where the model's SINR holds."""
        problem = self.problem
        method, kind, simple = problem.train_on, problem.combiner, is_iid(net)
        # Under correlation the network's own precision is faster. A user's combiner may need it, and the extras.
        working = self.gains if simple and our_name(kind) else net
        self.scoring = SE(scoring_layer(problem, net), net if problem.score_on else working, not problem.score_on)
        self.skips_equivalent, self.equivalent_fits = (
            method in ("exact", "monte-carlo"),
            simple or works_under_correlation(kind) and not has_mean(net),
        )
        if method == "exact" or method == "deterministic" and not self.equivalent_fits:
            require_iid(net, f"train_on={method!r}", '"monte-carlo"')
        if method == "auto" and not simple and not polishing_pays(problem, net):
            self.training, self.cost = self.equivalent, "matrices"
            return
        if method == "monte-carlo" or method == "auto" and not (simple and has_equivalent(kind)):
            blocks = (200 if simple else 16) if problem.training_blocks is None else problem.training_blocks
            self.training = SE(
                FirstOrderMonteCarloSE(problem.combiner, blocks, derive_seed(problem.seed, "training")), working
            )
            self.cost = "sampled" if simple else "matrices"
            return
        if problem.training_blocks is not None:
            raise ValueError('training_blocks has no effect, since nothing is sampled. Set train_on to "monte-carlo".')
        if method == "deterministic":
            DeterministicSE(problem.combiner)
        exact = method == "exact" or method == "auto" and has_exact_se(problem.combiner, net)
        self.training = SE(unchecked(ExactSE(problem.combiner)), working) if exact else self.equivalent

    def limits(self, net: Network, budget: Budget, rows: Tensor) -> Limits:
        return Limits(net, budget, self.problem.control, self.problem.held_power or "inversion")

    def tuned_baselines(self, drops: Drops) -> Baselines:
        (powers, margins), first = uplink_baselines(self, drops), len(BASELINES) - len(self.baselines)
        return Baselines(powers[first:], {n - first: margin for n, margin in margins.items() if n >= first})

    def first_variables(self, drops: Drops, variables: Tensor) -> Tensor:
        several_peaks = self.problem.objective == "sum" and self.cost != "matrices"
        return best_start(self, drops, variables) if several_peaks else variables

    def levelled(self, drops: Drops, variables: Tensor) -> Tensor:
        """Max-min leaves open what the users above the minimum get, and rounding would decide. They come down to it."""
        if self.problem.control == "pilot" or self.cost != "formula":
            return variables
        se, powers = self.training, drops.limits.powers
        lowest = drops.signed_values(se, powers(variables))
        level = meeting(drops, se, variables, as_matrix(lowest) * (1 + 2e-4), upwards=False)
        return torch.where(
            (drops.signed_values(se, powers(level)) >= lowest * (1 - 1e-6)).unsqueeze(-1), level, variables
        )


def simulated_parts(problem: Problem) -> dict[str, Any]:
    """The arguments of `EmpiricalSE`, for a problem that needs it."""
    decoding = {"lsfd": problem.lsfd} if problem.lsfd or is_distributed(problem.combiner) else {}
    return hardware_of(problem.adc_bits, problem.evm) | decoding


def scoring_layer(problem: Problem, net: Network) -> Rate:
    if problem.score_on is not None:
        problem.refuse("has no effect when score_on is a layer", "scoring_blocks")
        return problem.score_on
    if parts := simulated_parts(problem):
        seed = derive_seed(problem.seed, "scoring")
        return EmpiricalSE(problem.combiner, num_blocks=problem.scoring_blocks, seed=seed, **parts)
    if has_exact_se(problem.combiner, net):
        problem.refuse("has no effect, since the exact SE scores this problem", "scoring_blocks")
        return ExactSE(problem.combiner)
    blocks = default_blocks(net) if problem.scoring_blocks is None else problem.scoring_blocks
    seed = derive_seed(problem.seed, "scoring")
    layer = ScoringMonteCarloSE(problem.combiner, blocks, seed)
    if net.num_antennas < _LONG_ARRAY or not has_control_variate(layer, net):  # A small array's blocks are cheap.
        return MonteCarloSE(problem.combiner, blocks, seed)
    # The control variate is worth 3 to 7 times the blocks.
    return layer if problem.scoring_blocks is not None else ScoringMonteCarloSE(problem.combiner, 72, seed)


def polishing_pays(problem: Problem, net: Network) -> bool:
    """Whether Monte Carlo is likely to improve on the optimum of beamspace, under correlation.

    For M-MMSE on a long linear array it changes a mean over the users by under 0.2%, in either direction.
    """
    on_means = problem.objective in ("proportional-fair", "sum") and problem.combiner == "m-mmse"
    unasked = problem.training_blocks is None and net.num_antennas >= _LONG_ARRAY
    return not (on_means and unasked and not has_mean(net) and is_linear_array(fading_of(net)))


def equivalent_of(combiner: Any) -> Rate:
    """It takes a network in beamspace. A combiner without an equivalent there takes the gains under i.i.d. fading."""
    if works_under_correlation(combiner) or not has_equivalent(combiner):  # M-MMSE stands in for any other combiner.
        return unchecked(beamspace_guide(combiner if has_equivalent(combiner) else "m-mmse"))
    # The equivalent of ZF does not exist at M = K.
    layer = ExactSE(combiner) if our_name(combiner) == "zf" else DeterministicSE(combiner)
    return lambda net, p, tau: unchecked(layer)(without_correlation(net), p, tau)
