"""Receive combiners, the SINR of any combiner, and the equaliser.

A combiner maps (estimate, payload_power [..., L, K]) to vectors g [..., J, M, K]. An empty slot gets g = 0.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mmimo_torch import _checks as checks
from mmimo_torch._numerics import eager, safe_divide, safe_sqrt
from mmimo_torch._types import PerServedUser, Power, Samples, Symbols, Vectors
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.scene import ColouredFloor, Scene, check_combiner, rescaled
from mmimo_torch.link.statistics import payload_loads
from mmimo_torch.network.network import check_power


def scene_of(estimate: ChannelEstimate, payload_power: Power) -> Scene:
    if not isinstance(estimate, ChannelEstimate):
        raise TypeError(
            f"estimate must come from MMSEEstimator or ChannelEstimate.perfect, got {type(estimate).__name__}."
        )
    view, covariances = estimate._view, estimate._covariances
    tau = check_power("payload_power", payload_power, view.net)
    checks.broadcast_batch(estimate=estimate._directions.shape[:-3], payload_power=tau.shape[:-2])
    loads = payload_loads(view, estimate._knowledge, tau, white=covariances is None)
    coloured = None if covariances is None else ColouredFloor(covariances, tau)
    return Scene(estimate._directions, loads, coloured, estimate._despread, view.own(view.pilots))


class Combiner(nn.Module):
    _name: str

    @eager
    def forward(self, estimate: ChannelEstimate, payload_power: Power) -> Vectors:
        scene = scene_of(estimate, payload_power)
        vectors = self._vectors(scene, estimate)
        amplitude = estimate._view.own(estimate._amplitudes())
        if self._name in ("m-zf", "zf"):
            scale = safe_divide(torch.ones_like(scene.loads.signal), amplitude)
        elif self._name == "mf":
            scale = amplitude.expand_as(scene.loads.signal)
        else:
            scale = amplitude / estimate.network.noise_power / scene.loads.floor
        return vectors * scale.unsqueeze(-2)

    def _vectors(self, scene: Scene, estimate: ChannelEstimate) -> Tensor:
        net = estimate.network
        if self._name == "m-zf" and scene.despread is None and scene.directions.shape[-1] != net.num_pilots:
            raise ValueError('M-ZF nulls the received pilots, and a perfect estimate has none. Use "m-mmse" or "zf".')
        check_combiner(self._name, net.num_antennas, net.num_pilots, scene.loads.active)
        return scene.vectors(self._name)


class MultiCellMMSE(Combiner):
    """M-MMSE, g = (Σ_{all users} τ·(ĥĥᴴ + C) + σ²I)⁻¹·ĥ: the paper's (16), which maximises the SINR."""

    _name = "m-mmse"


class SingleCellMMSE(Combiner):
    """S-MMSE, g = (Σ_{own users} τ·ĥĥᴴ + Z + σ²I)⁻¹·ĥ.

    Args:
        interference: "statistical" takes Z as the mean covariance of the own cell's errors and of all other cells.
            "zero" takes Z = 0.
    """

    def __init__(self, interference: str = "statistical") -> None:
        super().__init__()
        self.interference = checks.check_choice("interference", interference, ("statistical", "zero"))
        self._name = "s-mmse" if interference == "statistical" else "rzf"

    def extra_repr(self) -> str:
        return f"interference={self.interference!r}"


class MultiCellZF(Combiner):
    """M-ZF: the shortest g with gᴴĥ = 1 that nulls the signal received on each of the other B − 1 pilots.

    Under i.i.d. fading that nulls the estimate of every user on another pilot. Needs M > B.
    """

    _name = "m-zf"


class MatchedFilter(Combiner):
    """MF, or maximum ratio: g = ĥ."""

    _name = "mf"


class SingleCellZF(Combiner):
    """ZF, G = Ĥ·(ĤᴴĤ)⁻¹ over the own cell's estimates. Users with parallel estimates share one direction."""

    _name = "zf"


