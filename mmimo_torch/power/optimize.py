"""Power control in one call."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.efficiency.sampled import Rate
from mmimo_torch.network.network import Network
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.objectives import CustomObjective
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search import PowerSearch


@guarded
def optimize_power(
    net: Network,
    objective: str | CustomObjective = "proportional-fair",
    *,
    combiner: str = "m-mmse",
    budget: Budget | None = None,
    control: str = "joint",
    weights: Tensor | None = None,
    train_on: str | Rate = "auto",
    score_on: Rate | None = None,
    training_blocks: int | None = None,
    scoring_blocks: int | None = None,
    max_iterations: int = 5000,
    chunk_size: int = 32,
    seed: int = 0,
) -> PowerResult:
    """Find each drop's best pilot and payload powers, and score them beside the baselines.

    The result is feasible and never below the best baseline. It is a local optimum. Nothing is printed or written,
    but a search that does not converge gives a RuntimeWarning.

    Args:
        net: the drops. Each is its own problem.
        objective: "proportional-fair", "sum", "max-min", or a smooth function to maximise. That takes the SE
            [n, L, K] of any n of the drops and a mask that is False for empty slots, and returns [n].
        combiner: "m-mmse", "s-mmse", "m-zf", "mf", "zf" or "rzf".
        budget: by default, each user's energy under channel inversion at 0 dB.
        control: "joint" frees p and τ, and "equal" keeps p = τ. "pilot" and "payload" free one of them, and hold the
            other at channel inversion, for the baselines too.
        weights: [..., L, K], for "sum" and "proportional-fair".
        train_on: the SE to climb: "deterministic", "exact" or "monte-carlo". "auto" climbs the deterministic one,
            then polishes on the exact one where it exists, or on Monte Carlo under correlation. It may also be any SE
            layer or function of (net, p, tau), such as `EmpiricalSE`. That then scores too: our sampling layers on
            other blocks, or on the second half of their samples.
        score_on: an SE layer or function that scores instead. Give it if your own function draws blocks.
        training_blocks: for training on Monte Carlo; 200 by default, or 16 under correlation.
        scoring_blocks: for scoring where no exact SE exists; 2000 by default, or 200 under correlation.
        max_iterations: evaluations of the SE and its gradient for each drop.
        chunk_size: drops in memory at once.
        seed: of the Monte Carlo blocks.
    """
    options = dict(locals())
    del options["net"]
    with torch.inference_mode(False):
        search = PowerSearch(Problem(**options), net)
        search.run()
        return checked_result(search)


def checked_result(search: PowerSearch) -> PowerResult:
    result = search.stopped().result()
    if not result.converged.all():
        checks.warn(convergence_warning(result), RuntimeWarning)
    return result


def convergence_warning(result: PowerResult) -> str:
    return (
        f"The search did not converge on {int((~result.converged).sum())} of {result.converged.numel()} drops. "
        "Raise max_iterations, or smooth the objective if it is your own."
    )
