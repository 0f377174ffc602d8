"""Orthogonal pilot sequences."""

import math

import torch
from torch import Tensor, nn

from mmimo_torch.base.checks import check_choice, holds
from mmimo_torch.network.network import Network


class PilotBook(nn.Module):
    """B sequences v_b, the columns of a B × B matrix V with VᴴV = B·I: "dft", "identity" (√B·I) or a matrix."""

    matrix: Tensor | None

    def __init__(self, book: str | Tensor) -> None:
        super().__init__()
        self.kind, matrix = "custom", None
        if isinstance(book, Tensor):
            # Held as real pairs, because Module.to() and .double() mangle complex buffers.
            matrix = torch.view_as_real(_checked(book.detach().to(torch.complex128).resolve_conj())).clone()
        else:
            self.kind = check_choice("pilot_book", book, ("dft", "identity"))
        self.register_buffer("matrix", matrix)

    def extra_repr(self) -> str:
        return self.kind

    def forward(self, net: Network) -> Tensor:
        size, dtype = net.num_pilots, net.dtype.to_complex()
        if self.matrix is not None:
            if len(self.matrix) != size:
                raise ValueError(f"The pilot book has {len(self.matrix)} sequences, but num_pilots is {size}.")
            return torch.view_as_complex(self.matrix.to(net.device, net.dtype))
        if self.kind == "identity":
            return math.sqrt(size) * torch.eye(size, dtype=dtype, device=net.device)
        steps = torch.arange(size, dtype=torch.float64, device=net.device)
        return torch.exp(-2j * math.pi / size * (steps.outer(steps) % size)).to(dtype)


def _checked(book: Tensor) -> Tensor:
    if book.ndim != 2 or book.shape[0] != book.shape[1]:
        raise ValueError(f"pilot_book must have shape [B, B], one sequence a column, got {list(book.shape)}.")
    if not holds((book.mH @ book / len(book) - torch.eye(len(book), device=book.device)).abs() < 1e-4):
        raise ValueError(
            "pilot_book must have orthogonal columns of squared norm B, so that p is the power of a symbol. "
            "Multiply a unitary matrix by √B."
        )
    return book