class RegularizedZF(Combiner):
    """RZF, G = Ĥ·(ĤᴴĤ + σ²·diag(τ)⁻¹)⁻¹ over the own cell's estimates: S-MMSE with Z = 0, times τ."""

    _name = "rzf"

    @eager
    def forward(self, estimate: ChannelEstimate, payload_power: Power) -> Vectors:
        vectors = super().forward(estimate, payload_power)
        tau = check_power("payload_power", payload_power, estimate.network)
        return vectors * estimate._view.select(tau, -2).unsqueeze(-2)


LAYERS: dict[str, Callable[[], nn.Module]] = {
    "m-mmse": MultiCellMMSE,
    "s-mmse": SingleCellMMSE,
    "m-zf": MultiCellZF,
    "mf": MatchedFilter,
    "zf": SingleCellZF,
    "rzf": RegularizedZF,
}


@eager
def sinr(vectors: Vectors, estimate: ChannelEstimate, payload_power: Power) -> PerServedUser:
    """The paper's (15) for any vectors g [..., J, M, K]. Returns [..., J, K], linear, and 0 where g = 0.

    SINR = τ·|gᴴĥ|² / gᴴ(Σ_{other users} τ·ĥĥᴴ + Σ_{all users} τ·C + σ²I)g
    """
    scene = scene_of(estimate, payload_power)
    return scene.sinr(_checked_vectors(vectors, scene))[0]


class Equalizer(nn.Module):
    """Unbiased symbol estimates x̂ = gᴴy / (√τ·gᴴĥ) = x + e, and the variance of e, which is 1/SINR.

    A user that cannot be heard (an empty slot, or no power) gets x̂ = 0 and an infinite variance.

    Args:
        combiner: any module or function from (estimate, payload_power) to vectors [..., J, M, K].
    """

    def __init__(self, combiner: Callable[[ChannelEstimate, Power], Vectors]) -> None:
        super().__init__()
        if not callable(combiner) or isinstance(combiner, type):
            raise TypeError(f"combiner must be a layer such as MultiCellMMSE(), got {combiner!r}.")
        self.combiner = combiner

    @eager
    def forward(
        self, payload_signal: Samples, estimate: ChannelEstimate, payload_power: Power
    ) -> tuple[Symbols, PerServedUser]:
        """Takes samples [..., J, M, T]. Returns symbols [..., J, K, T] and their noise variance [..., J, K]."""
        scene = scene_of(estimate, payload_power)
        directions, loads = scene.directions, scene.loads
        tail = (*directions.shape[-3:-1], "T")
        checks.check_tensor("payload_signal", payload_signal, tail, directions.dtype, directions.device)
        checks.broadcast_batch(payload_signal=payload_signal.shape[:-3], estimate=directions.shape[:-3])

        vectors = _checked_vectors(self.combiner(estimate, payload_power), scene)
        ratio, response = scene.sinr(vectors)
        heard = ratio > torch.finfo(ratio.dtype).tiny ** 0.5  # Below this, the gradient of 1/SINR overflows.
        amplitude = safe_sqrt(loads.signal * loads.floor) * response * heard
        unbiased = safe_divide(heard.to(ratio.dtype) / math.sqrt(estimate.network.noise_power), amplitude)
        symbols = (vectors * unbiased.unsqueeze(-2)).mH @ payload_signal
        checks.check_finite("payload_signal", symbols)  # The output is far smaller, and any NaN reaches it.
        return symbols, torch.where(heard, torch.where(heard, ratio, 1).reciprocal(), math.inf)


def _checked_vectors(vectors: Vectors, scene: Scene) -> Vectors:
    directions = scene.directions
    tail = (*directions.shape[-3:-1], scene.loads.index.shape[-1])
    checks.check_tensor("The combiner g", vectors, tail, directions.dtype, directions.device)
    checks.broadcast_batch(g=vectors.shape[:-3], estimate=directions.shape[:-3], powers=scene.loads.index.shape[:-2])
    checks.check_finite("The combiner g", vectors)
    return rescaled(vectors)
