"""Moving users between pilots, many moves at a time.

Hold each base station's gain θ fixed. A move then changes only the two groups of users on its pilots. A group's value
is its users' objective, plus a price for the interference that each base station can suppress along its direction.
"""

import copy
import math
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.linalg import add_to_diagonal, diagonal, hermitian_inverse
from mmimo_torch.base.shapes import serving_station
from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.efficiency.correlated_equivalent import BeamEquivalent
from mmimo_torch.efficiency.received_powers import received_powers_of
from mmimo_torch.efficiency.theorems import effective_antennas
from mmimo_torch.link.combiners.combiner import closed_form_name
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.pilots import members_by_pilot
from mmimo_torch.power.search.drops import SE, Drops
from mmimo_torch.power.stand_ins import LEFT_OVER, contaminated_sinr, error_noise

# Whose pilots a combiner suppresses, where it is not everyone's.
_REACH: dict[str | None, str] = {"s-mmse": "cell", "rzf": "cell", "zf": "cell", "mf": "none"}


class Guided(NamedTuple):
    """A formula for the uplink on which moves are judged, and the combiner that it is of."""

    guide: SE
    combiner: Any


class Groups:
    """The value of groups under i.i.d. fading, at given powers [n, 2, L, K]. User number U stands for nobody.

    With x = θ·w the received power of a group, θ obeys M = θ·(all received power) − Σ ψ(x), where ψ = x²/(1 + x) for an
    MMSE combiner, x for a nulling one, and 0 for a group that it does not suppress.
    """

    most_movers, most_sweeps = 12, 10

    def __init__(self, plan: Guided, drops: Drops, powers: Tensor, sharpness: float) -> None:
        net, (p, tau), name = drops.net, powers.unbind(-3), closed_form_name(plan.combiner)
        links, self.reach, self.nulls = Links(net), _REACH.get(name, "all"), name in ("m-zf", "zf", "mf")
        per_pilot = received_powers_of(net, p, tau)
        seen = torch.full_like(per_pilot.weights, self.reach == "all") > 0
        seen = per_pilot.own_directions() if self.reach == "cell" else seen
        noise = 1 + (per_pilot.weights * ~seen).sum(-1, keepdim=True)
        weights = per_pilot.weights * seen / noise
        give: Tensor | int
        if self.nulls:
            t, give = (net.num_antennas + 1 - seen.sum(-1, keepdim=True)).clamp_min(1), 1
        else:
            t = effective_antennas(weights, net.num_antennas)
            give = 1 + (weights / (1 + weights * t).square()).sum(-1, keepdim=True)
        theta = t / noise
        clean = 1 / (1 + per_pilot.contamination * theta)
        sinr = per_pilot.signal * theta * clean
        self.objective = ObjectiveOfUsers(plan, drops, powers, sharpness, sinr)
        slopes = self.objective.slopes.reshape(sinr.shape) * safe_divide(sinr / (1 + sinr), sinr.log1p()) * clean
        self.prices = (slopes.sum(-1, keepdim=True) / (t * give)).mT.float()  # [n, 1, J]

        pilot = links.snr(p * net.num_pilots)
        cells = links.serves().to(p.dtype)
        per_link = [pilot, pilot * links.snr(tau) * theta / per_pilot.noise_level]
        per_link += [cells.expand_as(pilot)] * (self.reach == "cell")
        self.per_user = [nn.functional.pad(values.mT, (0, 0, 0, 1)).float() for values in per_link]  # [n, U + 1, J]
        self.served = nn.functional.pad(links.own(per_link[1]).flatten(1), (0, 1)).float()
        self.users_per_cell = net.users_per_cell

    def swapped(self, members: Tensor, incoming: Tensor, after: Tensor) -> Tensor:
        """The value [n, B, S, S] of each group, once its member s has given way to its incoming user t.

        Takes members [n, B, G], whose first S may leave, incoming users [n, B, S], and the result [n, B, S, S, G].
        """
        staying = 1 - torch.eye(incoming.shape[-1], members.shape[-1], dtype=torch.float32, device=members.device)

        def totals(per_user: Tensor) -> Tensor:
            old, new = pick(per_user, members), pick(per_user, incoming)
            return (staying @ old).unsqueeze(3) + new.unsqueeze(2)

        pilot, received, *served = map(totals, self.per_user)
        pilot = pilot.add_(1)
        x = received.div_(pilot)
        station = serving_station(after, self.users_per_cell).clamp_max(x.shape[-1] - 1)
        own = pick(self.served, after) / pilot.gather(-1, station)
        value = self.objective(after, own / (1 + (x.gather(-1, station) - own).clamp_min(0)))
        if self.reach == "none":
            return value
        suppressed = x if self.nulls else x.square().div_(x.add_(1))
        suppressed = suppressed * (served[0] > 0.5) if served else suppressed
        return value + (suppressed.flatten(1, 3) @ self.prices.mT).reshape(value.shape)


