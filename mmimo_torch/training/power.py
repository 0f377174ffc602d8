"""Per-drop power control as a Lightning module."""

import hashlib
from typing import Any, cast

import lightning
import torch
from torch import Tensor, nn

from mmimo_torch.base.modes import guarded
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.power.budget import LIMITS
from mmimo_torch.power.objectives import CustomObjective
from mmimo_torch.power.optimize import checked_result
from mmimo_torch.power.policy import PowerPolicy, check_serves
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.search.state import DONE, RUNNING
from mmimo_torch.power.search.steps import PowerSearch

_STEPS_IN_EPOCH = 10


class PowerOptimization(lightning.LightningModule):
    """`optimize_power` under your own Trainer, which it stops once every drop is done.

    A step is up to ten L-BFGS iterations, and an epoch is ten steps. It logs "objective" and "best_baseline", as means
    over the drops that have started, and "drops_done". Drops do not interact, so each rank takes its own and only
    results are exchanged.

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
            self._search = PowerSearch(Problem(objective, **options), net, policy)
        if policy is not None:
            check_serves(policy, self._search.problem, net)
        self.controls, self.policy = self._search.controls, policy
        layers = (self._search.route.guide, self._search.route.scorer)
        self._layers = [layer for layer in layers if isinstance(layer, nn.Module)]  # They move, but are not trained.
        self._fingerprint = _fingerprint(self._search, policy)

    @guarded
    def result(self) -> PowerResult:
        """What `optimize_power` returns. If the Trainer stopped early, drops are scored where they stand."""
        return checked_result(self._search)

    def configure_optimizers(self) -> Any:
        return self._search.optimizer

    def train_dataloader(self) -> range:
        return range(_STEPS_IN_EPOCH)

    def on_train_start(self) -> None:
        if self.controls.dtype != torch.float64 or getattr(self.trainer.precision_plugin, "scaler", None):
            raise ValueError(f"The search works in float64, not {self.trainer.precision}. Leave out precision.")
        for layer in self._layers:
            layer.to(self.device)
        optimizer = self._search.optimizer
        optimizer.keep(optimizer.rows % self.trainer.world_size == self.global_rank)

    @guarded
    def training_step(self, *_: Any) -> None:
        search, optimizer = self._search, cast(Any, self.optimizers())
        before = search.record["status"].clone()
        leg = search.next_leg(self.global_rank, self.trainer.world_size)
        if leg is None:  # Other ranks may still have work, and the step must count.
            optimizer.step(rows=search.optimizer.rows, iterations=0)
        else:
            optimizer.step(leg.closure, rows=leg.rows, iterations=leg.iterations)
            search.conclude(leg)
            search.glance(leg)
        if self.trainer.world_size > 1:
            self._exchange((before == RUNNING) | (before != search.record["status"]))
        record, started = search.record, search.record.started()
        watched = {
            "objective": search.standing(started),
            "best_baseline": record.allocation(record.num_baselines - 1, started),
        }
        figures = {name: float(allocation.objective.mean()) for name, allocation in watched.items()}
        self.log_dict(figures | {"drops_done": float((record["status"] == DONE).sum())}, prog_bar=True, batch_size=1)
        self.trainer.should_stop |= search.finished()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        states = self._from_all_ranks(self._search.optimizer.state_dict())
        checkpoint["optimizer_states"] = [{key: torch.cat([state[key] for state in states]) for key in states[0]}]
        checkpoint["search"] = {"record": self._search.record.tables, "fingerprint": self._fingerprint}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint.get("search", {})
        if state.get("fingerprint") != self._fingerprint:
            raise ValueError(
                "The network, the weights, the limits or the policy changed since the checkpoint. Start a new run."
            )
        if "pool" in state:
            _migrate_from_version_1(checkpoint, self._search)
        tables = self._search.record.tables
        if any(name not in tables or table.shape != tables[name].shape for name, table in state["record"].items()):
            raise ValueError("The checkpoint is of a search with other options. Start a new run.")
        tables |= {name: table.cpu() for name, table in state["record"].items()}

    def _exchange(self, changed: Tensor) -> None:
        tables = self._search.record.tables | {"controls": self.controls.data}
        rows = changed.nonzero()[:, 0]
        rows = rows[rows % self.trainer.world_size == self.global_rank]
        for theirs, parts in self._from_all_ranks((rows, {name: table[rows].cpu() for name, table in tables.items()})):
            for name, table in tables.items():
                table[theirs] = parts[name].to(table.device)

    def _from_all_ranks(self, item: Any) -> list[Any]:
        items = [item] * self.trainer.world_size
        if len(items) > 1:
            torch.distributed.all_gather_object(items, item)
        return items


def search_of(module: PowerOptimization) -> PowerSearch:
    return module._search


def _migrate_from_version_1(checkpoint: dict[str, Any], search: PowerSearch) -> None:
    """It kept the points, the stages and the optimiser's state together in a pool, beside a copy of the powers."""
    pool, record = checkpoint["search"]["pool"], checkpoint["search"]["record"]
    controls = torch.zeros_like(search.controls, device="cpu")
    record["stage"] = torch.zeros_like(record["status"])
    if pool:
        controls[pool["drop"]], record["stage"][pool["drop"]] = pool["point"], pool["stage"]
    del checkpoint["state_dict"]["powers"]
    checkpoint["state_dict"]["controls"] = controls
    checkpoint["optimizer_states"] = [pool | {"rows": pool["drop"]} if pool else search.optimizer.state_dict()]


def _fingerprint(search: PowerSearch, policy: nn.Module | None) -> str:
    net = search.net
    digest = hashlib.sha256(repr((net.num_pilots, net.num_antennas, net.coherence_symbols, net.noise_power)).encode())
    tensors: list[Tensor] = [net.gains, net.pilots, search.record.weights, *(policy.parameters() if policy else ())]
    if not (fading := fading_of(net)).isotropic:
        tensors.append(fading.first_rows(net.gains.shape[-3:]))
    given = (search.problem.target_se, *(getattr(search.budget, name) for name in LIMITS))
    tensors += [each for each in given if isinstance(each, Tensor)]
    for tensor in tensors:
        digest.update(tensor.contiguous().numpy(force=True).data)
    return digest.hexdigest()
