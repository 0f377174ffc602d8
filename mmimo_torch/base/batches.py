"""Some drops out of tensors that broadcast over a batch. Drop numbers stay on the host, so nothing waits for them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base.tensors import compact


def drop_numbers(batch: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(batch)).reshape(tuple(batch))


def pick_drops(tensor: Tensor, rank: int, batch: Sequence[int], drops: np.ndarray) -> Tensor:
    """[*drops.shape, ...] out of a tensor whose last `rank` axes are one drop's. A view wherever one will do."""
    tail = tensor.shape[tensor.ndim - rank :]
    # Each repeat of a tensor with a graph has a gradient of its own.
    tensor = tensor if tensor.requires_grad and tensor.is_leaf else compact(tensor)
    own = tensor.shape[tensor.ndim - rank :]
    rows = np.broadcast_to(drop_numbers(tensor.shape[: tensor.ndim - rank]), tuple(batch)).flat[drops.ravel()]
    flat, steps = tensor.reshape(-1, *own), set(np.diff(rows).tolist())
    if steps <= {0} and len(rows):
        return flat.select(0, int(rows[0])).expand((*drops.shape, *tail))
    if steps == {1}:
        some = flat if len(rows) == len(flat) else flat.narrow(0, int(rows[0]), len(rows))
    else:
        some = flat.index_select(0, torch.from_numpy(rows).to(tensor.device))
    return some.reshape((*drops.shape, *own)).expand((*drops.shape, *tail))
