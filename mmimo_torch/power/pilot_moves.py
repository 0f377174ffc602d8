"""Moving users between pilots, many moves at a time.

Hold each base station's gain θ fixed. A move then changes only the two groups of users on its pilots. A group is worth
its users' objective, plus a price for the interference that each base station can suppress along its direction.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.efficiency.fixed_point import effective_antennas
from mmimo_torch.link.combiners.combiner import named_combiner
from mmimo_torch.link.links import Links, members_by_pilot
from mmimo_torch.link.loads import network_loads
from mmimo_torch.network.network import Network
from mmimo_torch.power.drops import Drops

_MOST_MOVERS = 20  # Of a group, in one round.


class Groups:
    """The worth of groups under i.i.d. fading, at given powers [n, 2, L, K]. User number U stands for nobody.

    With x = θ·w the load of a group, θ obeys M = θ·(all received power) − Σ ψ(x), where ψ = x²/(1 + x) for an MMSE
    combiner, x for a nulling one, and 0 for a group that it does not suppress.
    """

    most_movers = _MOST_MOVERS

    def __init__(self, drops: Drops, powers: Tensor, sharpness: float) -> None:
        net, (p, tau), kind = drops.plain, powers.unbind(-3), named_combiner(drops.problem.combiner)
        links, self.reach, self.nulls = Links(net), kind.suppresses or "all", kind.zero_forcing
        loads = network_loads(net, p, tau)
        seen = (
            loads.own_directions() if self.reach == "cell" else torch.full_like(loads.weights, self.reach == "all") > 0
        )
        noise = 1 + (loads.weights * ~seen).sum(-1, keepdim=True)
        weights = loads.weights * seen / noise
        give: Tensor | int
        if self.nulls:
            t, give = (net.num_antennas + 1 - seen.sum(-1, keepdim=True)).clamp_min(1), 1
        else:
            t = effective_antennas(weights, net.num_antennas)
            give = 1 + (weights / (1 + weights * t).square()).sum(-1, keepdim=True)
        theta = t / noise
        clean = 1 / (1 + loads.contamination * theta)
        sinr = loads.signal * theta * clean
        self.worth = Worth(drops, powers, sharpness, sinr)
        slopes = self.worth.slopes.reshape(sinr.shape) * safe_divide(sinr / (1 + sinr), sinr.log1p()) * clean
        self.prices = (slopes.sum(-1, keepdim=True) / (t * give)).mT  # [n, 1, J]

        pilot = links.snr(p * net.num_pilots)
        cells = torch.eye(net.num_cells, dtype=p.dtype, device=p.device).repeat_interleave(net.users_per_cell, 1)
        per_link = [
            pilot,
            pilot * links.snr(tau) * theta / loads.floor,
            *[cells.expand_as(pilot)] * (self.reach == "cell"),
        ]
        self.per_user = [nn.functional.pad(values.mT, (0, 0, 0, 1)) for values in per_link]  # [n, U + 1, J]
        self.users_per_cell = net.users_per_cell

    def swapped(self, members: Tensor, incoming: Tensor, after: Tensor) -> Tensor:
        """The worth [n, B, S, S] of each group, once its member s has given way to its incoming user t.

        Takes members [n, B, G], whose first S may leave, incoming users [n, B, S], and the result [n, B, S, S, G].
        """
        size = incoming.shape[-1]

        def totals(per_user: Tensor) -> Tensor:
            old, new = pick(per_user, members), pick(per_user, incoming)
            return (old.sum(2, keepdim=True) - old[:, :, :size]).unsqueeze(3) + new.unsqueeze(2)

        pilot, load, *served = map(totals, self.per_user)
        pilot = pilot.add_(1)
        x = load.div_(pilot)
        station = (after // self.users_per_cell).clamp_max(x.shape[-1] - 1)
        own = pick(self.per_user[1].flatten(1), after * x.shape[-1] + station) / pilot.gather(-1, station)
        value = self.worth(after, own / (1 + (x.gather(-1, station) - own).clamp_min(0)))
        if self.reach == "none":
            return value
        suppressed = x if self.nulls else x.square().div_(x.add_(1))
        suppressed = suppressed * (served[0] > 0.5) if served else suppressed
        return value + (suppressed.flatten(1, 3) @ self.prices.mT).reshape(value.shape)


class Worth:
    """The objective as a sum over users, with the true slope at the present SINRs [n, L, K]."""

    def __init__(self, drops: Drops, powers: Tensor, sharpness: float, sinr: Tensor) -> None:
        se = drops.se(drops.route.surrogate, powers).requires_grad_()
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(drops.objective.smooth(se, powers, sharpness).sum(), se)
        self.slopes = torch.where(se > 0, slopes * se.detach(), 0).flatten(1)  # in ln SE
        self.slopes = safe_divide(self.slopes, self.slopes.abs().sum(-1, keepdim=True))
        self.exponent = drops.objective.exponent
        self._slopes = nn.functional.pad(self.slopes, (0, 1))
        self._rates = nn.functional.pad(sinr.log1p().flatten(1), (0, 1)).clamp_min(1e-30)

    def __call__(self, users: Tensor, sinr: Tensor) -> Tensor:
        """Summed over the last axis of users [n, ...]."""
        ratio = (sinr.log1p() / pick(self._rates, users)).clamp(1e-6, 1e6)
        gain = (ratio.pow(self.exponent) - 1) / self.exponent if self.exponent else ratio.log()
        return (pick(self._slopes, users) * gain).sum(-1)


def pick(table: Tensor, index: Tensor) -> Tensor:
    """Each drop's rows `index` [n, ...] of a table [n, rows, ...]."""
    first = table.shape[1] * torch.arange(len(table), device=table.device).reshape(-1, *[1] * (index.ndim - 1))
    return table.flatten(0, 1).index_select(0, (first + index).flatten()).unflatten(0, index.shape)


