"""Which SE layers a search climbs, in which order, and which one scores it."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from torch import Tensor

from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.deterministic import DeterministicSE, beamspace_guide, works_under_correlation
from mmimo_torch.efficiency.exact import ExactSE, has_exact_se
from mmimo_torch.efficiency.methods import default_blocks, unchecked
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.efficiency.sampling_layer import Rate, SampledSE, independent_pair, reseeded
from mmimo_torch.link.combiners.combiner import named_combiner
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import require_iid, without_correlation
from mmimo_torch.power.problem import Problem


class Stage(NamedTuple):
    """One leg of the search. It ends when `window` steps gain less than `tolerance`, relative to the objective."""

    rate: Rate
    sharpness: float
    tolerance: float
    window: int = 10
    round_length: int = 10  # Iterations between two looks at convergence.
    saves: bool = False  # For min-energy: the targets are met, and `sharpness` is the stiffness of their penalty.
    enough: float = math.inf  # A value that ends the stage at once.


@dataclass(frozen=True)
class Route:
    """The SE layers of one problem on one kind of network.

    Attributes:
        surrogate: the cheapest guide.
        guide: the SE that the search ends on.
        scorer: the SE that is reported: exact, or from blocks that no search has seen.
        cost: of the guide: "formula", "sampled", or "heavy" where it samples whole antenna arrays.
        direct: whether the search climbs the guide from the start.
        close: whether the surrogate models this combiner and this fading.
    """

    surrogate: Rate
    guide: Rate
    scorer: Rate
    cost: Literal["formula", "sampled", "heavy"]
    direct: bool
    close: bool = True

    def stages(self, objective: object) -> list[Stage]:
        if objective != "min-energy":
            return self._climb(sharpens=objective == "max-min")
        first = Stage(self.guide if self.direct else self.surrogate, 0, 1e-4, saves=True)
        last = self._climb(False)[-1]
        last = last._replace(tolerance=max(last.tolerance, 2e-5), saves=True)
        early = [first._replace(sharpness=level) for level in (5, 10, 20)]
        feasible = (stage._replace(enough=0.03) for stage in self._climb(True))  # Every target is met, with room.
        return [*feasible, *early, *(last._replace(sharpness=level) for level in (20, 40, 80))]

    def _climb(self, sharpens: bool) -> list[Stage]:
        """Climb the surrogate, then polish on the guide. A soft minimum is sharpened on the way."""
        # Sampling error is far above the last two tolerances, and each step is costly.
        last = {
            "formula": Stage(self.guide, 1000, 2e-5 if sharpens else 2e-6),
            "sampled": Stage(self.guide, 300, 1e-4),
            "heavy": Stage(self.guide, 100, 1e-3, 1, 1)
            if self.close and not self.direct
            else Stage(self.guide, 100, 3e-4, 4, 1),
        }[self.cost]
        if self.direct:
            return [last._replace(sharpness=level, tolerance=3e-4) for level in (10, 50) if sharpens] + [last]
        early = [Stage(self.surrogate, level, 1e-4) for level in (10, 50, 250) if sharpens]
        if not sharpens and self.guide is not self.surrogate:
            early.append(Stage(self.surrogate, 0, 1e-4 if self.cost == "heavy" else 1e-5))
        return [*early, last]


def route_of(problem: Problem, net: Network) -> Route:
    """Also refuses, before any work, what cannot be done on this network or would have no effect."""
    combiner, method = problem.combiner, problem.train_on
    named_combiner(combiner).check(net)
    surrogate = surrogate_of(combiner)
    if callable(method):
        return own_route(problem, method)

    exact, simple = has_exact_se(combiner, net), fading_of(net).isotropic
    if problem.score_on is not None:
        problem.refuse("has no effect when score_on is a layer", "scoring_blocks")
    elif exact:
        problem.refuse("has no effect, since the exact SE scores this problem", "scoring_blocks")
    blocks = default_blocks(net) if problem.scoring_blocks is None else problem.scoring_blocks
    scorer: Rate = ExactSE(combiner) if exact else MonteCarloSE(combiner, blocks, derive_seed(problem.seed, "scoring"))
    scorer, direct = problem.score_on or scorer, method in ("exact", "monte-carlo")

    close = simple or works_under_correlation(named_combiner(combiner))
    if method == "exact" or method == "deterministic" and not close:
        require_iid(net, f"train_on={method!r}", '"monte-carlo"')
    if method == "monte-carlo" or method == "auto" and not (simple and named_combiner(combiner).suppresses):
        blocks = (200 if simple else 16) if problem.training_blocks is None else problem.training_blocks
        guide = MonteCarloSE(combiner, blocks, derive_seed(problem.seed, "training"))
        return Route(surrogate, guide, scorer, "sampled" if simple else "heavy", direct, close)
    if problem.training_blocks is not None:
        raise ValueError('training_blocks has no effect, since nothing is sampled. Set train_on to "monte-carlo".')
    if method == "deterministic":
        DeterministicSE(combiner)
    polished = method == "exact" or method == "auto" and exact
    return Route(surrogate, unchecked(ExactSE(combiner)) if polished else surrogate, scorer, "formula", direct)


def surrogate_of(combiner: str) -> Rate:
    """It takes a network in beamspace. A combiner without an equivalent there takes the gains under i.i.d. fading."""
    kind = named_combiner(combiner)
    if works_under_correlation(kind) or kind.suppresses is None:  # M-MMSE stands in for a combiner of another form.
        return unchecked(beamspace_guide(combiner if kind.suppresses else "m-mmse"))
    # The equivalent of ZF does not exist at M = K.
    layer = ExactSE(combiner) if kind.suppresses == "cell" and kind.zero_forcing else DeterministicSE(combiner)
    return lambda net, p, tau: unchecked(layer)(without_correlation(net), p, tau)


def own_route(problem: Problem, layer: Rate) -> Route:
    """For a user's own layer, which scores on other blocks unless another layer does."""
    problem.refuse("has no effect when train_on is a layer", "combiner", "training_blocks", "scoring_blocks")
    if problem.score_on is None or problem.score_on is layer:
        climbed, scorer = independent_pair(layer)
    else:
        climbed, scorer = reseeded(layer, "climbing"), problem.score_on  # The two may well share the default seed.
    cost: Any = "sampled" if isinstance(layer, SampledSE) else "formula"
    return Route(surrogate_of(problem.combiner), climbed, scorer, cost, direct=True, close=False)


def refuse_samples_of_several_drops(route: Route) -> None:
    """The search takes drops in any grouping and order, and a layer could not tell whose samples to use."""
    for layer in (route.guide, route.scorer):
        if isinstance(samples := getattr(layer, "channel", None), Tensor) and samples.shape[1:-4].numel() > 1:
            raise ValueError("The channel samples are of several drops. Optimise one drop at a time, with its own.")
