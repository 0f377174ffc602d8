"""Per-drop power control as a Lightning module."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import lightning
import torch
from torch import Tensor, nn

from mmimo_torch.base.modes import guarded
from mmimo_torch.network.network import Network
from mmimo_torch.power.compare import comparison_of
from mmimo_torch.power.legacy.checkpoints import migrate
from mmimo_torch.power.objectives.objective import CustomObjective
from mmimo_torch.power.optimize import checked_result
from mmimo_torch.power.policy import PowerPolicy, check_serves
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.identity import check_identity, identity
from mmimo_torch.power.search.outcome import allocation, standing, watched
from mmimo_torch.power.search.state import DONE, RUNNING
from mmimo_torch.power.search.steps import PowerSearch
from mmimo_torch.training.learner import prepare_for
from mmimo_torch.training.settings import as_hyperparameters

_STEPS_IN_EPOCH = 10


class PowerOptimization(lightning.LightningModule):
    """`optimize_power` under your own Trainer, which it stops once every drop is done.

    A step is up to ten L-BFGS iterations, and an epoch is ten steps. It logs "objective" and "best_baseline", as means
    over the drops that have started, and "drops_done". Drops do not interact, so each rank takes its own and only
    results are exchanged.

    The `state_dict` is the whole state of the search, and knows its problem: loading that of another is refused.
    Only max_iterations, chunk_size and memory_gb may change.

    Args:
        net: the drops.
        objective: as in `optimize_power`.
        policy: a `PowerPolicy` to apply and score in place of the search.
        **options: the other arguments of `optimize_power`.
    """

    def __init__(
        self,
        net: Network,
        objective: str | CustomObjective = "proportional-fair",
        *,
        policy: PowerPolicy | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False  # L-BFGS evaluates many points in a step.
        with torch.inference_mode(False):
            self._search = self._new_search(Problem(objective, **options), net, policy)
        if policy is not None:
            check_serves(policy, self._search.problem, net)
        self.controls, self.policy = self._search.state.variables, policy
        layers = (self._search.plan.training.layer, self._search.plan.scoring.layer)
        self._layers = [layer for layer in layers if isinstance(layer, nn.Module)]  # They move, but are not trained.
        self._identity, self._log_hyperparams = identity(self._search.task, policy), True

    def _new_search(self, problem: Problem, net: Network, policy: PowerPolicy | None) -> PowerSearch:
        return PowerSearch(problem, net, policy)

    @guarded
    def result(self) -> PowerResult:
        """What `optimize_power` returns. If the Trainer stopped early, drops are scored where they stand."""
        self._move_layers()
        return checked_result(self._search)

    @property
    def hparams_initial(self) -> Any:
        """What Lightning hands to a logger of the user's, as the run's row of HParams."""
        return as_hyperparameters({name: x for name, x in self._identity.items() if not isinstance(x, Tensor)})

    def setup(self, stage: str) -> None:
        prepare_for(self.trainer)

    def configure_optimizers(self) -> Any:
        return _Steps(self.controls)

    def train_dataloader(self) -> range:
        return range(_STEPS_IN_EPOCH)

    def on_train_start(self) -> None:
        if self.controls.dtype != torch.float64 or getattr(self.trainer.precision_plugin, "scaler", None):
            raise ValueError(f"The search works in float64, not {self.trainer.precision}. Leave out precision.")
        self._move_layers()

    def on_fit_end(self) -> None:
        if self.trainer.global_step and self.trainer.ckpt_path is None and not len(watched(self._search.state)):
            raise ValueError("This Trainer has used up its limit, so the search took no step. Use a new Trainer.")

    @guarded
    def training_step(self, *_: Any) -> None:
        search, state, trainer = self._search, self._search.state, self.trainer
        before = state.status.clone()
        cast(Any, self.optimizers()).step(partial(search.step, self.global_rank, trainer.world_size, watch=True))
        if trainer.world_size > 1:
            self._exchange((before == RUNNING) | (before != state.status))
        task, rows = search.task, watched(state)
        rules = [task.best_rule] if search.problem.tune_baselines else range(task.best_rule + 1)
        means = [float(allocation(task, state, rule, rows).objective.mean()) for rule in rules]
        figures = {"objective": float(standing(task, state, rows).objective.mean())}
        figures["best_baseline"] = min(means) if task.kind.is_cost else max(means)
        self.log_dict(figures | {"drops_done": float(len(state.where(DONE)))}, prog_bar=True, batch_size=1)
        trainer.should_stop |= search.finished()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "search" in checkpoint:
            migrate(checkpoint, self._search, self.policy)
        elif "status" not in checkpoint["state_dict"]:
            raise ValueError("The checkpoint is not of a PowerOptimization. Start a new run.")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        state = self._search.state.tensors() | {"problem": self._identity}
        destination |= {prefix + name: value for name, value in state.items()}

    def _load_from_state_dict(self, stored: dict[str, Any], prefix: str, *others: Any) -> None:
        state = self._search.state
        check_identity(stored.pop(f"{prefix}problem", {}), self._identity, self._search.task.drift)
        if f"{prefix}status" in stored:
            state.load({name: stored.pop(prefix + name) for name in state.tensors() if prefix + name in stored})
        super()._load_from_state_dict(stored, prefix, *others)
        state.variables = self.controls

    def _move_layers(self) -> None:
        for layer in self._layers:
            layer.to(self.controls.device)

    def _exchange(self, changed: Tensor) -> None:
        """Afterwards every rank has the whole state, so that any of them can save it."""
        state, rows = self._search.state, changed.nonzero()[:, 0]
        tables, rows = (
            state.tables | {"variables": self.controls.data},
            rows[rows % self.trainer.world_size == self.global_rank],
        )
        optimising = rows[torch.isin(rows, state.memory["rows"])]
        memory = {name: tensor.cpu() for name, tensor in state.recall(optimising).items()}
        for theirs, parts, *remembered in self._from_all_ranks(
            (rows, {n: x[rows].cpu() for n, x in tables.items()}, optimising, memory)
        ):
            for name, table in tables.items():
                table[theirs] = parts[name].to(table.device)
            state.forget(theirs)
            state.remember(*remembered)

    def _from_all_ranks(self, item: Any) -> list[Any]:
        items = [item] * self.trainer.world_size
        if len(items) > 1:
            torch.distributed.all_gather_object(items, item)
        return items


class RuleComparison(PowerOptimization):
    """`compare` in steps, for the command."""

    def __init__(self, net: Network, rules: Mapping[str, Any], search: bool, **options: Any) -> None:
        self.__dict__["_compared"] = rules, search
        super().__init__(net, **options)

    def _new_search(self, problem: Problem, net: Network, policy: PowerPolicy | None) -> PowerSearch:
        return comparison_of(problem, net, *self.__dict__["_compared"])


def search_of(module: PowerOptimization) -> PowerSearch:
    return module._search


class _Steps:
    """Lightning counts an optimiser's steps. torch's own would import the compiler, for seconds."""

    def __init__(self, controls: Tensor) -> None:
        self.param_groups: list[dict[str, Any]] = [{"params": [controls]}]
        self.defaults: dict[str, Any] = {}
        self.state: dict[Any, Any] = {}

    def step(self, closure: Callable[[], None]) -> None:
        closure()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.param_groups[0]["params"][0].grad = None

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """The state is the module's."""