class BeamGroups:
    """The value of groups under correlation: the same idea in beamspace, with one gain and one price for each beam."""

    most_movers, most_sweeps = 4, 5

    def __init__(self, plan: Guided, drops: Drops, powers: Tensor, sharpness: float) -> None:
        net, (p, tau) = drops.seen_by(plan.guide), powers.unbind(-3)
        links = Links(net)
        model = BeamEquivalent(links, p, tau)
        with torch.enable_grad():  # What a group takes out of a beam counts as much as less noise in it.
            model.noise.requires_grad_()
            gains = model.resolvent(1e-6, 5000)
            sinr = model.mmse_sinr(gains)
            self.objective = ObjectiveOfUsers(plan, drops, powers, sharpness, sinr.detach())
            value = (self.objective.slopes * sinr.log1p().clamp_min(1e-30).log().flatten(1)).sum()
            prices = -torch.autograd.grad(value, model.noise)[0]
        spectra = fading_of(net).values.expand(*net.batch_shape, *net.gains.shape[-3:], -1).flatten(-3, -2)
        pilot = links.snr(p * net.num_pilots).unsqueeze(-1)
        signal = (pilot * links.snr(tau).unsqueeze(-1) * gains.detach().unsqueeze(-2)).sqrt() * spectra
        self.pilot, self.signal = (
            nn.functional.pad(x.transpose(1, 2), (0, 0, 0, 0, 0, 1)).float() for x in (pilot * spectra, signal)
        )
        self.prices, self.users_per_cell = (prices / gains.detach()).float(), net.users_per_cell

    def swapped(self, members: Tensor, incoming: Tensor, after: Tensor) -> Tensor:
        return torch.cat([self._value(n, users) for n, users in enumerate(after)]).reshape(after.shape[:-1])

    def _value(self, n: int, groups: Tensor) -> Tensor:
        """Of one drop's groups [..., G]."""
        objective = []
        for users in groups.flatten(0, -2).split(how_many(2 * groups.shape[-1] * self.pilot[n, 0].numel(), groups)):
            filters = (
                self.signal[n, users].mul_(self.pilot[n, users].sum(1, keepdim=True).add_(1).rsqrt_()).transpose(1, 2)
            )
            gamma, priced = ((left @ filters.mT).double() for left in (filters, filters * self.prices[n].unsqueeze(-2)))
            weights = hermitian_inverse(add_to_diagonal(gamma, 1 + 1e-6 * diagonal(gamma)))
            station = serving_station(users, self.users_per_cell).clamp_max(len(self.prices[n]) - 1)
            sinr = (diagonal(weights).gather(1, station.unsqueeze(1)).squeeze(1).reciprocal() - 1).clamp_min(0)
            saved = (diagonal(priced).sum(-1) - (weights * priced).sum((-2, -1))).sum(-1)
            objective.append(saved + self.objective.of_drop(n)(users[None], sinr[None])[0])
        return torch.cat(objective)


class StationGroups:
    """The value of groups without cells, by `contaminated_se`. What its estimates explain is no noise to others."""

    most_movers, most_sweeps = 12, 10

    def __init__(self, plan: Guided, drops: Drops, powers: Tensor, sharpness: float) -> None:
        net, (p, tau) = drops.net, powers.unbind(-3)
        links = Links(net)
        with torch.enable_grad():
            noise = error_noise(links, p, tau).requires_grad_()
            sinr = contaminated_sinr(links, p, tau, noise)
            self.objective = ObjectiveOfUsers(plan, drops, powers, sharpness, sinr.detach())
            value = (self.objective.slopes * sinr.log1p().clamp_min(1e-30).log().flatten(1)).sum()
            (slope,) = torch.autograd.grad(value, noise)
        pilot, noise = links.snr(p * net.num_pilots), noise.detach()
        signal = (net.num_antennas * pilot * links.snr(tau) / noise).sqrt()
        self.pilot, self.signal = (nn.functional.pad(x.mT, (0, 0, 0, 1)) for x in (pilot, signal))  # [n, U + 1, A]
        self.prices = -(1 - LEFT_OVER) * slope * noise / net.num_antennas

    def swapped(self, members: Tensor, incoming: Tensor, after: Tensor) -> Tensor:
        amplitudes = pick(self.signal, after) * (1 + pick(self.pilot, after).sum(-2, keepdim=True)).rsqrt()
        sinr = diagonal(hermitian_inverse(add_to_diagonal(amplitudes @ amplitudes.mT, 1.0))).reciprocal() - 1
        explained = (amplitudes.square().sum(-2).flatten(1, 3) @ self.prices).reshape(after.shape[:-1])
        return self.objective(after, sinr.clamp_min(0)) + explained


