"""Counts of operations, and of waits on the host. On a GPU each operation is a launch, and each wait a stall."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
WAITS = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.equal,
    aten.masked_select,
    aten._linalg_check_errors,
    aten.allclose,
}
INDEXING = {aten.index, aten.index_put, aten.index_put_}


class Counts(TorchDispatchMode):
    """Views are left out. On the CPU a wait is counted wherever a GPU would have one, and on host tensors too."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        packet = function.overloadpacket
        self.operations += not function.is_view and packet is not aten._unsafe_view
        masked = packet in INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        self.waits += packet in WAITS or masked
        return function(*args, **kwargs or {})


class _Lists(TorchFunctionMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts.waits += function is torch.Tensor.tolist
        return function(*args, **kwargs or {})


def counted(work: Callable[[], Any]) -> Counts:
    with Counts() as counts, _Lists(counts):
        work()
    return counts
