"""A learned map from gains and pilots to powers."""

import os
from dataclasses import asdict

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.mlp import mlp
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser
from mmimo_torch.base.storage import load_versioned, save_versioned
from mmimo_torch.base.tensors import group_sum, safe_divide, take
from mmimo_torch.efficiency.correlated_equivalent import correlated_sinr
from mmimo_torch.efficiency.deterministic import works_under_correlation
from mmimo_torch.efficiency.received_powers import pilot_variances, received_powers
from mmimo_torch.efficiency.theorems import effective_antennas
from mmimo_torch.link.combiners.combiner import title_of
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, check_network, fading_of
from mmimo_torch.network.views import (
    detached,
    in_beamspace,
    require_cells,
    require_iid,
    require_rayleigh,
    require_still,
)
from mmimo_torch.power.budget import LIMITS, LOWEST, STATION_LIMITS, Budget, Limits, rounded_down
from mmimo_torch.power.problem import Problem

_NUM_FEATURES = 14
_MEMORY = 8
_SEARCH_ONLY = [
    "weights",
    "held_power",
    "lsfd",
    "train_on",
    "training_blocks",
    "max_iterations",
    "target_se",
    "pilot_allocation",
    "direction",
    "adc_bits",
    "evm",
]


class PowerPolicy(nn.Module):
    """Pilot and payload powers in one pass, for any L and K, equivariant to the order of cells and users.

    Each round evaluates the deterministic equivalent at the present powers. A small MLP, shared by all users, reads a
    user's SINR terms and the interference prices that it pays, and moves its two powers. The result is always feasible.
    Under correlation the SINR and the prices come from beamspace, so from the gains and the angular spectra.
    `mmimo train-policy` trains one, and `PowerPolicy.load` opens it.

    Args:
        objective: "proportional-fair" or "sum".
        combiner: the combiner that it is trained for.
        budget: as in `optimize_power`.
        control: as in `optimize_power`.
        num_rounds: each has its own MLP. 4 by default, or 8 for "sum", which must learn whom to switch off.
        width: of the hidden layers.
        seed: of the initial weights.
    """

    def __init__(
        self,
        objective: str = "proportional-fair",
        *,
        combiner: str = "m-mmse",
        budget: Budget | None = None,
        control: str = "joint",
        num_rounds: int | None = None,
        width: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.objective = checks.check_choice("A policy's objective", objective, ("proportional-fair", "sum"))
        self.combiner, self.budget, self.control = combiner, Budget() if budget is None else budget, control
        self.combiner = Problem(objective, combiner=combiner, budget=self.budget, control=control).combiner  # type: ignore[assignment]
        if not isinstance(self.combiner, str):
            raise ValueError("PowerPolicy is for our own combiners. For yours, train a policy of your own.")
        if any(isinstance(getattr(self.budget, name), Tensor) for name in LIMITS):
            raise ValueError("A policy serves any users, so its limits must be common to all. Use optimize_power.")
        self.width = checks.check_count("width", width, 4096)
        if num_rounds is None:
            num_rounds = 8 if objective == "sum" else 4
        sizes = (_NUM_FEATURES + _MEMORY, width, width, 2 + _MEMORY)
        self.rounds = nn.ModuleList(
            mlp(sizes, seed, n) for n in range(checks.check_count("num_rounds", num_rounds, 64))
        )

    @guarded
    def forward(self, net: Network) -> tuple[PerUser, PerUser]:
        """Returns p and τ, each [..., L, K], in the network's precision."""
        check_network(net)
        check_fading(self.combiner, net)
        weight = next(self.parameters())
        if weight.device != net.device:
            raise ValueError(f"The policy is on {weight.device}, but the network is on {net.device}. Use .to().")
        limits = Limits(net, self.budget, self.control)
        variables = limits.variables(limits.inversion).unflatten(-1, (*net.active.shape[-2:], 2))
        memory = weight.new_zeros(*variables.shape[:-1], _MEMORY)
        with torch.inference_mode(False):
            beams = None if fading_of(net).white else in_beamspace(detached(net))
        for layers in self.rounds:
            # The features have no unit, so the MLP's own precision serves any network.
            features = self._features(net, beams, limits, variables.detach()).to(weight.dtype)
            output = layers(torch.cat([features, memory], dim=-1))
            memory = output[..., 2:].tanh()
            variables = _capped(variables + output[..., :2].to(net.dtype))
        p, tau = limits.powers(variables.flatten(-3)).unbind(-3)
        return rounded_down(p, net.dtype), rounded_down(tau, net.dtype)

    @torch.no_grad()
    def _features(self, net: Network, beams: Network | None, limits: Limits, variables: Tensor) -> Tensor:
        """The terms of η̄ = s·t/(1 + i·t), and the slopes of the objective in ln p and ln τ, split by cause."""
        p, tau = limits.powers(variables.flatten(-3)).unbind(-3)
        links = Links(net)
        variances = pilot_variances(links, p)
        per_pilot = received_powers(links, variances, tau)
        t = effective_antennas(per_pilot.weights, net.num_antennas)
        free, clean = (1 + per_pilot.weights * t).reciprocal(), (1 + per_pilot.contamination * t).reciprocal()
        ratio = per_pilot.signal * t * clean
        benefit = self._benefit(ratio)

        # What a unit of received power costs at each base station: as white noise, and along each pilot.
        white_price = (benefit * clean).sum(-1, keepdim=True) / (
            1 + (per_pilot.weights * free * free).sum(-1, keepdim=True)
        )
        own_price = benefit * clean * t
        price = take(white_price * free * free + group_sum(own_price, per_pilot.index, net.num_pilots), links.pilots)
        price = price - group_sum(own_price, links.served, price.shape[-1])
        received = links.snr(tau) / per_pilot.noise_level
        along = received * variances.known
        coherent, incoherent = (along * price).sum(-2), (received * variances.unknown * white_price).sum(-2)
        # A stronger pilot makes the user better known, and those who share it less so.
        slope = along * (white_price - price) + group_sum(benefit, links.served, price.shape[-1])
        pilot_slope = (
            slope - variances.known * take(group_sum(slope, links.pilots, net.num_pilots), links.pilots)
        ).sum(-2)

        def relative(term: Tensor) -> Tensor:
            return safe_divide(term.reshape(benefit.shape), benefit + 1e-12)

        def level(term: Tensor) -> Tensor:
            return (term.clamp(1e-6, 1e12).log() / 3).expand_as(ratio)

        pilot_share = safe_divide(net.num_pilots * p, (net.coherence_symbols - net.num_pilots) * tau)
        prices = [relative(coherent), relative(incoherent), relative(coherent + incoherent)]
        pilot_slope = relative(pilot_slope)
        if beams is not None:
            ratio, by_pilot, by_payload = (part.to(p.dtype) for part in self._in_beamspace(beams, p, tau))
            benefit = self._benefit(ratio)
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

    def _benefit(self, sinr: Tensor) -> Tensor:
        """The objective's slope in ln η̄."""
        return (
            safe_divide(sinr / (1 + sinr), sinr.log1p()) if self.objective == "proportional-fair" else sinr / (1 + sinr)
        )

    def _in_beamspace(self, beams: Network, p: Tensor, tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """η̄, and the objective's slopes in ln p and ln τ."""
        with torch.inference_mode(False), torch.enable_grad():
            powers = torch.stack([p, tau]).double().clone().requires_grad_()
            sinr = correlated_sinr(beams, powers[0], powers[1], self.combiner == "mf", 1e-4, 5000)
            value = safe_divide(self._benefit(sinr.detach()), sinr.detach()) * sinr
            by_pilot, by_payload = torch.autograd.grad(value.sum(), powers)[0] * powers.detach()
        return sinr.detach(), by_pilot, by_payload

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights to a file that loads with `weights_only=True`."""
        settings = {"objective": self.objective, "combiner": self.combiner, "control": self.control}
        sizes = {"num_rounds": len(self.rounds), "width": self.width}
        content = {
            "settings": settings | sizes,
            "budget": {name: value for name, value in asdict(self.budget).items() if name not in STATION_LIMITS},
            "weights": self.state_dict(),
        }
        save_versioned(path, "power policy", content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "PowerPolicy":
        """A saved policy, on the CPU."""
        content = load_versioned(path, "power policy")
        policy = cls(**content["settings"], budget=Budget(**content["budget"]))
        policy.load_state_dict(content["weights"], assign=True)
        return policy


def _capped(variables: Tensor) -> Tensor:
    """A soft minimum with 0: a hard one would stop the gradient of every user at its limit."""
    return (-nn.functional.softplus(-variables, beta=20)).clamp_min(LOWEST)


def check_fading(combiner: str, net: Network) -> None:
    for require in (require_cells, require_rayleigh, require_still):
        require(net, "PowerPolicy", "optimize_power, or PolicyTraining with a module of your own")
    if not works_under_correlation(combiner):
        require_iid(net, f"A policy for {title_of(combiner)}, which has no beamspace,", "optimize_power")


def check_serves(policy: PowerPolicy, problem: Problem, net: Network) -> None:
    """Refuse a problem that the policy was not trained for."""
    check_fading(policy.combiner, net)
    problem.refuse("does not apply to a policy", *_SEARCH_ONLY)
    for name in ("objective", "combiner", "control", "budget"):
        if repr(asked := getattr(problem, name)) != repr(known := getattr(policy, name)):
            raise ValueError(f"{name} is {asked}, but the policy was trained for {known}. Train another.")
