"""The allocations that a search scores: each is a rule for the pilots with one for the powers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base.random import derive_seed
from mmimo_torch.link.combiners.combiner import check_combiners
from mmimo_torch.network.network import Network
from mmimo_torch.network.pilot_rules import coloured_drop, greedy_drop, random_drop
from mmimo_torch.network.pilots import check_room
from mmimo_torch.power.problem import Problem

RULES = {"random": "random pilots", "coloured": "graph-coloured pilots", "greedy": "greedy pilots"}
RULES |= {"optimize": "optimised pilots", "fixed": "fixed pilots"}


class Candidate(NamedTuple):
    name: str
    pilots: str  # One of RULES, or "own" for those of a user's rule
    num_pilots: int
    optimised: bool = False  # Otherwise the powers follow a rule.
    own: bool = False  # That rule is the user's.


def candidates_of(problem: Problem, net: Network, baselines: Sequence[str]) -> list[Candidate]:
    """The tuned baselines come first. For each pilot length, the last candidate is what was asked for."""
    candidates = [Candidate(name, "fixed", net.num_pilots) for name in baselines]

    def optimised(rule: str, length: int) -> Candidate:
        return Candidate(f"{RULES[rule]}, optimised powers", rule, length, optimised=True)

    if problem.pilot_allocation != "greedy":
        candidates.append(optimised("fixed", net.num_pilots))
    if problem.pilot_allocation == "fixed":
        return candidates
    searched = ["optimize"] * (problem.pilot_allocation == "optimize")
    for length in problem.pilot_lengths or [net.num_pilots]:
        check_combiners([problem.combiner], net.replace(pilots=0 * net.pilots, num_pilots=length))
        if problem.distinct_pilots:
            check_room(net, length)
        candidates += [Candidate(RULES[rule], rule, length) for rule in ("random", "coloured", "greedy", *searched)]
        candidates += [optimised(rule, length) for rule in ("greedy", *searched)]
    return candidates


def ruled_pilots(rule: str, net: Network, num_pilots: int, problem: Problem, rows: Tensor) -> Tensor:
    """[n, L, K] by a rule that needs no search. `rows` numbers the drops, so that none depends on its batch."""
    gains = net.gains.numpy(force=True)
    if rule == "random":
        streams = (np.random.default_rng(derive_seed(problem.seed, "pilots", row)) for row in rows.tolist())
        found = [random_drop(drop, num_pilots, True, rng) for drop, rng in zip(gains, streams, strict=True)]
    elif rule == "coloured":
        found = [coloured_drop(drop, num_pilots) for drop in gains]
    else:
        found = [greedy_drop(drop, num_pilots, problem.distinct_pilots) for drop in gains]
    return torch.from_numpy(np.stack(found)).long()


def shares_in_a_cell(pilots: Tensor, active: Tensor) -> Tensor:
    """For pilots [..., L, K]: whether two users of some cell share one."""
    ordered = torch.where(active, pilots, -1 - torch.arange(pilots.shape[-1], device=pilots.device)).sort(-1).values
    return (ordered.diff(dim=-1) == 0).flatten(-2).any(-1)
