"""The steps that the classical and the learned data-aided receiver share. The noise power is 1."""

import torch
from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal
from mmimo_torch.base.shapes import Symbols
from mmimo_torch.base.tensors import squared
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.receivers.soft import NOISIEST, soft_symbols


def model_covariance(estimate: ChannelEstimate, tau: Tensor, decoded: Tensor) -> Tensor:
    """Q₀ = Σ τ·(ĥĥᴴ + C) + I [..., J, M, M], over the users who are not `decoded` [..., J, L, K]."""
    foreign = tau.unsqueeze(-3) * decoded.logical_not()
    return add_to_diagonal(estimate.outer_sum(foreign) + estimate.error_sum(foreign), 1.0)


def left_out(columns: Tensor, solved: Tensor, least: float) -> Tensor:
    """1 − cᴴ·A⁻¹·c [..., 1, T], for the columns c and A⁻¹·c: one less the leverage of each.

    A fit through A shrinks a column's residual by this factor. Dividing by it gives the residual of a fit that left the
    column out. `least` bounds that, for a block with hardly more symbols than unknowns.
    """
    return (1 - (columns.conj() * solved).real.sum(-2, keepdim=True)).clamp_min(least)


def measured_noise(symbols: Symbols, noise: Tensor, levels: Tensor, least: float) -> Tensor:
    """The noise [..., K, T or 1] times the factor that makes it the mean of E|symbol − x|² given the symbols.

    That is one step of expectation maximisation. `least` keeps the LLRs finite where no symbol errs.
    """
    x, variance = soft_symbols(symbols, noise, levels)
    return torch.clamp(noise * ((squared(symbols - x) + variance) / noise).mean(-1, keepdim=True), least, NOISIEST)
