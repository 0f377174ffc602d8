"""The combining problem at a base station, in a form without units that antennas and Gram factors share."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mmimo_torch import _checks as checks
from mmimo_torch._linalg import (
    columns,
    factor_gram,
    pseudo_inverse,
    regularized_columns,
    solve,
    triangular_inverse,
    unit_columns,
)
from mmimo_torch._numerics import group_sum, safe_divide, safe_sqrt, squared, take
from mmimo_torch.link.covariance import Covariances
from mmimo_torch.link.statistics import Loads

COMBINERS = {"m-mmse": "M-MMSE", "s-mmse": "S-MMSE", "m-zf": "M-ZF", "mf": "MF", "zf": "ZF", "rzf": "RZF"}


def check_combiner(combiner: str, num_antennas: int, num_pilots: int, active: Tensor) -> None:
    """Refuse a combiner that does not exist at these sizes."""
    if combiner == "m-zf" and num_antennas <= num_pilots:
        raise ValueError(
            f"M-ZF needs more antennas than pilots, got {num_antennas} antennas and {num_pilots} pilots. "
            'Add antennas, or use "m-mmse".'
        )
    if combiner == "zf" and not checks.holds(active.sum(-1) <= num_antennas):
        raise ValueError(
            f"ZF needs as many antennas as users in a cell, got {num_antennas} antennas and "
            f'{int(active.sum(-1).max())} users. Add antennas, or use "rzf".'
        )


class ColouredFloor:
    """The factors of the error covariances under correlation. Each is costly, so it is made once, on first use."""

    def __init__(self, covariances: Covariances, payload_power: Tensor) -> None:
        self._covariances, self._payload_power = covariances, payload_power
        self._roots: dict[bool, Tensor] = {}

    def root(self, single_cell: bool = False) -> Tensor:
        if single_cell not in self._roots:
            self._roots[single_cell] = self._covariances.floor_root(self._payload_power, single_cell)
        return self._roots[single_cell]


@dataclass(frozen=True)
class Scene:
    """The received covariance is U·diag(a)·Uᴴ + N, where N is I or the coloured floor."""

    directions: Tensor  # U, [..., J, M, D]
    loads: Loads
    coloured: ColouredFloor | None = None
    despread: Tensor | None = None  # the pilot signal [..., J, M, B], where U is not
    pilots: Tensor | None = None  # the served users' columns of it

    def vectors(self, combiner: str) -> Tensor:
        """[..., J, M, K]: a combiner's vectors, as if each served user's estimate were its bare direction."""
        return _VECTORS[combiner](self)

    def served(self) -> Tensor:
        return columns(self.directions, self.loads.index)

    def powers(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """uᴴg for the user's own direction, |uᴴg|² [..., D, K] for the others, and gᴴNg."""
        response = (vectors.mH @ self.directions).mH  # Conjugating copies, and the vectors are the smaller.
        own = take(response.mT, self.loads.index.unsqueeze(-1)).squeeze(-1)
        leaks = squared(response).masked_fill(unit_columns(self.loads.index, response.shape[-2]), 0)
        if self.coloured is not None:
            vectors = _apply(self.coloured.root().mH, vectors)
        return own, leaks, _column_powers(vectors)

    def sinr(self, vectors: Tensor, floor: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The paper's (15) for vectors of moderate size, and uᴴg. `floor` scales N."""
        own, leaks, noise = self.powers(vectors)
        gain = squared(own)
        others = (leaks * self.loads.weights.unsqueeze(-1)).sum(-2) + floor * noise
        return safe_divide(self.loads.signal * gain, self.loads.contamination * gain + others), own


def rescaled(vectors: Tensor) -> Tensor:
    """Each column over its largest part, so that squares neither underflow nor overflow."""
    parts = torch.view_as_real(vectors.resolve_conj()).flatten(-2)
    largest = parts.detach().abs().amax(-2, keepdim=True).unflatten(-1, (-1, 2)).amax(-1)
    scale = (largest > 0) / largest.clamp_min(torch.finfo(largest.dtype).tiny)
    return torch.view_as_complex((parts * scale.repeat_interleave(2, dim=-1)).unflatten(-1, (-1, 2)))


def _column_powers(vectors: Tensor) -> Tensor:
    return torch.view_as_real(vectors.resolve_conj()).flatten(-2).square().sum(-2).unflatten(-1, (-1, 2)).sum(-1)


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    # Unlike matmul, einsum does not copy the matrix for each block.
    return torch.einsum("...mn,...nk->...mk", matrix, vectors)


def _mmse(directions: Tensor, weights: Tensor, index: Tensor, root: Tensor | None) -> Tensor:
    if root is None:
        return regularized_columns(directions, weights, index)
    whitener = triangular_inverse(root)
    return _apply(whitener.mH, regularized_columns(_apply(whitener, directions), weights, index))


def _multi_cell_mmse(scene: Scene) -> Tensor:
    root = scene.coloured.root() if scene.coloured else None
    return _mmse(scene.directions, scene.loads.weights, scene.loads.index, root)


def _single_cell(scene: Scene, floor: Tensor, root: Tensor | None) -> Tensor:
    loads = scene.loads
    # Users who share a direction would make the system singular, so the first of them stands for all.
    first = (loads.index.unsqueeze(-1) == loads.index.unsqueeze(-2)).to(torch.uint8).argmax(-1)
    weights = group_sum(loads.signal, first, first.shape[-1]) / floor
    return _mmse(scene.served(), weights, first, root) / floor.unsqueeze(-1)


def _single_cell_mmse(scene: Scene) -> Tensor:
    if scene.coloured:
        return _single_cell(scene, scene.loads.floor, scene.coloured.root(single_cell=True))
    return _single_cell(scene, scene.loads.cell_floor, None)


def _regularized_zf(scene: Scene) -> Tensor:
    return _single_cell(scene, scene.loads.floor.reciprocal(), None)


def _dual(directions: Tensor, rhs: Tensor) -> Tensor:
    """U·(UᴴU)⁻¹·rhs."""
    matrix, lower = factor_gram(directions, 0.0)
    return directions.to(lower.dtype) @ solve(matrix, lower, rhs)


def _multi_cell_zf(scene: Scene) -> Tensor:
    dtype = scene.directions.dtype
    if scene.despread is None or scene.pilots is None:
        return _dual(scene.directions, unit_columns(scene.loads.index, scene.directions.shape[-1])).to(dtype)
    # Project the estimate off all pilot signals, then give back the part that only its own pilot spans.
    basis, served = rescaled(scene.despread).to(torch.complex128), scene.served().to(torch.complex128)
    inner, unit = torch.broadcast_tensors(basis.mH @ served, unit_columns(scene.pilots, basis.shape[-1]))
    inside, dual = _dual(basis, torch.cat([inner, unit], dim=-1)).chunk(2, dim=-1)
    projected = served - inside + dual * ((dual.conj() * served).sum(-2) / _column_powers(dual)).unsqueeze(-2)
    return safe_divide(projected, _column_powers(projected).unsqueeze(-2)).to(dtype)


def _single_cell_zf(scene: Scene) -> Tensor:
    # The pseudo-inverse also covers empty slots and users who share a direction.
    served = scene.served().to(torch.complex128) * scene.loads.active.unsqueeze(-2)
    unit = safe_divide(served, safe_sqrt(_column_powers(served)).unsqueeze(-2))
    dual = pseudo_inverse(unit, rtol=max(1e-11, 8 * torch.finfo(scene.directions.dtype).eps)).mH
    return safe_divide(dual, (dual.conj() * served).sum(-2, keepdim=True).real).to(scene.directions.dtype)


_VECTORS: dict[str, Callable[[Scene], Tensor]] = {
    "m-mmse": _multi_cell_mmse,
    "s-mmse": _single_cell_mmse,
    "m-zf": _multi_cell_zf,
    "mf": Scene.served,
    "zf": _single_cell_zf,
    "rzf": _regularized_zf,
}
