"""The products over the pilots in the exact M-MMSE SE, with fewer logarithms and a slope that is written out."""

from typing import Any

import torch
from torch import Tensor, nn

_AT_ONCE = 5  # Factors under one logarithm. More could overflow.


def fast_products(powers: Tensor, ratios: Tensor, circle: Tensor) -> tuple[Tensor, Tensor]:
    return _Products.apply(nn.functional.pad(powers, (0, -powers.shape[-1] % _AT_ONCE)), ratios, circle)


class _Products(torch.autograd.Function):
    """torch's own slope of a product waits on the device, to look for zeros."""

    @staticmethod
    def forward(powers: Tensor, ratios: Tensor, circle: Tensor) -> tuple[Tensor, Tensor]:
        free = (1 + powers.detach()).reciprocal()
        free, shares = free.unsqueeze(-2), (powers * free).unsqueeze(-2)
        line, ring = (torch.addcmul(free.to(x.dtype), shares.to(x.dtype), x.unsqueeze(-1)) for x in (ratios, circle))
        return line.unflatten(-1, (_AT_ONCE, -1)).prod(-2).log().sum(-1), ring.prod(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs, output[1])

    @staticmethod
    def backward(ctx: Any, by_logarithm: Tensor, by_product: Tensor) -> tuple[Tensor, None, None]:
        powers, ratios, circle, product = ctx.saved_tensors
        line = (ratios.reciprocal().unsqueeze(-1) + powers.unsqueeze(-2)).reciprocal_()
        # x/(1 + power·x) = (x + power)/|1 + power·x|² on the circle, which keeps the large tensors real.
        ring = torch.addcmul((1 + powers.square()).unsqueeze(-2), powers.unsqueeze(-2), 2 * circle.real.unsqueeze(-1))
        pull = by_product.conj() * product
        first, second = (torch.stack([(pull * circle).real, pull.real], dim=-2) @ ring.reciprocal_()).unbind(-2)
        return (by_logarithm.unsqueeze(-2) @ line).squeeze(-2) + first + second * powers, None, None
