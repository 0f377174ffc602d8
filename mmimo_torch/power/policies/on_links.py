"""The policy for every other problem: a graph network on the served links, which moves the variables of any `Limits`.

Each round evaluates a formula for the SE at the present powers, with the objective's slope in each variable. A link
reads those beside its gain, and the means over the links of its base station, of its user and of its pilot. It then
moves the two variables that set its power. So the network has no size, and no order.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from mmimo_torch.base.mlp import mlp
from mmimo_torch.base.tensors import group_sum, safe_divide, safe_sqrt, take
from mmimo_torch.efficiency.received_powers import pilot_variances
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import detached, in_beamspace, is_cell_free, is_iid
from mmimo_torch.power.limits import Limits, payload_rows, usual_power
from mmimo_torch.power.objectives.energy_efficiency import EnergyEfficiency
from mmimo_torch.power.policies.rounds import Goal, capped
from mmimo_torch.power.se_choice import choose_se
from mmimo_torch.power.search.drops import as_sinr
from mmimo_torch.power.stand_ins import downlink_formula, uplink_formula
from mmimo_torch.power.station_limits import limits_of_stations

Formula = Callable[[Tensor], Tensor]  # From the powers to the SE

_NUM_FEATURES = 14
_MEMORY = 12
_START = (1.0, 0.75, 0.25)  # The exponents of the fractional rule that the powers of links start from
_BALANCING = 12  # Steps of SINR balancing that end max-min. Each round ends with one.


class Graph:
    """The served links [n, J, S] of n drops, and means over those that have something in common."""

    def __init__(self, net: Network, limits: Limits) -> None:
        links = Links(net)
        numbers, valid = links.served_users
        shape, self.num_users = (len(net), *numbers.shape[-2:]), net.active[0].numel()
        self.users, self.places = numbers.expand(shape), limits.places(numbers).expand(*shape, 2)
        snr = take(links.snr(limits.held), self.users)
        self.valid = (valid & (snr > 0) & self.of_users(net.active)).to(net.dtype)
        self.pilots, self.num_pilots = self.of_users(net.pilots), net.num_pilots
        known = take(pilot_variances(links, limits.held).known, self.users)
        amplitude = (snr * known).sqrt() * self.valid
        self.share = safe_divide(amplitude, self.summed(amplitude))  # of its user's signal, under equal powers
        load = self.valid.sum(-1, keepdim=True).expand(shape)
        self.features = [_level(x) for x in (snr * net.num_antennas, known, 1 - known, self.share, load)]

    def of_users(self, values: Tensor) -> Tensor:
        return take(values.flatten(-2).unsqueeze(-2), self.users)

    def summed(self, values: Tensor) -> Tensor:
        """At each link, the sum over the links of its user."""
        return take(group_sum(values.flatten(1), self.users.flatten(1), self.num_users).unsqueeze(-2), self.users)

    def of_variables(self, values: Tensor) -> Tensor:
        """[n, J, S, 2] from [n, d]."""
        return values.gather(-1, self.places.flatten(1)).reshape(self.places.shape)

    def to_variables(self, values: Tensor, size: int) -> Tensor:
        """For each variable, the sum over its links, each weighted by its share of its user's signal."""
        return group_sum((values * self.share.unsqueeze(-1)).flatten(1), self.places.flatten(1), size)

    def means(self, state: Tensor) -> list[Tensor]:
        """Of values [n, J, S, width]: over each link's base station, its user, and its pilot at that base station."""
        valid, share = (x.to(state.dtype).unsqueeze(-1) for x in (self.valid, self.share))
        stations = torch.arange(self.users.shape[1], device=state.device).unsqueeze(-1)
        by_pilot = _mean(state, valid, stations * self.num_pilots + self.pilots, len(stations) * self.num_pilots)
        by_station = safe_divide((state * valid).sum(-2, keepdim=True), valid.sum(-2, keepdim=True))
        return [by_station.expand_as(state), _mean(state, share, self.users, self.num_users), by_pilot]


def layers_of_round(width: int, seed: int, number: int) -> nn.Module:
    """One MLP reads a link, and the other decides from that and its neighbours' means."""
    reads = mlp((_NUM_FEATURES + _MEMORY, width, 1), seed, "reads", number)[:2]  # without its output layer
    return nn.ModuleList([reads, mlp((4 * width, width, 7 + _MEMORY), seed, number)])


def powers_of(goal: Goal, rounds: nn.ModuleList, whole: Network) -> Tensor:
    """The powers [..., 1 + rows, L, K], as a search holds them."""
    with torch.inference_mode(False):
        net = detached(whole).flatten().to(torch.float64)
        limits, plain, variables = _problem(goal, net)
        graph, weight, size = Graph(net, limits), next(rounds.parameters()), variables.shape[-1]
    memory, step = weight.new_zeros(*graph.users.shape, _MEMORY), torch.zeros_like(variables)
    urgency, shares = torch.zeros_like(net.serving_gains), graph.to_variables(variables.new_ones(2), size)
    formula, stands_in = plain, choose_se(net, goal.scheme, "learning").method == "monte-carlo"
    for reads, decides in cast(list[nn.ModuleList], rounds):
        features, slope, urgency = _features(goal, graph, limits, formula, variables, urgency)
        state = reads(torch.cat([features.to(weight.dtype), memory], -1))
        output = decides(torch.cat([state, *graph.means(state)], -1))
        memory, (shift, rate, momentum) = output[..., 7:].tanh(), output[..., :6].double().chunk(3, -1)
        moves = shift + (1 + rate) * slope + (0.3 + momentum) * graph.of_variables(step)
        step = safe_divide(graph.to_variables(moves, size), shares).clamp(-4, 4)
        variables = capped(variables + step)
        if stands_in:  # The network then also learns by how much the formula errs for each user.
            error = group_sum((output[..., 6] * graph.share).flatten(1), graph.users.flatten(1), graph.num_users)
            formula = partial(_corrected, plain, (error / 4).tanh().exp().reshape(urgency.shape))
        if goal.objective.is_minimum:
            variables = _balanced(limits, formula, variables, 1)
    if goal.objective.is_minimum:
        variables = _balanced(limits, formula, variables, _BALANCING)
    powers = limits.powers(variables)
    return powers.reshape(*whole.batch_shape, *powers.shape[1:])


