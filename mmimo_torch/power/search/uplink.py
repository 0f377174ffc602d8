"""The plan of a search in the uplink."""

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from mmimo_torch.efficiency.deterministic import (
    DeterministicSE,
    works_under_correlation,
)
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.sampling_layer import SampledSE, reseeded
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.network.fading import is_linear_array
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import (
    has_iid_cells,
    has_mean,
    in_beamspace,
    in_float32,
    is_cell_free,
    is_iid,
    require_iid,
)
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.limits import Limits, usual_power
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import LONG_ARRAY, Choice
from mmimo_torch.power.search.baselines import BASELINES, uplink_baselines
from mmimo_torch.power.search.drops import SE, Drops, on_many_blocks
from mmimo_torch.power.search.phases import (
    MOST_LEVELLING,
    Baselines,
    Plan,
    Schedule,
    alone,
    guided,
    on_few_blocks,
    on_guide_alone,
    own_layers,
)
from mmimo_torch.power.search.starts import best_start


class UplinkPlan(Plan):
    def __init__(self, problem: Problem, net: Network) -> None:
        super().__init__(problem, net)
        # Channel inversion is also the fractional rule's last exponent, so it need not have rows of its own.
        self.baselines, method = BASELINES[0 if usual_power(net) == "inversion" else 2 :], problem.train_on
        for name in ("train_on", "score_on"):
            if isinstance(getattr(problem, name), DownlinkSE):
                raise ValueError(f'{name} is a DownlinkSE, and this is the uplink. Set direction to "downlink".')
        self.guide = self._on(net, self.chosen(net, "guide"))
        if callable(method):
            training, scoring = own_layers(problem, method)
            self.training = SE(training, net, "sampled" if isinstance(training, SampledSE) else "formula", False)
            self.scoring, self.guide_fits = SE(scoring, net, broadcasts=False), False
        else:
            self.guide_fits = self._models(net)
            self.training, self.scoring = self._training(net, method), self._scoring(net)
        # The sum has several peaks, and weighted MMSE may find a higher one.
        self.starts_from_classical |= problem.objective == "sum" and problem.control != "pilot"
        self.schedule = self._schedule(from_the_start=method not in ("auto", "deterministic"))

    def _schedule(self, from_the_start: bool) -> Schedule:
        guide, training = self.guide, self.training
        from_the_start |= isinstance(training.layer, EmpiricalSE)  # No cheaper SE knows the hardware or the weights.
        if guide.sampled and training.cost != "formula":
            return partial(
                on_few_blocks, [training] if from_the_start else [guide, training], self.problem.objective == "max-min"
            )
        if from_the_start:
            return partial(alone, training)
        if training is guide and training.cost == "matrices":
            return partial(on_guide_alone, guide)
        return partial(guided, guide, training, self.guide_fits)

    @cached_property
    def levelling(self) -> SE:
        """A search on the equivalent of correlated fading alone still ends on blocks."""
        if self.training is self.guide and self.guide.cost == "matrices" and not self.guide.sampled:
            layer = self.chosen(self.scoring.net, "scoring").layer
            return on_many_blocks(SE(reseeded(layer, "levelling"), self.scoring.net, "matrices"), MOST_LEVELLING)
        return super().levelling

    def _models(self, net: Network) -> bool:
        """Whether the guide is an equivalent of this very link."""
        in_model = self.scheme.bound_name == "side-information" and not is_cell_free(net)
        return in_model and (is_iid(net) or works_under_correlation(self.problem.combiner) and not has_mean(net))

    def _training(self, net: Network, method: str) -> SE:
        problem = self.problem
        if method == "deterministic" and not self.guide_fits:
            require_iid(net, "train_on='deterministic'", '"monte-carlo"')
        if method == "auto" and self.guide_fits and not is_iid(net) and not polishing_pays(problem, net):
            self.guide = replace(self.guide, cost="matrices")
            return self.guide
        choice = self.chosen(net, "training", method)
        if isinstance(choice.layer, ExactSE):
            choice.layer._require(net, "train_on='exact'", '"monte-carlo"')
        if choice.method != "monte-carlo" and problem.training_blocks is not None and not self.scheme.by_link:
            raise ValueError('training_blocks has no effect, since nothing is sampled. Set train_on to "monte-carlo".')
        if method == "deterministic":
            DeterministicSE(problem.combiner)
        is_guide = choice.method == "deterministic" or choice.method == "exact" and self.scheme.by_link
        return self.guide if is_guide else self._on(net, choice)

    def _scoring(self, net: Network) -> SE:
        if self.problem.score_on is not None:
            return SE(self.problem.score_on, net, broadcasts=False)
        layer, method = self.chosen(net, "scoring")
        if method == "exact" and not self.scheme.by_link:  # Released calls give block counts for the closed forms.
            self.problem.refuse("has no effect, since the exact SE scores this problem", "scoring_blocks")
        return SE(layer, self.gains if self._in_float64(net) else net)

    def _in_float64(self, net: Network) -> bool:
        """Under correlation the network's own precision is faster. A user's combiner may need it, and the extras."""
        return has_iid_cells(net) and bool(our_name(self.problem.combiner)) and not self.scheme.hardware

    def _on(self, net: Network, choice: Choice) -> SE:
        """A layer to optimise, with the network that it works on best."""
        layer, method = choice
        if method == "deterministic":
            return SE(layer, self.gains if is_iid(net) else in_beamspace(net))
        if isinstance(layer, ExactSE):  # Its checks would wait on the device.
            return SE(layer._se, self.gains if is_iid(net) else net.to(torch.float64))
        narrow = is_cell_free(net) and our_name(self.problem.combiner) and not self.scheme.hardware
        seen = self.gains if self._in_float64(net) else in_float32(net) if narrow else net
        return SE(layer, seen, "sampled" if has_iid_cells(net) or isinstance(layer, EmpiricalSE) else "matrices")

    def limits(self, net: Network, budget: Budget, rows: Tensor) -> Limits:
        return Limits(net, budget, self.problem.control, self.problem.held_power or "inversion")

    def tuned_baselines(self, drops: Drops) -> Baselines:
        (powers, margins), first = uplink_baselines(self, drops), len(BASELINES) - len(self.baselines)
        return Baselines(powers[first:], {n - first: margin for n, margin in margins.items() if n >= first})

    def first_rule(self, drops: Drops) -> Tensor:
        return drops.limits.plain_rules()[len(BASELINES) - len(self.baselines)]

    def first_variables(self, drops: Drops, variables: Tensor) -> Tensor:
        several_peaks = (
            self.problem.objective == "sum" and self.problem.target_se is None and self.training.cost != "matrices"
        )
        return best_start(self, drops, variables) if several_peaks else variables


def polishing_pays(problem: Problem, net: Network) -> bool:
    """Whether Monte Carlo is likely to improve on the optimum of beamspace, under correlation.

    For M-MMSE on a long linear array it changes a mean over the users by under 0.2%, in either direction. Max-min and
    min-energy end with balancing or tracking on many blocks, which corrects each user better than polishing would.
    """
    known = isinstance(problem.objective, str) and problem.combiner == "m-mmse"
    unasked = problem.training_blocks is None and net.num_antennas >= LONG_ARRAY
    return not (known and unasked and not has_mean(net) and is_linear_array(fading_of(net)))
