"""The 38.901 drop of a run that did not keep it.

Up to config format 3 it was drawn in float32. On another CPU its gains then differ by up to a few percent, which can
change the greedy pilots, and the users of a sector come in another order. The checkpoint says which the run had.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base.storage import load_versioned
from mmimo_torch.files.load import Loaded
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.power.search.identity import fingerprints

REDRAWN_DRIFT = 0.1  # Another drop moves a power by far more.


def as_in_checkpoint(loaded: Loaded, path: Path) -> Loaded:
    """With the checkpoint's order of users and its pilots. A checkpoint of another size is left to be refused."""
    checkpoint, net = load_versioned(path, "checkpoint"), loaded.net
    tables = checkpoint["search"]["record"] if "search" in checkpoint else checkpoint["state_dict"]
    if "pilots" not in tables or (pilots := tables["pilots"][:, 0].long()).shape != net.active.shape:
        return loaded
    order = _by_fingerprints(net, tables["problem"]) if "problem" in tables else _by_powers(net, tables)

    def ordered(x: Tensor, cell: int) -> Tensor:
        return x.flatten(cell, cell + 1).index_select(cell + 1, order).reshape(x.shape)

    assert loaded.unseen is not None and net.user_positions is not None
    net = net.replace(
        gains=ordered(net.gains, -2),
        pilots=pilots,
        correlation=fading_of(net).map(lambda matrices, _: ordered(matrices, -4)),
        user_positions=ordered(net.user_positions, -3),
    )
    loaded.remarks.warnings.append(
        "This run did not keep its 38.901 drop, so it is drawn again, with the users in their stored order. On another "
        "CPU than the run's own, its gains can differ by a few percent from those that the stored figures are of."
    )
    return replace(loaded, net=net, unseen=ordered(loaded.unseen, -3))


def _by_fingerprints(net: Network, stored: dict[str, Any]) -> Tensor:
    """For each stored user, the drawn one with the nearest gains and correlation."""
    from scipy.optimize import linear_sum_assignment

    count = net.active.numel()
    distances = sum(
        (stored[name].flatten()[:count, None] - ours.flatten()[:count]).abs().square()
        for name, ours in fingerprints(net).items()
    )
    return torch.from_numpy(linear_sum_assignment(np.asarray(distances))[1])


def _by_powers(net: Network, tables: dict[str, Any]) -> Tensor:
    """Formats 1 and 2 have only their first rule: a stronger user sends less, or at the same power has a higher SE."""
    pilot_power, se = tables["powers"][0, 0, 0].numpy(), tables["se"][0, 0].numpy()
    rank = torch.from_numpy(np.lexsort((-se, pilot_power)).argsort(-1))
    in_sector = net.serving_gains[0].argsort(-1, descending=True).gather(-1, rank)
    return (in_sector + net.users_per_cell * torch.arange(net.num_cells, device="cpu").unsqueeze(-1)).flatten()
