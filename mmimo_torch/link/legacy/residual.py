"""Products with the residual E = Y − H·X, without forming it: a pass over the samples is most of a round's cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.products import add_product, outer_products
from mmimo_torch.base.shapes import Samples, Symbols
from mmimo_torch.base.tensors import as_complex, as_real, dense, scaled, tail


class FirstResidual(NamedTuple):
    """E₀ = Y − Ĥ·X₀, for the first decisions. Taking those out keeps later covariances from cancelling at high SNR."""

    samples: Samples
    channel: Tensor  # Ĥ
    decisions: Symbols  # X₀
    despread: Tensor  # E₀·X₀ᴴ
    covariance: Tensor  # E₀·E₀ᴴ/T

    @classmethod
    def of(cls, signal: Samples, channel: Tensor, decisions: Symbols) -> "FirstResidual":
        decisions = decisions.detach()  # Any constant would do, and the samples then need no gradient.
        samples = add_product(signal, channel, decisions, alpha=-1)
        covariance = outer_products(samples, 1 / samples.shape[-1]).mT.conj_physical()
        return cls(samples, channel, decisions, _inner(samples, decisions), covariance)

    def rounding(self, covariance: Tensor) -> Tensor:
        """[..., 1]: how far rounding can move the eigenvalues of a covariance that was built on this one."""
        sizes = (diagonal(covariance.detach()) + diagonal(self.covariance.detach())).real
        return sizes.shape[-1] * torch.finfo(sizes.dtype).eps * sizes.amax(-1, keepdim=True)


class Residual:
    """E = E₀ − W·D, with W = [Ĥ, H − Ĥ] and D = [X − X₀; X]."""

    def __init__(self, first: FirstResidual, decisions: Symbols) -> None:
        self.first, self.users = first, decisions.shape[-2]
        self.moves = torch.cat([decisions - first.decisions, decisions], dim=-2)  # D
        self.products, self.seen = self.moves @ self.moves.mH, _inner(first.samples, decisions)  # D·Dᴴ and E₀·Xᴴ

    def gram(self) -> Tensor:
        """X·Xᴴ."""
        return tail(tail(self.products, self.users), self.users, -2)

    def despread(self) -> Tensor:
        """(Y − Ĥ·X)·Xᴴ."""
        return self.seen - self.first.channel @ tail(self.products, self.users).narrow(-2, 0, self.users)

    def change_channel(self, change: Tensor) -> None:
        """H = Ĥ + change, for what follows."""
        self.channel = self.first.channel + change
        self.weights = torch.cat([self.first.channel.expand_as(change), change], dim=-1)  # W

    def add_covariance(self, matrix: Tensor, weight: Tensor, loads: Tensor) -> Tensor:
        """matrix + weight·E·Eᴴ/T + H·diag(loads)·Hᴴ. The terms of low rank are A·Wᴴ + W·Aᴴ, for one A."""
        seen = torch.cat([self.seen - self.first.despread, self.seen], dim=-1)  # E₀·Dᴴ
        half = scaled(add_product(seen, self.weights, self.products, beta=-1, alpha=0.5), weight / self.moves.shape[-1])
        half = half + (self.channel * (loads / 2).unsqueeze(-2)).tile(2)
        full_rank = torch.addcmul(matrix, self.first.covariance, weight.to(half.dtype))
        return add_product(full_rank, torch.cat([half, self.weights], -1), torch.cat([self.weights, half], -1).mH)

    def filtered(self, filters: Tensor) -> Symbols:
        """filters·E."""
        parts = as_complex(torch.cat([filters.real, filters.imag], dim=-2) @ as_real(self.first.samples))
        return add_product(torch.add(*parts.chunk(2, dim=-2), alpha=1j), filters @ self.weights, self.moves, alpha=-1)


def _inner(samples: Samples, symbols: Symbols) -> Tensor:
    """samples·symbolsᴴ as a real product, whose backward pass makes no conjugate copy of the samples."""
    turned = as_real(torch.stack([symbols, 1j * symbols], dim=-2).flatten(-3, -2))
    return as_complex(dense((turned @ as_real(samples).mT).mT))
