"""All that a search is given and never changes: the problem on its drops, its plan and its candidates."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.link.sample_order import independent_groups
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.network.clustering import following
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.views import detached, is_cell_free, with_pilots
from mmimo_torch.power.budget import budget_of_drops, budget_warnings, for_drops, pinned
from mmimo_torch.power.limits import Limits
from mmimo_torch.power.objectives.listed import kind_of, objective_on
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.candidates import Candidate, candidates_of
from mmimo_torch.power.search.drops import Drops
from mmimo_torch.power.search.own_rules import OwnAllocation, check_jobs, own_allocations
from mmimo_torch.power.search.planning import plan_for
from mmimo_torch.power.search.state import SearchState
from mmimo_torch.power.utility import Utility
from mmimo_torch.power.with_targets import Prices, WithTargets


class Subject(NamedTuple):
    """For `compare`: the user's rule that the result is about, and whether the search runs beside it."""

    name: str
    search: bool


class Task:
    """`whole` is the network as given, and `net` has its drops on one axis. The tensors are on the CPU.

    `best_rule`, `classical` and those of `optimised` are the numbers of candidates.
    """

    drift = 0.0  # How far the network may be from that of a checkpoint, as a share of each gain, beyond rounding

    def __init__(self, problem: Problem, net: Network, subject: Subject | None = None, by_policy: bool = False) -> None:
        check_network(net)
        self.problem, self.whole, self.subject = problem, detached(net), subject
        self.net = self.whole.flatten()
        if not len(self.net):
            raise ValueError("The network has no drops to optimise.")
        self.plan, self.kind = plan_for(problem, self.net), kind_of(problem.objective)
        for se in (self.plan.training, self.plan.scoring):
            # The search takes drops in any grouping and order, and a layer could not tell whose samples to use.
            if isinstance(samples := getattr(se.layer, "channel", None), Tensor) and samples.shape[1:-4].numel() > 1:
                raise ValueError("The channel samples are of several drops. Optimise one drop at a time, with its own.")
        if isinstance(unseen := getattr(layer := self.plan.scoring.layer, "channel", None), Tensor):
            independent_groups(unseen[: getattr(layer, "num_blocks", None)], Links(self.net[0]), 2)  # It warns of few.
        self.candidates, self.best_rule = candidates_of(problem, net, self.plan.rules), len(self.plan.rules) - 1
        if subject is not None and not subject.search:
            if problem.pilot_allocation == "optimize" or problem.pilot_lengths is not None:
                raise ValueError("Choosing among pilots or their lengths is part of the search. Set search to true.")
            self.candidates = [candidate for candidate in self.candidates if not candidate.optimised]
        self.optimised = [n for n, candidate in enumerate(self.candidates) if candidate.optimised]
        self.active, self.budget = self.net.active.cpu(), budget_of_drops(problem.budget, net)
        self.weights = _checked_weights(problem.weights, self.whole).reshape(self.active.shape).cpu()
        if is_cell_free(net) and (problem.pilot_allocation != "fixed" or problem.baselines):
            self.budget = pinned(self.budget, self.plan.gains, problem.held_power, problem.direction == "downlink")
        targets = problem.target_se
        self.targets = None if targets is None else for_drops("target_se", targets, net) * self.active
        if self.targets is not None and not self.targets.flatten(1).any(-1).all():
            raise ValueError("target_se must be positive for at least one user in each drop.")
        self.apart = (limits := self._limits()).apart  # The limits of all drops are large, and may not pickle.
        check_jobs(problem, self.plan.scoring.layer)
        with memory_bound(problem.memory_gb):
            self.own = own_allocations(problem.baselines, self.whole, self._limits, problem.direction == "downlink")
        ours = {"optimised", *["policy"] * by_policy, *(candidate.name for candidate in self.candidates)}
        for name in self.own.keys() & ours:
            raise ValueError(f"The name {name!r} is that of one of our own rows. Give your rule another.")
        self.candidates += [
            Candidate(name, "fixed" if own.pilots is None else "own", own.num_pilots, own=True)
            for name, own in self.own.items()
        ]
        self.classical = len(self.candidates) if (name := problem.rival if problem.tune_baselines else "") else None
        self.candidates += [Candidate(name + ", ours" * (name in self.own), "fixed", net.num_pilots)] * bool(name)
        layers = [se.layer for se in (self.plan.training, self.plan.scoring) if isinstance(se.layer, nn.Module)]
        books = [part for layer in layers for part in layer.modules()]
        moves_pilots = any(candidate.pilots != "fixed" for candidate in self.candidates)
        if moves_pilots and any(isinstance(b, PilotBook) and b.for_each_user for b in books):
            checks.warn(
                "pilot_allocation, or a rule's own pilots, has no effect on an SE whose pilot_book has a sequence for "
                "each user."
            )
        for warning in budget_warnings(self.budget, self.net):
            checks.warn(warning)
        if problem.consumption is not None and (most := float(limits.full.max())) > 1e3:
            checks.warn(
                f"The energy efficiency needs powers in watts, and a user may send {most:.3g}. Give the network its "
                "true gains and its noise power in watts."
            )

    def _limits(self, own: OwnAllocation | None = None) -> Limits:
        """Those of all drops."""
        net = self.plan.gains
        net = net if own is None or own.pilots is None else _assigned(net, own, own.pilots, slice(None))
        return self.plan.limits(net, self.budget, torch.arange(len(net), device="cpu"))

    def blank_state(self) -> SearchState:
        variables, powers = self._limits().blank()
        pilots = self.net.pilots.cpu().expand(self.active.shape)
        first = self.optimised[0] if self.optimised else self.subject_number
        return SearchState(variables, powers.shape[1:], pilots, len(self.candidates), first, self.targets is not None)

    @property
    def subject_number(self) -> int:
        return next(n for n, candidate in enumerate(self.candidates) if candidate.own)

    def objective(self, state: SearchState, rows: Tensor, net: Network) -> Utility:
        """For these drops, of which `net` is a view."""
        problem, weights = self.problem, self.weights[rows].to(net.device)
        downlink = problem.direction == "downlink"
        inner = objective_on(problem.objective, net, weights, consumption=problem.consumption, downlink=downlink)
        if self.targets is None:
            return inner
        prices = Prices(*(state.tables[name][rows].to(net.device) for name in Prices._fields))
        return WithTargets(inner, self.targets[rows].to(net.device), prices)

    def network(self, state: SearchState, rows: Tensor, number: int, pilots: Tensor | None = None) -> Network:
        """These drops' gains, with a candidate's pilots or others of its length, and the clusters for those."""
        net, candidate = self.plan.gains[rows].to(state.variables.device), self.candidates[number]
        pilots = state.pilots[rows, number].long() if pilots is None else pilots
        if candidate.own:
            return _assigned(net, self.own[candidate.name], pilots, rows)
        return (with_pilots if candidate.pilots == "fixed" else following)(net, pilots, candidate.num_pilots)

    def drops(self, state: SearchState, rows: Tensor, candidate: int, pilots: Tensor | None = None) -> Drops:
        net = self.network(state, rows, candidate, pilots)
        limits = self.plan.limits(net, budget_of_drops(self.budget, self.net, rows), rows)
        return Drops(rows, net, limits, self.objective(state, rows, net))


def _assigned(net: Network, own: OwnAllocation, pilots: Tensor, rows: Tensor | slice) -> Network:
    net = with_pilots(net, pilots.long(), own.num_pilots)
    return net if own.serving is None else net._with(serving=own.serving[rows].to(net.device))


def _checked_weights(weights: Tensor | None, net: Network) -> Tensor:
    """Weights [..., L, K] in float64, which are 0 for absent users."""
    if not checks.holds(net.active.flatten(-2).any(-1)):
        raise ValueError("A drop has no user: all its serving gains are 0.")
    if weights is None:
        return net.active.double()
    weights = torch.as_tensor(weights, dtype=torch.float64, device=net.device).detach().clone()
    checks.check_tensor("weights", weights, net.active.shape[-2:], torch.float64, net.device)
    if checks.broadcast_batch(weights=weights.shape[:-2], network=net.batch_shape) != net.batch_shape:
        raise ValueError(f"weights has leading axes {list(weights.shape[:-2])}, more than {list(net.batch_shape)}.")
    checks.check_non_negative("weights", weights)
    if not checks.holds((weights * net.active).sum((-2, -1)) > 0):
        raise ValueError("weights must be positive for at least one user in each drop.")
    return weights * net.active
