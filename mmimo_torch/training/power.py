"""Per-drop power control as a Lightning module."""

import hashlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.search import DONE, RUNNING, PowerSearch
from mmimo_torch.training.fitting import Job


class PowerOptimization(Job):
    """Optimises p and τ of every drop on the differentiable SE, or applies a policy to them.

    Drops do not interact, so each rank takes its own and only results are exchanged. `observe` gets the step number
    after each step, on the first rank.
    """

    unit = "drop"

    def __init__(self, search: PowerSearch, policy: PowerPolicy | None, observe: Callable[[int], None]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.search, self.policy, self.observe = search, policy, observe
        self.powers = nn.Parameter(search.record["powers"][:, -1].clone())  # [drops, 2, L, K]
        self.fingerprint = _fingerprint(search, policy)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _SearchStep(self)

    def on_train_start(self) -> None:
        search = self.search
        search.device = self.device
        if search.pool:
            search.keep(search.pool["drop"] % self.trainer.world_size == self.global_rank)

    def training_step(self, *_: Any) -> None:
        optimizer: Any = self.optimizers()
        optimizer.step()
        if self.trainer.is_global_zero:
            self.observe(self.global_step)
        self.trainer.should_stop = self.search.finished()

    def advance(self) -> None:
        search, share = self.search, (self.global_rank, self.trainer.world_size)
        before = search.record["status"].clone()
        if self.policy is None:
            search.advance(*share)
        else:
            search.apply(self.policy, *share)
        mine = torch.arange(len(before)) % self.trainer.world_size == self.global_rank
        changed = (mine & ((before == RUNNING) | (before != search.record["status"]))).nonzero()[:, 0]
        for drops, rows in self._from_all_ranks((changed, {key: row[changed] for key, row in search.record.items()})):
            for key, row in rows.items():
                search.record[key][drops] = row
            self.powers.data[drops] = rows["powers"][:, -1].to(self.device)

    def progress(self) -> tuple[int, int, str]:
        status = self.search.record["status"]
        return int((status == DONE).sum()), len(status), f"{int(self.search.record['iterations'].sum()):,} gradients"

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        pools = [pool for pool in self._from_all_ranks({k: v.cpu() for k, v in self.search.pool.items()}) if pool]
        pool = {key: torch.cat([pool[key] for pool in pools]) for key in (pools[0] if pools else ())}
        checkpoint["search"] = {"record": self.search.record, "pool": pool, "fingerprint": self.fingerprint}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint.get("search", {})
        if state.get("fingerprint") != self.fingerprint:
            raise ValueError("The network, the weights or the policy changed since the checkpoint. Start a new run.")
        self.search.record, self.search.pool = state["record"], state["pool"]

    def _from_all_ranks(self, item: Any) -> list[Any]:
        items = [item] * self.trainer.world_size
        if len(items) > 1:
            torch.distributed.all_gather_object(items, item)
        return items


class _SearchStep(torch.optim.Optimizer):
    """One round of the search, in the form that Lightning counts as a step."""

    def __init__(self, module: PowerOptimization) -> None:
        super().__init__([module.powers], {})
        self._advance = module.advance

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        self._advance()


def _fingerprint(search: PowerSearch, policy: PowerPolicy | None) -> str:
    net = search.net
    digest = hashlib.sha256(repr((net.num_pilots, net.num_antennas, net.coherence_symbols, net.noise_power)).encode())
    tensors: list[Tensor] = [net.gains, net.pilots, search.weights, *(policy.parameters() if policy else ())]
    if net.correlation is not None:
        tensors.append(net.correlation[..., 0, :])
    for tensor in tensors:
        digest.update(tensor.contiguous().numpy(force=True).data)
    return digest.hexdigest()
