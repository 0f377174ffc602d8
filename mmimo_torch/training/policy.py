"""The Lightning module that trains a policy of power control on fresh drops, without labels."""

from typing import Any

from torch import Tensor, nn

from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.moments import check_downlink_power
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.efficiency.sampling_layer import Rate, reseeded
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.power.budget import Budget, within_limits
from mmimo_torch.power.energy import Consumption
from mmimo_torch.power.limits import Limits, usual_power
from mmimo_torch.power.objectives.listed import kind_of, objective_on
from mmimo_torch.power.objectives.objective import CustomObjective, Objective
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import Scheme, choose_se, layer_of
from mmimo_torch.training.goals import checked_objective, figure_of, loss_of
from mmimo_torch.training.learner import Figure, Learner, Networks
from mmimo_torch.training.settings import for_scoring, link_options


class PolicyTraining(Learner):
    """Trains a policy of power control without labels. That is a module from a network to (p, τ), or in the downlink ρ.

    It logs "training/loss", and "validation/objective" or "test/objective". Calling it on a network gives the policy's
    powers within the budget, so it is itself a rule for `compare`. Its checkpoint holds the objective, the SE layer and
    the budget, and `load_from_checkpoint` asks for any of them that is your own code.

    Args:
        policy: your own module or a `PowerPolicy`, trained in place.
        objective: "proportional-fair", the default, "sum", "max-min", "energy-efficiency", or a function as for
            `optimize_power`.
        consumption: for "energy-efficiency", the power that the network draws. By default it is `Consumption()`.
        se: the SE layer that judges the powers. It is not trained, and draws new blocks in each step. By default it is
            the deterministic equivalent of M-MMSE, or Monte Carlo on a few blocks where there is none. With a
            `DownlinkSE` the job is of the downlink, and its precoders come from the powers that `compare` takes.
        budget: the powers go through its `clip` or `clip_downlink`. By default, each user's energy under channel
            inversion at 0 dB. A `PowerPolicy` brings its own objective, combiner and budget.
        networks: a function from (num_drops, seed) to fresh drops, or one `Network`. An epoch is then 100 batches.
            Leave it out to pass a DataLoader of networks to `fit`. They take the precision of the weights.
        num_steps: after these it stops the Trainer. By default the Trainer's own limit.
        batch_size: the drops that `networks` is asked for, on each rank.
        learning_rate: of Adam, at its peak. Gradients are clipped to 0.1, unless the Trainer has its own limit.
        seed: of all draws. Steps, ranks, accumulated batches, validation and the test never share one.
    """

    _newer = ("consumption",)

    def __init__(
        self,
        policy: nn.Module,
        networks: Networks | None = None,
        *,
        objective: str | CustomObjective | None = None,
        consumption: Consumption | None = None,
        se: Rate | DownlinkSE | None = None,
        budget: Budget | None = None,
        num_steps: int | None = None,
        batch_size: int = 4,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__(networks, num_steps, batch_size, learning_rate, seed)
        if not isinstance(policy, nn.Module):
            raise TypeError(f"policy must be an nn.Module from a network to (p, tau) or to rho, got {policy!r}.")
        if se is not None and not callable(se):
            raise TypeError(f"se must be an SE layer, such as ExactSE(), got {se!r}.")
        self._scheme = Scheme("m-mmse")
        if isinstance(policy, PowerPolicy):
            for name, value in {"objective": objective, "budget": budget, "consumption": consumption}.items():
                if value is not None and repr(value) != repr(own := getattr(policy, name)):
                    raise ValueError(f"{name} is {value}, but this PowerPolicy was built for {own}. Build another.")
            if se is not None and isinstance(se, DownlinkSE) != (policy.direction == "downlink"):
                raise TypeError(
                    f"se is not of the {policy.direction}, which this PowerPolicy was built for. Build another."
                )
            objective, budget, self._scheme = policy.objective, policy.budget, policy._scheme
            consumption = policy.consumption
        given = {"objective": objective, "consumption": consumption, "se": se, "budget": budget}
        self._named = {name for name, value in given.items() if value is not None}
        self.policy, self._objective = policy, checked_objective(objective, with_watts=True)
        if consumption is not None and not kind_of(objective).counts_watts:
            raise ValueError('consumption has no effect on this objective. Set objective="energy-efficiency".')
        problem = Problem(self._objective, budget=budget, consumption=consumption, direction="downlink")  # type: ignore[arg-type]
        self._budget, self._consumption = problem.budget, problem.consumption
        self._given: list[Any] = [se]  # In a list, so that it is no part of the weights.

    @property
    def options(self) -> dict[str, Any]:
        """The keywords with which `compare` and `optimize_power` mean this job's problem."""
        own = self.policy._options if isinstance(self.policy, PowerPolicy) else link_options(MonteCarloSE())
        link = {} if self._given[0] is None else link_options(self._given[0])
        drawn = {"consumption": self._consumption} if self._consumption else {}
        return own | {"objective": self._objective, "budget": self._budget} | drawn | link

    @property
    def _trained_for(self) -> tuple[Any, Budget]:
        return self._given[0] or layer_of(self._scheme), self._budget

    def forward(self, net: Network) -> Any:
        """Returns p and τ [..., L, K], or ρ, in the network's precision, whatever that of the weights."""
        layer = self._given[0]
        if isinstance(self.policy, PowerPolicy) and not isinstance(layer, DownlinkSE):
            return self.policy(net)
        powers = self._asked(net)
        if isinstance(layer, DownlinkSE):
            return self._budget.clip_downlink(net, powers, se=for_scoring(layer).to(net.device))
        if not isinstance(powers, tuple | list) or len(powers) != 2:
            raise TypeError(f"The policy must return the pair (p, tau), got {type(powers).__name__}.")
        return self._budget.clip(net, *powers)

    def _asked(self, net: Network) -> Any:
        """What the policy gives, before the budget."""
        if isinstance(self.policy, PowerPolicy):
            return self.policy._powers(net)
        weight = next(self.parameters())
        powers = self.policy(net.to(weight.device, weight.dtype.to_real()))
        if isinstance(powers, Tensor):
            return powers.to(net.device, net.dtype)
        if isinstance(self._given[0], DownlinkSE):
            raise TypeError(f"In the downlink the policy must return one tensor, rho, got {type(powers).__name__}.")
        listed = isinstance(powers, tuple | list)
        return [x.to(net.device, net.dtype) if isinstance(x, Tensor) else x for x in powers] if listed else powers

    def _rates(self, net: Network, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """The SE, with p, and τ or ρ."""
        layer: Any = self._given[0] or choose_se(net, self._scheme, "learning").layer
        layer = reseeded(layer.to(net.device) if isinstance(layer, nn.Module) else layer, seed)
        if not isinstance(layer, DownlinkSE):
            p, tau = self(net)
            return layer(net, p, tau), p, tau
        limits = Limits(net, self._budget, "payload", usual_power(net))
        if layer._by_link() or not is_cell_free(net):
            rho = self._budget.clip_downlink(net, self._asked(net), se=layer)
            return layer(net, limits.held, limits.held, rho), limits.held, rho
        # The step's blocks also say what each base station sends. They are few, so no margin is kept for their error.
        moments = layer.moments(net, limits.held, limits.held)
        rho = within_limits(
            check_downlink_power(self._asked(net).clamp_min(0), net, False), moments, limits, self._budget, 0
        )
        return moments.downlink_se(rho), limits.held, rho

    def _goal(self, net: Network) -> Objective:
        downlink = isinstance(self._given[0], DownlinkSE) or self._scheme.direction == "downlink"
        return objective_on(self._objective, net, consumption=self._consumption or Consumption(), downlink=downlink)

    def _loss(self, net: Network, seed: int) -> Tensor:
        return loss_of(self._goal(net), *self._rates(net, seed))

    def _figures(self, net: Network, seed: int) -> dict[str, Figure]:
        return {"objective": figure_of(self._goal(net), *self._rates(net, seed))}

    def _settings(self) -> dict[str, Any]:
        goal = {"objective": self._objective, "consumption": self._consumption}
        return goal | {"se": self._given[0], "budget": self._budget}

    def _restore(self, name: str, value: Any) -> None:
        setattr(self, "_given" if name == "se" else f"_{name}", [value] if name == "se" else value)
