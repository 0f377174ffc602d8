"""Sums over chunks of blocks in float64, kept apart for groups of neighbouring blocks.

Squares are summed about a centre, the mean of the first chunk, so a variance does not cancel when the channel hardens.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base.tensors import power_of

Named: TypeAlias = dict[Any, Tensor]


class Product(NamedTuple):
    """A value left·right in each block. Its sum over the blocks is one product, with no room needed for each."""

    left: Tensor
    right: Tensor


class Sums:
    """One statistic's sums. A mean has a first axis: of all blocks, and then with each of several groups left out."""

    def __init__(self, number: int, sums: Named, num_blocks: int) -> None:
        self.sums, self.num_blocks = {key[1:]: value for key, value in sums.items() if key[0] == number}, num_blocks

    def __contains__(self, name: str) -> bool:
        return (name, "sum") in self.sums

    def by_group(self, name: str) -> Tensor:
        return self.sums[name, "sum"]

    def mean(self, name: str) -> Tensor:
        offset, centre = self._means(self.sums[name, "sum"]), self.sums.get((name, "centre"))
        return offset if centre is None else centre + offset

    def variance(self, name: str) -> Tensor:
        offset = self._means(self.sums[name, "sum"])
        return (self._means(self.sums[name, "squares"]) - power_of(offset)).clamp_min(0)

    def _means(self, sums: Tensor) -> Tensor:
        if len(sums) == 1:
            return sums / self.num_blocks
        starts = -(-torch.arange(len(sums) + 1, device=sums.device) * self.num_blocks // len(sums))
        rest = (self.num_blocks - starts.diff()).reshape(-1, *[1] * (sums.ndim - 1))
        whole = sums.sum(0, keepdim=True)
        return torch.cat([whole / self.num_blocks, (whole - sums) / rest])


def chunk_sums(
    number: int,
    values: Mapping[str, Tensor | Product],
    varying: Sequence[str],
    centres: Named,
    some: range,
    total: int,
    groups: int,
) -> Named:
    """The sums of values [blocks, ...] over each group that these blocks reach."""
    found: Named = {}
    for name, value in values.items():
        if isinstance(value, Product):
            (first, last), (left, right) = _reached(some, total, groups), map(_wide, value)
            value = torch.einsum("b...km,b...mu->...ku", left, right).unsqueeze(0) if first == last else left @ right
        if name in varying:
            key, value = (number, name, "centre"), _wide(value)
            found[key] = centres[key] if key in centres else value.detach().mean(0, keepdim=True)
            value = value - found[key]
            found[number, name, "squares"] = _by_group(power_of(value), some, total, groups)
        found[number, name, "sum"] = _wide(_by_group(value, some, total, groups))
    return found


def add_sums(sums: Named, chunk: Named, some: range, total: int, groups: int) -> None:
    for key, part in chunk.items():
        if key[-1] == "centre" or len(some) == total:
            sums[key] = part
            continue
        if key not in sums:
            sums[key] = part.new_zeros((groups, *part.shape[1:]))
        sums[key].narrow(0, some.start * groups // total, len(part)).add_(part)


def _reached(some: range, total: int, groups: int) -> tuple[int, int]:
    """The first and the last group of these blocks."""
    return some[0] * groups // total, some[-1] * groups // total


def _by_group(values: Tensor, some: range, total: int, groups: int) -> Tensor:
    first, last = _reached(some, total, groups)
    if first == last:
        return values.sum(0, keepdim=True)
    if groups == total:
        return values
    group = torch.arange(some.start, some.stop, device=values.device) * groups // total
    members = group == torch.arange(first, last + 1, device=values.device).unsqueeze(-1)
    return torch.tensordot(members.to(values.dtype), values, dims=1)


def _wide(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float64))
