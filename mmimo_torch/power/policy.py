"""A learned map from gains and pilots to powers."""

import os
from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.storage import load_versioned, save_versioned
from mmimo_torch.efficiency.deterministic import works_under_correlation
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.link.combiners.combiner import COMBINERS, check_combiners, title_of
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.views import is_cell_free, require_cells, require_iid, require_rayleigh, require_still
from mmimo_torch.power.budget import LIMITS, STATION_LIMITS, Budget
from mmimo_torch.power.energy import Consumption
from mmimo_torch.power.limits import payload_rows, rounded_down
from mmimo_torch.power.objectives.listed import kind_of, objective_names
from mmimo_torch.power.policies import on_links, on_users
from mmimo_torch.power.policies.rounds import Goal
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import Scheme, choose_se, usual_normalization

_LINK = ("combiner", "direction", "distributed", "lsfd")
_SEARCH_ONLY = ["weights", "held_power", "train_on", "training_blocks", "max_iterations", "target_se"]
_SEARCH_ONLY += ["pilot_allocation", "adc_bits", "evm", "normalization"]


class PowerPolicy(nn.Module):
    """The powers in one pass, for any number of base stations and users, and whatever their order.

    It works in rounds. Each evaluates a formula for the SE at the present powers, and a small neural network reads the
    objective's slopes and moves the powers. The result is always feasible. `mmimo train-policy` trains one, and
    `PowerPolicy.load` opens it.

    Args:
        objective: "proportional-fair", "sum", "max-min" or "energy-efficiency".
        combiner: the combiner or the precoder that it is trained for.
        budget: as in `optimize_power`, like `control`, `direction`, `distributed`, `lsfd` and `consumption`.
        cell_free: whether it is for cell-free networks. A combiner or an option that only those have implies it.
        num_rounds: each has its own weights. For the uplink in cells they are 4 under proportional fairness, and in
            every other case 8.
        width: of the hidden layers.
        seed: of the initial weights.
    """

    direction, distributed, cell_free = "uplink", False, False  # A policy that an earlier release pickled has none.
    lsfd: str | None = None
    consumption: Consumption | None = None

    def __init__(
        self,
        objective: str = "proportional-fair",
        *,
        combiner: str = "m-mmse",
        budget: Budget | None = None,
        control: str = "joint",
        direction: str = "uplink",
        distributed: bool = False,
        lsfd: str | None = None,
        cell_free: bool = False,
        num_rounds: int | None = None,
        width: int = 32,
        seed: int = 0,
        consumption: Consumption | None = None,
    ) -> None:
        super().__init__()
        choices = objective_names(lambda kind: not kind.ends_on_targets)
        self.objective, self.control = checks.check_choice("A policy's objective", objective, choices), control
        self.combiner, self.budget = combiner, Budget() if budget is None else budget
        self.direction, self.distributed, self.lsfd = direction, bool(distributed), lsfd
        if consumption is not None and not kind_of(objective).counts_watts:
            raise ValueError('consumption has no effect on this objective. Set objective="energy-efficiency".')
        self.consumption = consumption
        problem = Problem(**self._options)
        self.combiner, self.consumption = problem.combiner, problem.consumption  # type: ignore[assignment]
        if not isinstance(self.combiner, str):
            raise ValueError("PowerPolicy is for our own combiners. For yours, train a policy of your own.")
        if any(isinstance(getattr(self.budget, name), Tensor) for name in LIMITS):
            raise ValueError("A policy serves any users, so its limits must be common to all. Use optimize_power.")
        self.cell_free = bool(cell_free or distributed or lsfd or not COMBINERS[self.combiner]._in_cells)
        self.width = checks.check_count("width", width, 4096)
        if num_rounds is None:
            num_rounds = 4 if self._on_users and objective != "sum" else 8
        layers = (on_users if self._on_users else on_links).layers_of_round
        self.rounds = nn.ModuleList(
            layers(width, seed, n) for n in range(checks.check_count("num_rounds", num_rounds, 64))
        )

    @guarded
    def forward(self, net: Network) -> Any:
        """Returns p and τ, each [..., L, K], or in the downlink ρ as `DownlinkSE` takes it, in the network's precision.

        Centralised precoders are simulated once here, since nothing else tells what each base station sends of them.
        """
        powers = self._powers(net)
        if self.direction == "uplink" or not self.cell_free or self._scheme.by_link:
            return powers
        layer = choose_se(net, self._scheme, "scoring").layer
        assert isinstance(layer, DownlinkSE)
        return self.budget.clip_downlink(net, powers, se=layer)

    def _powers(self, net: Network) -> Any:
        """Those of centralised precoders keep the limits only as far as its formula knows them."""
        check_network(net)
        check_serves_network(self, net)
        weight = next(self.parameters())
        if weight.device != net.device:
            raise ValueError(f"The policy is on {weight.device}, but the network is on {net.device}. Use .to().")
        goal = Goal(kind_of(self.objective), self._scheme, self.budget, self.control, self.consumption)
        powers = rounded_down((on_users if self._on_users else on_links).powers_of(goal, self.rounds, net), net.dtype)
        if self.direction == "uplink":
            return tuple(powers.unbind(-3))
        return payload_rows(powers) if goal.scheme.by_link else powers.select(-3, 1)

    @property
    def _options(self) -> dict[str, Any]:
        """Those of `optimize_power` that state its problem."""
        names = ("objective", "budget", "control", *_LINK, *["consumption"] * (self.consumption is not None))
        return {name: getattr(self, name) for name in names}

    @property
    def _scheme(self) -> Scheme:
        link = {name: getattr(self, name) for name in _LINK}
        return Scheme(**link, normalization=usual_normalization(self.cell_free))

    @property
    def _on_users(self) -> bool:
        return self.direction == "uplink" and not self.cell_free and self.objective in ("proportional-fair", "sum")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights to a file that loads with `weights_only=True`."""
        names = ("objective", "combiner", "control", *(() if self._on_users else (*_LINK, "cell_free")))
        budget = {name: x for name, x in vars(self.budget).items() if name not in STATION_LIMITS or x is not None}
        settings = {name: getattr(self, name) for name in names} | {"num_rounds": len(self.rounds), "width": self.width}
        content = {"settings": settings, "budget": budget, "weights": self.state_dict()}
        content |= {"consumption": asdict(self.consumption)} if self.consumption else {}
        save_versioned(path, "power policy", content, version=1 if self._on_users else 3 if self.consumption else 2)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "PowerPolicy":
        """A saved policy, on the CPU."""
        content = load_versioned(path, "power policy")
        consumption = Consumption(**content["consumption"]) if "consumption" in content else None
        policy = cls(**content["settings"], budget=Budget(**content["budget"]), consumption=consumption)
        policy.load_state_dict(content["weights"], assign=True)
        return policy


def check_serves_network(policy: PowerPolicy, net: Network) -> None:
    if not policy.cell_free:
        require_cells(net, "This PowerPolicy", "one with cell_free=True")
    elif not is_cell_free(net):
        raise ValueError("This PowerPolicy is for cell-free networks, and this one has cells. Train another.")
    if not policy._on_users:
        check_combiners([policy.combiner], net)
        return
    for require in (require_rayleigh, require_still):
        require(net, "PowerPolicy", "optimize_power, or PolicyTraining with a module of your own")
    if not works_under_correlation(policy.combiner):
        require_iid(net, f"A policy for {title_of(policy.combiner)}, which has no beamspace,", "optimize_power")


def check_serves(policy: PowerPolicy, problem: Problem, net: Network) -> None:
    """Refuse a problem that the policy was not trained for."""
    check_serves_network(policy, net)
    problem.refuse("does not apply to a policy", *_SEARCH_ONLY)
    for name, known in policy._options.items():
        if repr(asked := getattr(problem, name)) != repr(known):
            raise ValueError(f"{name} is {asked}, but the policy was trained for {known}. Train another.")