def _problem(goal: Goal, net: Network) -> tuple[Limits, Formula, Tensor]:
    """The limits, the formula, and the variables of a plain rule to start from."""
    if goal.scheme.direction == "uplink":
        limits, rate = Limits(net, goal.budget, goal.control), uplink_formula(net, goal.scheme)
        seen, start = (net, limits.at_limit) if is_cell_free(net) else (in_beamspace(net), limits.inversion)
        return limits, lambda powers: rate(seen, *powers.unbind(-3)), limits.variables(start)
    held = usual_power(net)
    moments = downlink_formula(net, goal.scheme, Limits(net, goal.budget, "payload", held).held)
    stations = limits_of_stations(net, goal.budget, held, goal.scheme.by_link, lambda _: moments._earliest)
    exponents = [net.gains.new_full((1, 1, 1, 1), x * goal.scheme.by_link) for x in _START]
    start = stations.variables(stations.joined(stations.fractional(*exponents)))
    return stations, lambda x: moments._downlink_se(payload_rows(x).squeeze(-2 if goal.scheme.by_link else -3)), start


def _features(
    goal: Goal, graph: Graph, limits: Limits, formula: Formula, variables: Tensor, urgency: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each link's features, and its variables' steps of weighted MMSE.

    Also each user's urgency, the logarithm of its weight. For max-min that grows while its SE is below the others'.
    """
    net = limits.net
    # Training ends far higher if it sees how a step changes the next slope. Beamspace has no second derivative.
    learning = variables.requires_grad and (goal.scheme.direction == "downlink" or is_cell_free(net) or is_iid(net))
    with torch.inference_mode(False), torch.enable_grad():
        point = variables if learning else variables.detach().clone().requires_grad_()
        se = formula(powers := limits.powers(point))
        known, powers = (se, powers) if learning else (se.detach(), powers.detach())
        logs = torch.where(net.active, known, 1).clamp_min(1e-9).log()
        relative = (logs - (logs.sum((-2, -1)) / net.active.sum((-2, -1)))[:, None, None]) * net.active
        if goal.objective.is_minimum:
            urgency = urgency - 2 * relative.clamp(-2, 2)
        weights = (urgency if goal.objective.exponent > 0 else urgency - logs).exp() * net.active
        (slope,) = torch.autograd.grad(se, point, weights, create_graph=learning)
        if goal.consumption is not None:  # The sum SE, less the watts at the present efficiency
            use = EnergyEfficiency(net, weights, None, goal.consumption, downlink=goal.scheme.direction == "downlink")
            price = known.sum((-2, -1)) / use.watts(known, powers)
            watts = use.watts(known.detach(), limits.powers(point))
            slope = slope - torch.autograd.grad(watts, point, price, create_graph=learning)[0]
    sinr, share = as_sinr(known, net), graph.share
    if goal.scheme.by_link and goal.scheme.direction == "downlink":
        amplitudes = share * safe_sqrt(take(payload_rows(powers).squeeze(-2), graph.users))
        share = safe_divide(amplitudes, graph.summed(amplitudes))
    useful = graph.of_users(weights * sinr.clamp_max(4) * net.prelog / math.log(2)) * safe_divide(share, graph.share)
    useful = graph.to_variables(useful.unsqueeze(-1).expand_as(graph.places), slope.shape[-1])
    ratio = graph.of_variables(slope / (useful + 1e-9 * useful.amax(-1, keepdim=True))).clamp(-10, 0.9)
    step = (-2 * (1 - ratio).log()).clamp(-2, 2)
    by_user = [_level(sinr), relative.clamp(-3, 3), urgency.clamp(-6, 6) / 3]
    own = [*graph.features, *map(graph.of_users, by_user), _level(share)]
    own.append(graph.of_variables(variables)[..., 0].clamp_min(-9) / 3)
    return torch.cat([torch.stack(own, -1), step, torch.asinh(10 * ratio) / 2], -1), step, urgency


def _corrected(formula: Formula, factor: Tensor, powers: Tensor) -> Tensor:
    return formula(powers) * factor


def _balanced(limits: Limits, formula: Formula, variables: Tensor, count: int) -> Tensor:
    """SINR balancing on the formula."""
    net = limits.net
    for _ in range(count):
        logs = torch.where(net.active, as_sinr(formula(limits.powers(variables)), net), 1).clamp_min(1e-12).log()
        variables = limits.filled(variables, -(0.4 if limits.control == "equal" else 0.8) * logs)
    return variables


def _level(values: Tensor) -> Tensor:
    return values.clamp(1e-5, 1e6).log() / 3


def _mean(values: Tensor, weights: Tensor, groups: Tensor, count: int) -> Tensor:
    """At each link, the weighted mean over its group. Each drop has `count` groups."""
    index = (groups + count * torch.arange(len(groups), device=groups.device)[:, None, None]).flatten()
    parts = torch.cat([values * weights, weights], -1).flatten(0, 2)
    sums = parts.new_zeros(len(groups) * count, parts.shape[-1]).index_add(0, index, parts)
    total, weight = sums.tensor_split([-1], -1)
    return safe_divide(total, weight).index_select(0, index).reshape(values.shape)
