"""Your own rules of power control beside the baselines, in one call."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from mmimo_torch.base.modes import guarded
from mmimo_torch.network.network import Network
from mmimo_torch.power.objectives.objective import CustomObjective
from mmimo_torch.power.optimize import checked_result
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.own_rules import check_rules
from mmimo_torch.power.search.steps import PowerSearch
from mmimo_torch.power.search.task import Subject


@guarded
def compare(
    net: Network,
    rules: Mapping[str, Any],
    objective: str | CustomObjective = "proportional-fair",
    *,
    search: bool = False,
    **options: Any,
) -> PowerResult:
    """Score your own rules of power control beside the usual baselines, all on the same blocks.

    The first rule is the subject: the result holds its powers and SE, and its paired gain over every other row. The
    scoring is that of `optimize_power`.

    Args:
        net: the drops.
        rules: by name. Each is (p, τ) or (p, τ, pilots), all [..., L, K], or a function or module that gives those for
            the network. In the downlink it is ρ, or (None, ρ, pilots). A network with other pilots or clusters, such as
            one of `select_stations`, may follow the powers instead: (p, τ, network) or (ρ, network). The powers must
            keep the budget, which `Budget.clip` and `Budget.clip_downlink` see to.
        objective: what the rows are ranked by, and what the baselines are tuned for.
        search: also run the search of `optimize_power`, as the row "optimised".
        **options: the other arguments of `optimize_power`, such as `budget`, `combiner` and `direction`.
    """
    with torch.inference_mode(False):
        scoring = comparison_of(Problem(objective, **options), net, rules, search)
        scoring.run()
        return checked_result(scoring)


def comparison_of(problem: Problem, net: Network, rules: Mapping[str, Any], search: bool) -> PowerSearch:
    check_rules("rules", rules)
    check_rules("baselines", others := problem.baselines or {})
    if not rules:
        raise ValueError('rules is empty. Give at least one, such as {"mine": my_rule}.')
    for name in rules.keys() & others.keys():
        raise ValueError(f"{name!r} names both a rule and a baseline. Rename one.")
    subject = Subject(next(iter(rules)), bool(search))
    return PowerSearch(replace(problem, baselines={**rules, **others}), net, subject=subject)
