"""Importing this teaches a DataLoader to batch networks."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from mmimo_torch.base.shapes import common_shape
from mmimo_torch.network.network import Network, fading_of


def _collate(nets: Sequence[Network], **_: Any) -> Network:
    """Networks on a new first axis, for a DataLoader. Labels and positions are left out."""
    first = nets[0]
    for net in nets:
        for name in ("num_cells", "users_per_cell", "num_pilots", "num_antennas", "coherence_symbols", "noise_power"):
            if getattr(net, name) != getattr(first, name):
                raise ValueError(
                    f"Networks in a batch must share {name}, got {getattr(first, name)} and {getattr(net, name)}."
                )
        if _kind(net) != _kind(first):
            raise ValueError(
                f"Networks in a batch must share their drops, stations, precision and fading, got {first} and {net}."
            )

    def stack(tensors: list[Tensor], rank: int) -> Tensor:
        tail = common_shape(*(tensor.shape[-rank:] for tensor in tensors))
        return torch.stack([tensor.expand(*first.batch_shape, *tail) for tensor in tensors])

    fadings = [fading_of(net) for net in nets]
    loosest = copy.copy(max(fadings, key=lambda fading: fading.floor))
    loosest.mirrored = all(fading.mirrored for fading in fadings)
    return first.replace(
        gains=stack([net.gains for net in nets], 3),
        pilots=stack([net.pilots for net in nets], 2),
        serving=stack(serving, 2) if (serving := [net.serving for net in nets if net.serving is not None]) else None,
        correlation=loosest.map(lambda _, rank: stack([fading.values for fading in fadings], rank)),
        **dict.fromkeys(("labels", "user_positions", "station_positions")),
    )


def _kind(net: Network) -> tuple[Any, ...]:
    return net.batch_shape, net.num_stations, net.dtype, type(fading_of(net)), type(net.serving)


default_collate_fn_map[Network] = _collate
