"""Power control in one call."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import torch

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import user_name, without_correlation
from mmimo_torch.power.allocation import ResultFields
from mmimo_torch.power.budget import budget_of_drops
from mmimo_torch.power.limits import Limits, block_energy
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.steps import PowerSearch

Options = ParamSpec("Options")


def _taking(
    options: Callable[Options, Any],
) -> Callable[[Callable[..., PowerResult]], Callable[Concatenate[Network, Options], PowerResult]]:
    """Show the options as a function's own arguments, to `help` and to type checkers."""

    def decorate(function: Any) -> Any:
        own = inspect.signature(function)
        function.__signature__ = own.replace(
            parameters=[own.parameters["net"], *inspect.signature(options).parameters.values()]
        )
        function.__doc__ = f"{inspect.getdoc(function)}{(inspect.getdoc(options) or '').partition('Args:')[2]}"
        return function

    return decorate


@_taking(Problem)
@guarded
def optimize_power(net: Network, *objective: Any, **options: Any) -> PowerResult:
    """Find each drop's best pilot and payload powers, and its pilots if asked, beside the baselines.

    The result is feasible and never below the best baseline. It is a local optimum. Nothing is printed or written,
    but a search that does not converge gives a RuntimeWarning.

    Args:
        net: the drops. Each is its own problem.
    """
    with torch.inference_mode(False):
        search = PowerSearch(Problem(*objective, **options), net)
        search.run()
        return checked_result(search)


def checked_result(search: PowerSearch) -> PowerResult:
    result = search.result()
    for text in failures(search.problem, result):
        checks.warn(text, RuntimeWarning)
    return result


def failures(problem: Problem, result: ResultFields) -> list[str]:
    """What a result has not reached. Under `strict` that is an error."""
    found = _shortfalls(problem, result)
    if not result.converged.all():
        text = f"The search did not converge on {int((~result.converged).sum())} of {result.converged.numel()} drops."
        found.insert(0, f"{text} Raise max_iterations, or smooth the objective if it is your own.")
    if found and problem.strict:
        raise checks.ConvergenceError(" ".join(found))
    return found


def _shortfalls(problem: Problem, result: ResultFields) -> list[str]:
    """Where targets are not met, and by whom. Those who spend the most of their budget hold the others back."""
    if result.unmet is None or result.target_share is None or not result.unmet.any():
        return []
    net, shares = result.network.flatten(), result.target_share.flatten()
    unmet, budget = result.unmet.reshape(net.active.shape).cpu(), budget_of_drops(problem.budget, result.network)
    limits = Limits(without_correlation(net).to(torch.float64), budget, "joint")
    energy = block_energy(net, result.pilot_power, result._user_power).reshape(unmet.shape)
    spent, short = safe_divide(energy, limits.full).cpu(), unmet.flatten(1).any(-1).nonzero()[:, 0].tolist()

    text = f"The targets cannot be met on {len(short)} of {len(shares)} drops."
    for drop in short[:3]:
        share = math.floor(1e3 * shares[drop]) / 1e3
        users = unmet[drop].nonzero()[spent[drop][unmet[drop]].argsort(descending=True)].tolist()
        text += (
            f" Drop {drop} reaches {share:.1%} of them. Short, nearest their limit first: "
            f"{listed([user_name(net, drop, *user) for user in users], 6)}."
        )
    return [f"{text} Lower target_se, or raise the budget."]
