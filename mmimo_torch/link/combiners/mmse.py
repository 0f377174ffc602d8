"""The combiners that weigh interference against noise."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.products import apply, rescaled
from mmimo_torch.base.tensors import safe_divide, take
from mmimo_torch.link.combiners.combiner import Combiner
from mmimo_torch.link.combiners.pooled import Pooled, solved_on_clusters, whitener_of
from mmimo_torch.link.combiners.received import Covariance, Noise, Received
from mmimo_torch.link.estimation.estimate import ChannelEstimate, served_amplitudes
from mmimo_torch.link.loads import Loads


class MultiCellMMSE(Combiner, name="m-mmse"):
    """M-MMSE, g = (Σ_{all users} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ: the paper's (16), which maximises the SINR.

    In a cell-free network it is centralised: the same on the antennas of all base stations that serve the user.
    """

    title, suppresses = "M-MMSE", "all"

    def solve(self, y: Received) -> Tensor:
        # (18): g = (Ĥ_V·Λ·Ĥ_Vᴴ + (σ² + φ)·I)⁻¹·ĥ
        return Covariance(y.directions, y.loads.weights, y.noise).solve(y.loads.index)

    def cooperate(self, y: Pooled) -> Tensor:
        whitener = whitener_of(y.station_noise, y.estimates)
        return apply(whitener.mH, solved_on_clusters(y, apply(whitener, y.estimates), None)) * y.unit

    def detect(self, y: Received) -> tuple[Tensor, Tensor, Tensor]:
        if isinstance(y, Pooled):
            return super().detect(y)
        loads = y.loads
        vectors, coefficients = Covariance(y.directions, loads.weights, y.noise).expand(loads.index)
        if coefficients is None:
            vectors = rescaled(vectors)
            return vectors, *y.sinr(vectors)
        # The own coefficient is the mean square error (17) of the direction, which spares the general (15).
        error = take(coefficients.mT, loads.index.unsqueeze(-1)).squeeze(-1).real
        gain = (torch.view_as_real(y.served.resolve_conj()) * torch.view_as_real(vectors)).sum(-3).sum(-1)
        return vectors, safe_divide(loads.signal * gain, error + loads.contamination * gain), gain


class SingleCellMMSE(Combiner, name="s-mmse"):
    """S-MMSE, g = (Σ_{own users} τ·ĥĥᴴ + Z + σ²I)⁻¹·ĥ.

    Args:
        interference: "statistical" takes Z as the mean covariance of the own cell's errors and of all other cells.
            "zero" takes Z = 0.
    """

    title, suppresses = "S-MMSE", "cell"

    def __init__(self, interference: str = "statistical") -> None:
        super().__init__()
        self.interference = checks.check_choice("interference", interference, ("statistical", "zero"))

    @property
    def assumes(self) -> str | None:
        return "cell_noise" if self.interference == "statistical" else None

    def extra_repr(self) -> str:
        return f"interference={self.interference!r}"

    def solve(self, y: Received) -> Tensor:
        # (20): g = (Σ τ·ĥĥᴴ + Z + σ²I)⁻¹·ĥ
        weights, index = y.own_loads()
        noise = y.cell_noise if self.interference == "statistical" else Noise(self.assumed_floor(y.loads))
        return Covariance(y.served, weights, noise).solve(index)

    def assumed_floor(self, loads: Loads) -> Tensor:
        return loads.cell_floor if self.interference == "statistical" else loads.floor.reciprocal()


class RegularizedZF(Combiner, name="rzf"):
    """RZF, G = Ĥ·(ĤᴴĤ + σ²·diag(τ)⁻¹)⁻¹ over the own cell's estimates: S-MMSE with Z = 0, times τ."""

    title, suppresses, assumes = "RZF", "cell", None

    def solve(self, y: Received) -> Tensor:
        # g = τ·(Σ τ·ĥĥᴴ + σ²I)⁻¹·ĥ
        weights, index = y.own_loads()
        return Covariance(y.served, weights, Noise(self.assumed_floor(y.loads))).solve(index)

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        return safe_divide(y.loads.signal, served_amplitudes(estimate))

    def assumed_floor(self, loads: Loads) -> Tensor:
        return loads.floor.reciprocal()
