"""Importing this teaches a DataLoader to batch networks."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from mmimo_torch.base.shapes import common_shape
from mmimo_torch.network.network import PER_DROP, Network, fading_of


def _collate(nets: Sequence[Network], **_: Any) -> Network:
    """Networks on a new first axis. Labels and positions are left out, and angles unless all have them."""
    first = nets[0]
    for net in nets:
        for name in ("num_cells", "users_per_cell", "num_pilots", "num_antennas", "coherence_symbols", "noise_power"):
            if getattr(net, name) != getattr(first, name):
                raise ValueError(
                    f"Networks in a batch must share {name}, got {getattr(first, name)} and {getattr(net, name)}."
                )
        if _kind(net) != _kind(first):
            raise ValueError(
                "Networks in a batch must share their drops, stations, precision and fading, and the names and shapes "
                f"of their extras. Got {first} and {net}."
            )

    def stack(tensors: list[Tensor], rank: int) -> Tensor:
        tail = common_shape(*(tensor.shape[tensor.ndim - rank :] for tensor in tensors))
        return torch.stack([tensor.expand((*first.batch_shape, *tail)) for tensor in tensors])

    def of_all(name: str, rank: int) -> Tensor | None:
        tensors = [getattr(net, name) for net in nets]
        given = [tensor for tensor in tensors if tensor is not None]
        if not given or name == "angles" and len(given) < len(tensors):
            return None
        return stack([torch.zeros_like(given[0]) if x is None else x for x in tensors], rank)  # No Doppler is one of 0.

    fadings = [fading_of(net) for net in nets]
    loosest = copy.copy(max(fadings, key=lambda fading: fading.rounding))
    loosest.mirrored = all(fading.mirrored for fading in fadings)
    return first.replace(
        **{name: of_all(name, rank) for name, rank in PER_DROP.items() if name[0] != "_"},
        correlation=loosest.map(lambda _, rank: stack([fading.values for fading in fadings], rank)),
        clusters_by_rule=all(net.clusters_by_rule for net in nets),
        extras={name: torch.stack([net.extras[name] for net in nets]) for name in first.extras},
        **dict.fromkeys(("labels", "user_positions", "station_positions")),
    )


def _kind(net: Network) -> tuple[Any, ...]:
    extras = {name: tensor.shape for name, tensor in net.extras.items()}
    return net.batch_shape, net.num_stations, net.dtype, type(fading_of(net)), type(net.serving), extras


default_collate_fn_map[Network] = _collate