AnyGroups: TypeAlias = Groups | BeamGroups | StationGroups


class ObjectiveOfUsers:
    """The objective as a sum over users, with the true slope at the present SINRs [n, L, K]."""

    def __init__(self, plan: Guided, drops: Drops, powers: Tensor, sharpness: float, sinr: Tensor) -> None:
        se = plan.guide(drops, powers).requires_grad_()
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(drops.objective.smooth(se, powers, sharpness).sum(), se)
        self.slopes = torch.where(se > 0, slopes * se.detach(), 0).flatten(1)  # in ln SE
        self.slopes = safe_divide(self.slopes, self.slopes.abs().sum(-1, keepdim=True))
        self.exponent = drops.objective.exponent
        self._slopes = nn.functional.pad(self.slopes, (0, 1)).float()
        self._rates = nn.functional.pad(sinr.log1p().flatten(1), (0, 1)).clamp_min(1e-30).float()

    def of_drop(self, n: int) -> "ObjectiveOfUsers":
        other = copy.copy(self)
        other._slopes, other._rates = self._slopes[n : n + 1], self._rates[n : n + 1]
        return other

    def __call__(self, users: Tensor, sinr: Tensor) -> Tensor:
        """Summed over the last axis of users [n, ...]."""
        ratio = (sinr.log1p() / pick(self._rates, users)).clamp(1e-6, 1e6)
        gain = (ratio.pow(self.exponent) - 1) / self.exponent if self.exponent else ratio.log()
        return (pick(self._slopes, users) * gain).sum(-1)


def pick(table: Tensor, index: Tensor) -> Tensor:
    """Each drop's rows `index` [n, ...] of a table [n, rows, ...]."""
    if table.ndim == 2:
        return table.gather(1, index.flatten(1)).reshape(index.shape)
    first = table.shape[1] * torch.arange(len(table), device=table.device).reshape(-1, *[1] * (index.ndim - 1))
    return table.flatten(0, 1).index_select(0, (first + index).flatten()).unflatten(0, index.shape)


def sweep(groups: AnyGroups, pilots: Tensor, net: Network, distinct: bool, generator: torch.Generator) -> Tensor:
    """Pair every pilot with every other once, and make each pair's best move or swap. Returns pilots [n, L, K]."""
    count, nobody, shape = net.num_pilots, pilots[0].numel(), pilots.shape
    active, pilots = net.active.flatten(1), nn.functional.pad(pilots.flatten(1), (0, 1))
    numbers = torch.arange(count, device=pilots.device)
    for turn in range(count):
        other = (turn - numbers) % count
        order = torch.randperm(nobody, generator=generator, device="cpu").to(pilots.device)
        arranged = members_by_pilot(pilots[:, order], active[:, order], count)
        members = nn.functional.pad(order, (0, 1), value=nobody)[nn.functional.pad(arranged, (1, 0), value=nobody)]
        size = min(members.shape[-1], groups.most_movers + 1)  # The first member is nobody, which makes a swap a move.
        incoming = members[:, other, :size]
        leaves = torch.eye(size, members.shape[-1], dtype=torch.bool, device=pilots.device).unsqueeze(1)
        after = torch.where(leaves, incoming[:, :, None, :, None], members[:, :, None, None])
        value = groups.swapped(members, incoming, after)
        gain = value - value[..., :1, :1]
        if distinct:
            cells = after // net.users_per_cell == (incoming // net.users_per_cell)[:, :, None, :, None]
            gain = gain.masked_fill((cells & ~leaves & (after < nobody)).any(-1), -math.inf)
        best, choice = (gain + gain[:, other].mT).flatten(-2).max(-1)
        moving = (best > 1e-6) & (numbers < other)
        out, back = members.gather(-1, choice.unsqueeze(-1) // size), incoming.gather(-1, choice.unsqueeze(-1) % size)
        for users, target in ((out, other), (back, numbers)):
            pilots = pilots.scatter(-1, torch.where(moving, users.squeeze(-1), nobody), target.expand_as(moving))
    return pilots[:, :-1].reshape(shape)
