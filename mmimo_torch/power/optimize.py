"""Power control in one call."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.efficiency.sampling_layer import Rate
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import without_correlation
from mmimo_torch.power.budget import Budget, Limits, block_energy, budget_of_drops
from mmimo_torch.power.objectives import CustomObjective
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.state import Record
from mmimo_torch.power.search.steps import PowerSearch


@guarded
def optimize_power(
    net: Network,
    objective: str | CustomObjective = "proportional-fair",
    *,
    combiner: str = "m-mmse",
    budget: Budget | None = None,
    control: str = "joint",
    weights: Tensor | None = None,
    target_se: Tensor | float | None = None,
    pilot_allocation: str = "fixed",
    pilot_lengths: Sequence[int] | None = None,
    distinct_pilots: bool = False,
    direction: str = "uplink",
    train_on: str | Rate = "auto",
    score_on: Rate | None = None,
    training_blocks: int | None = None,
    scoring_blocks: int | None = None,
    max_iterations: int = 5000,
    chunk_size: int = 32,
    seed: int = 0,
) -> PowerResult:
    """Find each drop's best pilot and payload powers, and its pilots if asked, beside the baselines.

    The result is feasible and never below the best baseline. It is a local optimum. Nothing is printed or written,
    but a search that does not converge gives a RuntimeWarning.

    Args:
        net: the drops. Each is its own problem.
        objective: "proportional-fair", "sum", "max-min", "min-energy", or a smooth function to maximise. That takes
            the SE [n, L, K] of any n of the drops and a mask that is False for empty slots, and returns [n]. With four
            arguments it also gets p and τ.
        combiner: "m-mmse", "s-mmse", "m-zf", "mf", "zf" or "rzf".
        budget: by default, each user's energy under channel inversion at 0 dB.
        control: "joint" frees p and τ, and "equal" keeps p = τ. "pilot" and "payload" free one of them, and hold the
            other at channel inversion, for the baselines too.
        weights: [..., L, K], for "sum" and "proportional-fair".
        target_se: for "min-energy", in bit/s/Hz: one number, or [..., L, K]. Targets that cannot be met give a
            RuntimeWarning, and the result then has the largest share of them.
        pilot_allocation: "fixed" keeps the network's pilots, "greedy" takes `greedy_pilots`, and "optimize" searches
            them with the powers and ends below neither. `result.network` has the pilots.
        pilot_lengths: values of B to try. The one with the best mean over the drops is the result.
        distinct_pilots: never share a pilot inside a cell.
        direction: "downlink" allocates ρ under `Budget.station_watts`, for precoders from channel inversion. ρ is
            then the result's `payload_power`, and both p and τ of the precoders are its `pilot_power`. It trains on 200
            blocks and scores on 400, or 200 under correlation. A layer must be a `DownlinkSE`.
        train_on: the SE to climb: "deterministic", "exact" or "monte-carlo". "auto" climbs the deterministic one,
            then polishes on the exact one where it exists, or on Monte Carlo under correlation. It may also be any SE
            layer or function of (net, p, tau), such as `EmpiricalSE`. That then scores too: our sampling layers on
            other blocks, or on the second half of their samples.
        score_on: an SE layer or function that scores instead. Give it if your own function draws blocks.
        training_blocks: for training on Monte Carlo; 200 by default, or 16 under correlation.
        scoring_blocks: for scoring where no exact SE exists; 2000 by default, or 200 under correlation.
        max_iterations: evaluations of the SE and its gradient, for each drop and choice of pilots.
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
    result = search.result()
    if not result.converged.all():
        checks.warn(convergence_warning(result), RuntimeWarning)
    for text in shortfall_warnings(search.record, result):
        checks.warn(text, RuntimeWarning)
    return result


def convergence_warning(result: PowerResult) -> str:
    return (
        f"The search did not converge on {int((~result.converged).sum())} of {result.converged.numel()} drops. "
        "Raise max_iterations, or smooth the objective if it is your own."
    )


def shortfall_warnings(record: Record, result: PowerResult) -> list[str]:
    """Where targets are not met, and by whom. Those who spend the most of their budget hold the others back."""
    if result.unmet is None or result.target_share is None or not result.unmet.any():
        return []
    net, unmet, shares = (
        result.network.flatten(),
        result.unmet.reshape(record.active.shape).cpu(),
        result.target_share.flatten(),
    )
    limits = Limits(
        without_correlation(net).to(torch.float64), budget_of_drops(record.problem.budget, record.whole), "joint"
    )
    energy = block_energy(net, result.pilot_power, result.payload_power).reshape(unmet.shape)
    spent, short = safe_divide(energy, limits.full).cpu(), unmet.flatten(1).any(-1).nonzero()[:, 0].tolist()

    def name(drop: int, cell: int, slot: int) -> str:
        if net.labels is None:
            return f"user {slot} of cell {cell}"
        return f"{np.broadcast_to(net.labels.users, unmet.shape)[drop, cell, slot]} of {net.labels.cells[cell]}"

    text = f"The targets cannot be met on {len(short)} of {len(shares)} drops."
    for drop in short[:3]:
        share = math.floor(1e3 * shares[drop]) / 1e3
        users = unmet[drop].nonzero()[spent[drop][unmet[drop]].argsort(descending=True)].tolist()
        text += (
            f" Drop {drop} reaches {share:.1%} of them. Short, nearest their limit first: "
            f"{listed([name(drop, *user) for user in users], 6)}."
        )
    return [f"{text} Lower target_se, or raise the budget."]
