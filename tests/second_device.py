"""A stand-in for a GPU. It computes real values on the CPU, and enforces CUDA's rules on mixing devices.

It rests on private hooks of torch 2.13 and cannot be undone, so it runs in a process of its own.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from mmimo_torch.base import random

_setup_privateuseone_for_python_backend("sim")
DEVICE = torch.device("sim", 0)
aten = torch.ops.aten
INDEXING = {aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default}
SVD = {aten._linalg_svd, aten.linalg_pinv}
TRANSFERS = {aten.copy_.default, aten._to_copy.default}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, **layout, device=DEVICE)
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on the device cannot become a NumPy array.")
        return self.detach().cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return run(function, args, kwargs or {})


def check_devices(function, args, tensors):
    if function in INDEXING:
        target, indices, *values = args
        mixed = not isinstance(target, OnDevice) and any(isinstance(index, OnDevice) for index in indices)
        for value in values[:1]:
            mixed |= isinstance(value, OnDevice) != isinstance(target, OnDevice) and value.ndim > 0
    else:  # A CPU scalar may join in.
        mixed = function not in TRANSFERS and any(not isinstance(x, OnDevice) and x.ndim for x in tensors)
    # CUDA has no deterministic median along an axis, and runs an SVD above 32 × 32 one matrix at a time.
    if function in (aten.nanmedian.dim, aten.median.dim) and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{function} does not have a deterministic implementation.")
    if function.overloadpacket in SVD and args[0].ndim > 2 and max(args[0].shape[-2:]) > 32:
        raise RuntimeError(f"{function} would loop over a batch of large matrices.")
    if mixed:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {function}.")


def on_cpu(function, args, kwargs):
    # Inside a dispatch hook, torch would ignore the lazy conjugates that a kernel makes for itself.
    keys, excluded = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with excluded(keys.Conjugate, False), excluded(keys.Negative, False):
        return function(*args, **kwargs)


def run(function, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    ours = {id(x.held): x for x in tensors if isinstance(x, OnDevice)}
    stays = bool(ours) if kwargs.get("device") is None else torch.device(kwargs["device"]).type == "sim"
    if not ours and not stays:
        return on_cpu(function, args, kwargs)
    if ours:
        check_devices(function, args, tensors)
    if function is aten.copy_.default:
        stays = isinstance(args[0], OnDevice)
    plain_args, plain_kwargs = tree_map(lambda x: x.held if isinstance(x, OnDevice) else x, (args, kwargs))
    if "device" in kwargs:
        plain_kwargs["device"] = torch.device("cpu")
    result = on_cpu(function, plain_args, plain_kwargs)
    if not stays:
        return result
    if function._schema.is_mutable and (changed := ours.get(id(result))) is not None:
        return (
            changed
            if changed.shape == result.shape
            else return_and_correct_aliasing(function, args, kwargs, OnDevice(result))
        )
    return tree_map(lambda x: OnDevice(x) if isinstance(x, torch.Tensor) else x, result)


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return run(function, args, kwargs or {})


def install():
    """From here on, DEVICE works. It draws the CPU's random numbers, so results can be compared."""
    random.generator_on = lambda device: torch.Generator()
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_swap_module_params_on_conversion(True)
    Factories().__enter__()
