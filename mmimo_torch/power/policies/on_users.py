"""The policy for the uplink in cells, under proportional fairness or the sum. One MLP serves every user.

Each round evaluates the deterministic equivalent at the present powers. The MLP reads a user's SINR terms and the
interference prices that it pays, and moves its two powers. Under correlation those come from beamspace.
"""

import torch
from torch import Tensor, nn

from mmimo_torch.base.mlp import mlp
from mmimo_torch.base.tensors import group_sum, safe_divide, take
from mmimo_torch.efficiency.correlated_equivalent import correlated_sinr
from mmimo_torch.efficiency.received_powers import pilot_variances, received_powers
from mmimo_torch.efficiency.theorems import effective_antennas
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import detached, in_beamspace
from mmimo_torch.power.limits import Limits
from mmimo_torch.power.policies.rounds import Goal, capped

_NUM_FEATURES = 14
_MEMORY = 8


def layers_of_round(width: int, seed: int, number: int) -> nn.Module:
    return mlp((_NUM_FEATURES + _MEMORY, width, width, 2 + _MEMORY), seed, number)


def powers_of(goal: Goal, rounds: nn.ModuleList, net: Network) -> Tensor:
    """p and τ, [..., 2, L, K]."""
    weight, limits = next(rounds.parameters()), Limits(net, goal.budget, goal.control)
    variables = limits.variables(limits.inversion).unflatten(-1, (*net.active.shape[-2:], 2))
    memory = weight.new_zeros(*variables.shape[:-1], _MEMORY)
    with torch.inference_mode(False):
        beams = None if fading_of(net).white else in_beamspace(detached(net))
    for layers in rounds:
        # The features have no unit, so the MLP's own precision serves any network.
        features = _features(goal, net, beams, limits, variables.detach()).to(weight.dtype)
        output = layers(torch.cat([features, memory], dim=-1))
        memory = output[..., 2:].tanh()
        variables = capped(variables + output[..., :2].to(net.dtype))
    return limits.powers(variables.flatten(-3))


@torch.no_grad()
def _features(goal: Goal, net: Network, beams: Network | None, limits: Limits, variables: Tensor) -> Tensor:
    """The terms of η̄ = s·t/(1 + i·t), and the slopes of the objective in ln p and ln τ, split by cause."""
    p, tau = limits.powers(variables.flatten(-3)).unbind(-3)
    links = Links(net)
    variances = pilot_variances(links, p)
    per_pilot = received_powers(links, variances, tau)
    t = effective_antennas(per_pilot.weights, net.num_antennas)
    free, clean = (1 + per_pilot.weights * t).reciprocal(), (1 + per_pilot.contamination * t).reciprocal()
    ratio = per_pilot.signal * t * clean
    benefit = _benefit(goal, ratio)

    # What a unit of received power costs at each base station: as white noise, and along each pilot.
    give = 1 + (per_pilot.weights * free * free).sum(-1, keepdim=True)
    white_price = (benefit * clean).sum(-1, keepdim=True) / give
    own_price = benefit * clean * t
    price = take(white_price * free * free + group_sum(own_price, per_pilot.index, net.num_pilots), links.pilots)
    price = price - group_sum(own_price, links.served, price.shape[-1])
    received = links.snr(tau) / per_pilot.noise_level
    along = received * variances.known
    coherent, incoherent = (along * price).sum(-2), (received * variances.unknown * white_price).sum(-2)
    # A stronger pilot makes the user better known, and those who share it less so.
    slope = along * (white_price - price) + group_sum(benefit, links.served, price.shape[-1])
    pilot_slope = (slope - variances.known * take(group_sum(slope, links.pilots, net.num_pilots), links.pilots)).sum(-2)

    def relative(term: Tensor) -> Tensor:
        return safe_divide(term.reshape(benefit.shape), benefit + 1e-12)

    def level(term: Tensor) -> Tensor:
        return (term.clamp(1e-6, 1e12).log() / 3).expand_as(ratio)

    pilot_share = safe_divide(net.num_pilots * p, (net.coherence_symbols - net.num_pilots) * tau)
    prices = [relative(coherent), relative(incoherent), relative(coherent + incoherent)]
    pilot_slope = relative(pilot_slope)
    if beams is not None:
        ratio, by_pilot, by_payload = (part.to(p.dtype) for part in _in_beamspace(goal, beams, p, tau))
        benefit = _benefit(goal, ratio)
        pilot_slope, prices[2] = relative(by_pilot), 1 - relative(by_payload)
    payload_slope = 1 - prices[2]
    return torch.stack(
        [
            *(variables.clamp_min(-12) / 3).unbind(-1),
            *map(level, (ratio, 1 - clean, links.own(variances.unknown), benefit, pilot_share)),
            *map(level, prices),
            torch.asinh(3 * payload_slope),
            torch.asinh(10 * pilot_slope),
            torch.asinh(10 * (pilot_slope - pilot_share * payload_slope)),
            level(t / net.num_antennas),
        ],
        dim=-1,
    )


def _benefit(goal: Goal, sinr: Tensor) -> Tensor:
    """The objective's slope in ln η̄."""
    return sinr / (1 + sinr) if goal.objective.exponent else safe_divide(sinr / (1 + sinr), sinr.log1p())


def _in_beamspace(goal: Goal, beams: Network, p: Tensor, tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """η̄, and the objective's slopes in ln p and ln τ."""
    with torch.inference_mode(False), torch.enable_grad():
        powers = torch.stack([p, tau]).double().clone().requires_grad_()
        sinr = correlated_sinr(beams, powers[0], powers[1], goal.scheme.combiner == "mf", 1e-4, 5000)
        value = safe_divide(_benefit(goal, sinr.detach()), sinr.detach()) * sinr
        by_pilot, by_payload = torch.autograd.grad(value.sum(), powers)[0] * powers.detach()
    return sinr.detach(), by_pilot, by_payload
