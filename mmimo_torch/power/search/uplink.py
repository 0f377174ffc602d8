"""The plan of a search in the uplink."""

from typing import ClassVar

import torch
from torch import Tensor

from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.tensors import as_matrix
from mmimo_torch.efficiency.deterministic import DeterministicSE, beamspace_guide, works_under_correlation
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE, has_exact_se
from mmimo_torch.efficiency.methods import default_blocks, unchecked
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE, MonteCarloSE
from mmimo_torch.efficiency.sampling_layer import Rate
from mmimo_torch.link.combiners.combiner import named_combiner
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import in_beamspace, require_iid, without_correlation
from mmimo_torch.power.budget import Budget, Limits
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.baselines import BASELINES, uplink_baselines
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.search.phases import Baselines, Plan, own_layers
from mmimo_torch.power.search.starts import best_start
from mmimo_torch.power.search.targets import meeting


class UplinkPlan(Plan):
    baselines: ClassVar[tuple[str, ...]] = BASELINES

    def __init__(self, problem: Problem, net: Network) -> None:
        super().__init__(problem, net)
        method, kind = problem.train_on, named_combiner(problem.combiner)
        for name in ("train_on", "score_on"):
            if isinstance(getattr(problem, name), DownlinkSE):
                raise ValueError(f'{name} is a DownlinkSE, and this is the uplink. Set direction to "downlink".')
        self.equivalent = self._equivalent(net)
        if callable(method):
            self.training, self.scoring = (SE(layer, net, broadcasts=False) for layer in own_layers(problem, method))
            self.cost, self.direct, self.close = "sampled" if self.training.sampled else "formula", True, False
            return
        if (parts := hardware_of(problem.adc_bits, problem.evm)) or kind.distributed:
            blocks = 100 if problem.training_blocks is None else problem.training_blocks
            training = EmpiricalSE(
                problem.combiner, num_blocks=blocks, seed=derive_seed(problem.seed, "training"), **parts
            )
            self.training, self.scoring = SE(training, net), SE(scoring_layer(problem, net), net, not problem.score_on)
            self.cost, self.direct, self.close = "sampled", True, False
            return
        self._in_the_model(net)

    def _equivalent(self, net: Network) -> SE:
        return SE(equivalent_of(self.problem.combiner), self.gains if fading_of(net).isotropic else in_beamspace(net))

    def _in_the_model(self, net: Network) -> None:
        """Choose the SEs where the model's SINR holds."""
        problem = self.problem
        method, kind, simple = problem.train_on, named_combiner(problem.combiner), fading_of(net).isotropic
        working = self.gains if simple else net  # Under correlation the network's own precision is worth keeping.
        self.scoring = SE(scoring_layer(problem, net), net if problem.score_on else working, not problem.score_on)
        self.direct, self.close = method in ("exact", "monte-carlo"), simple or works_under_correlation(kind)
        if method == "exact" or method == "deterministic" and not self.close:
            require_iid(net, f"train_on={method!r}", '"monte-carlo"')
        if method == "monte-carlo" or method == "auto" and not (simple and kind.suppresses):
            blocks = (200 if simple else 16) if problem.training_blocks is None else problem.training_blocks
            self.training = SE(
                FirstOrderMonteCarloSE(problem.combiner, blocks, derive_seed(problem.seed, "training")), working
            )
            self.cost = "sampled" if simple else "heavy"
            return
        if problem.training_blocks is not None:
            raise ValueError('training_blocks has no effect, since nothing is sampled. Set train_on to "monte-carlo".')
        if method == "deterministic":
            DeterministicSE(problem.combiner)
        exact = method == "exact" or method == "auto" and has_exact_se(problem.combiner, net)
        self.training = SE(unchecked(ExactSE(problem.combiner)), working) if exact else self.equivalent

    def limits(self, net: Network, budget: Budget) -> Limits:
        return Limits(net, budget, self.problem.control)

    def tuned_baselines(self, drops: Drops) -> Baselines:
        return uplink_baselines(self, drops)

    def first_controls(self, drops: Drops, controls: Tensor) -> Tensor:
        several_peaks = self.problem.objective == "sum" and self.cost != "heavy"
        return best_start(self, drops, controls) if several_peaks else controls

    def levelled(self, drops: Drops, controls: Tensor) -> Tensor:
        """Max-min leaves open what the users above the minimum get, and rounding would decide. They come down to it."""
        if self.problem.control == "pilot" or self.cost != "formula":
            return controls
        se, powers = self.training, drops.limits.powers
        lowest = drops.merits(se, powers(controls))
        level = meeting(drops, se, controls, as_matrix(lowest) * (1 + 2e-4), upwards=False)
        return torch.where((drops.merits(se, powers(level)) >= lowest * (1 - 1e-6)).unsqueeze(-1), level, controls)


def scoring_layer(problem: Problem, net: Network) -> Rate:
    if problem.score_on is not None:
        problem.refuse("has no effect when score_on is a layer", "scoring_blocks")
        return problem.score_on
    if (parts := hardware_of(problem.adc_bits, problem.evm)) or named_combiner(problem.combiner).distributed:
        seed = derive_seed(problem.seed, "scoring")
        return EmpiricalSE(problem.combiner, num_blocks=problem.scoring_blocks, seed=seed, **parts)
    if has_exact_se(problem.combiner, net):
        problem.refuse("has no effect, since the exact SE scores this problem", "scoring_blocks")
        return ExactSE(problem.combiner)
    blocks = default_blocks(net) if problem.scoring_blocks is None else problem.scoring_blocks
    return MonteCarloSE(problem.combiner, blocks, derive_seed(problem.seed, "scoring"))


def equivalent_of(combiner: str) -> Rate:
    """It takes a network in beamspace. A combiner without an equivalent there takes the gains under i.i.d. fading."""
    kind = named_combiner(combiner)
    if works_under_correlation(kind) or kind.suppresses is None:  # M-MMSE stands in for a combiner of another form.
        return unchecked(beamspace_guide(combiner if kind.suppresses else "m-mmse"))
    # The equivalent of ZF does not exist at M = K.
    layer = ExactSE(combiner) if kind.suppresses == "cell" and kind.zero_forcing else DeterministicSE(combiner)
    return lambda net, p, tau: unchecked(layer)(without_correlation(net), p, tau)