def sweep(groups: Any, pilots: Tensor, net: Network, distinct: bool, generator: torch.Generator) -> Tensor:
    """Pair every pilot with every other once, and make each pair's best move or swap. Returns pilots [n, L, K]."""
    count, nobody, shape = net.num_pilots, pilots[0].numel(), pilots.shape
    active, pilots = net.active.flatten(1), nn.functional.pad(pilots.flatten(1), (0, 1))
    numbers = torch.arange(count, device=pilots.device)
    for turn in range(count):
        partner = (turn - numbers) % count
        order = torch.randperm(nobody, generator=generator, device="cpu").to(pilots.device)
        seated = members_by_pilot(pilots[:, order], active[:, order], count)
        members = nn.functional.pad(order, (0, 1), value=nobody)[nn.functional.pad(seated, (1, 0), value=nobody)]
        size = min(members.shape[-1], groups.most_movers + 1)  # The first seat is empty, which makes a swap a move.
        incoming = members[:, partner, :size]
        leaves = torch.eye(size, members.shape[-1], dtype=torch.bool, device=pilots.device).unsqueeze(1)
        after = torch.where(leaves, incoming[:, :, None, :, None], members[:, :, None, None])
        value = groups.swapped(members, incoming, after)
        gain = value - value[..., :1, :1]
        if distinct:
            cells = after // net.users_per_cell == (incoming // net.users_per_cell)[:, :, None, :, None]
            gain = gain.masked_fill((cells & ~leaves & (after < nobody)).any(-1), -math.inf)
        best, choice = (gain + gain[:, partner].mT).flatten(-2).max(-1)
        moving = (best > 1e-7) & (numbers < partner)
        out, back = members.gather(-1, choice.unsqueeze(-1) // size), incoming.gather(-1, choice.unsqueeze(-1) % size)
        for users, target in ((out, partner), (back, numbers)):
            pilots = pilots.scatter(-1, torch.where(moving, users.squeeze(-1), nobody), target.expand_as(moving))
    return pilots[:, :-1].reshape(shape)
