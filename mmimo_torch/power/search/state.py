"""All that a search remembers. It is the `state_dict` of `PowerOptimization`."""

import copy
from collections.abc import Mapping
from functools import partial, reduce

import torch
from torch import Tensor, nn

from mmimo_torch.power.search.lbfgs import Memory, blank_memory
from mmimo_torch.power.with_targets import Prices

WAITING, RUNNING, DONE = 0, 1, 2
EDITION = 2  # Raise it when a release has other baselines or phases, or draws other blocks from the same seed.
_COUNTERS = ("status", "candidate", "phase", "iterations", "earlier_iterations", "converged", "draws", "edition")
STORED_AS = {"candidate": "scheme", "risen": "climbed", "feasible_variables": "feasible_controls"}


class SearchState:
    """Tensors with a row for each drop. Only `variables` is on the device."""

    variables: nn.Parameter  # the point of the optimisation
    status: Tensor  # WAITING, RUNNING or DONE
    candidate: Tensor  # the one that is being optimised
    phase: Tensor  # of that optimisation, or −1 before it
    iterations: Tensor
    earlier_iterations: Tensor  # those of the candidates before it
    converged: Tensor  # the number of optimisations that did
    draws: Tensor  # stands for the blocks that it was scored on, which depend on the device and the memory bound
    edition: Tensor  # the EDITION that scored its baselines. Checkpoints before format 5 have none, which is 0.
    risen: Tensor  # how far the logarithm of the objective has risen in all, on the SE of each phase
    powers: Tensor  # [candidates, 2, L, K], or [candidates, 1 + A, 1, U] with a power for each link
    pilots: Tensor  # [candidates, L, K]
    se: Tensor  # [candidates, L, K]
    feasible_variables: Tensor  # for min-energy, beside its `Prices`
    margins: Tensor  # for min-energy: what each SE must have to spare for its sampling error

    def __init__(
        self, variables: Tensor, powers: torch.Size, pilots: Tensor, num_candidates: int, first: int, with_targets: bool
    ) -> None:
        count, *users = pilots.shape
        zeros = partial(torch.zeros, count, device="cpu", dtype=torch.float64)
        self.variables = nn.Parameter(variables)
        self.tables = {name: zeros(dtype=torch.long) for name in _COUNTERS}
        self.tables |= {"powers": zeros(num_candidates, *powers), "se": zeros(num_candidates, *users), "risen": zeros()}
        self.tables["pilots"] = pilots.unsqueeze(1).repeat(1, num_candidates, 1, 1).short()
        if with_targets:
            self.tables |= Prices(zeros(*users), zeros(*users), zeros())._asdict()
            self.tables |= {"feasible_variables": zeros(variables.shape[-1]), "margins": zeros(num_candidates, *users)}
        self.tables["candidate"] += first
        # The memory of L-BFGS is large, so it has rows only for the drops under way.
        self.memory = blank_memory(variables[:0].cpu()) | {"rows": self.status[:0].clone()}

    def __getattr__(self, name: str) -> Tensor:
        if name in vars(self).get("tables", ()):
            return self.tables[name]
        raise AttributeError(name)

    def tensors(self) -> dict[str, Tensor]:
        """All but `variables`, which is a parameter, under the names that checkpoints have."""
        tables = {STORED_AS.get(name, name): table for name, table in self.tables.items()}
        return tables | {f"lbfgs.{name}": tensor for name, tensor in self.memory.items()}

    def load(self, tensors: Mapping[str, Tensor]) -> None:
        tensors = {"edition": torch.zeros_like(self.status), **tensors}
        self.tables = {
            name: completed(name, tensors[STORED_AS.get(name, name)].to("cpu", copy=True), own)
            for name, own in self.tables.items()
        }
        self.memory = {name: tensors[f"lbfgs.{name}"].to("cpu", copy=True) for name in self.memory}

    def copy(self) -> "SearchState":
        other = copy.copy(self)
        other.load(self.tensors())
        return other

    def where(self, *statuses: int) -> Tensor:
        """The drops that have one of these."""
        return reduce(torch.logical_or, (self.status == status for status in statuses)).nonzero()[:, 0]

    def recall(self, rows: Tensor) -> Memory:
        """The memory of L-BFGS for these drops, on the device."""
        places = (rows.unsqueeze(-1) == self.memory["rows"]).nonzero()[:, 1]
        return {name: x[places].to(self.variables.device) for name, x in self.memory.items() if name != "rows"}

    def remember(self, rows: Tensor, memory: Memory) -> None:
        self.forget(rows)
        new = memory | {"rows": rows}
        self.memory = {name: torch.cat([old, new[name].cpu()]) for name, old in self.memory.items()}

    def forget(self, rows: Tensor) -> None:
        kept = torch.isin(self.memory["rows"], rows, invert=True).nonzero()[:, 0]
        self.memory = {name: tensor[kept] for name, tensor in self.memory.items()}


def completed(name: str, stored: Tensor, blank: Tensor) -> Tensor:
    """Checkpoints before format 5 may lack the last candidate, the classical algorithm. The search fills it in."""
    if name not in ("powers", "pilots", "se", "margins") or stored.shape[1] != blank.shape[1] - 1:
        return stored
    return torch.cat([stored, stored[:, :1]], 1)
