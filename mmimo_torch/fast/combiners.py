"""Our combiners on the distinct directions of the estimates, solved in the smaller of their number and M."""

from typing import Any, Literal

import torch
from torch import Tensor

from mmimo_torch.base.checks import holds
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.linalg import (
    add_to_diagonal,
    diagonal,
    dual_columns,
    factor_covariance,
    pseudo_inverse,
    solve,
    try_cholesky,
)
from mmimo_torch.base.products import apply, column_powers, gram, rescaled, unit_columns
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared, take
from mmimo_torch.efficiency.received_powers import ReceivedPowers
from mmimo_torch.fast.cell_free import Pooled, noise_of_users, solved_on_clusters, whitener_of
from mmimo_torch.fast.errors import Errors
from mmimo_torch.fast.estimate import DirectionalEstimate, as_directions, served_amplitudes
from mmimo_torch.fast.received import Covariance, Interference, Noise, NoiseKind, Received, interference_of
from mmimo_torch.link.combiners.cell_free import LocalMMSE, LocalPartialMMSE, PartialMMSE, PartialRZF
from mmimo_torch.link.combiners.combiner import AnyCombiner, Combiner, our_name
from mmimo_torch.link.combiners.mmse import MultiCellMMSE, RegularizedZF, SingleCellMMSE
from mmimo_torch.link.combiners.zero_forcing import MatchedFilter, MultiCellZF, SingleCellZF
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.network.links import clusters_of
from mmimo_torch.network.views import is_cell_free


class FastForm:
    """A combiner's `solve` in cells, and its `cooperate` without them.

    Attributes:
        suppresses: whose estimates it suppresses: "all", the "cell"'s own, or "none".
        zero_forcing: whether it nulls those, instead of weighing them by their powers.
        assumes: the noise of `Received` that it reads: "noise", "cell_noise", a function that makes one, or None.
    """

    suppresses: Literal["all", "cell", "none"] | None = None
    zero_forcing = False
    assumes: Any = "noise"

    def solve(self, y: Received) -> Tensor:
        """g [..., J, M, K], as if each served estimate were its bare direction."""
        raise NotImplementedError

    def cooperate(self, y: Pooled) -> Tensor:
        """g [..., A, M, S] in a cell-free network, for the served users of each base station."""
        raise NotImplementedError

    def detect(self, y: Received) -> tuple[Tensor, Tensor, Tensor]:
        """Vectors of any scale, their SINR, and uᴴg along each user's own direction."""
        vectors = y.vectors_of(self)
        return vectors, *y.sinr(vectors)

    def sinr(self, y: Received) -> Tensor:
        return self.detect(y)[1]

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        """[..., J, K]: what gives `solve` its unit. By default it has that of (covariance)⁻¹·ĥ."""
        return served_amplitudes(estimate) / estimate.network.noise_power / y.per_pilot.noise_level

    def assumed_floor(self, per_pilot: ReceivedPowers) -> Tensor:
        """For one that weighs the cell's own users: the white noise that it weighs them against, over n."""
        raise NotImplementedError


class FastMultiCellMMSE(FastForm):
    suppresses = "all"

    def solve(self, y: Received) -> Tensor:
        # (18): g = (Ĥ_V·Λ·Ĥ_Vᴴ + (σ² + φ)·I)⁻¹·ĥ
        return Covariance(y.directions, y.per_pilot.weights, y.noise).solve(y.per_pilot.index)

    def cooperate(self, y: Pooled) -> Tensor:
        whitener = whitener_of(y.station_noise, y.estimates)
        return apply(whitener.mH, solved_on_clusters(y, apply(whitener, y.estimates), None)) * y.unit

    def sinr(self, y: Received) -> Tensor:
        """Without the vectors, where enough digits are left: SINR = s·q/(1 − s·q), for q = uᴴ·(covariance)⁻¹·u."""
        u, per_pilot = y.directions, y.per_pilot
        plain = not isinstance(y, Pooled) and y.noise.level is None and not needs_gradient(u, per_pilot.weights)
        if plain and u.shape[-1] > u.shape[-2] and u.dtype == torch.complex128:
            matrix, lower = factor_covariance(u, per_pilot.weights, y.noise.root)
            share = per_pilot.signal * column_powers(torch.linalg.solve_triangular(lower, y.served, upper=False))
            cancelled = (diagonal(matrix).real / diagonal(lower).real.square()).amax(-1, keepdim=True)
            if holds(1 - share > 1e-8 * cancelled):
                return share / (1 - share)
        return self.detect(y)[1]

    def detect(self, y: Received) -> tuple[Tensor, Tensor, Tensor]:
        if isinstance(y, Pooled):
            return FastForm.detect(self, y)
        per_pilot = y.per_pilot
        vectors, coefficients = Covariance(y.directions, per_pilot.weights, y.noise).expand(per_pilot.index)
        if coefficients is None:
            vectors = rescaled(vectors)
            return vectors, *y.sinr(vectors)
        # The own coefficient is the mean square error (17) of the direction, which spares the general (15).
        error = take(coefficients.mT, per_pilot.index.unsqueeze(-1)).squeeze(-1).real
        gain = (torch.view_as_real(y.served.resolve_conj()) * torch.view_as_real(vectors)).sum(-3).sum(-1)
        return vectors, safe_divide(per_pilot.signal * gain, error + per_pilot.contamination * gain), gain


class FastSingleCellMMSE(FastForm):
    suppresses = "cell"

    def __init__(self, interference: str = "statistical") -> None:
        self.interference = interference

    @property
    def assumes(self) -> str | None:
        return "cell_noise" if self.interference == "statistical" else None

    def solve(self, y: Received) -> Tensor:
        # (20): g = (Σ τ·ĥĥᴴ + Z + σ²I)⁻¹·ĥ
        weights, index = y.own_weights()
        noise = y.cell_noise if self.interference == "statistical" else Noise(self.assumed_floor(y.per_pilot))
        return Covariance(y.served, weights, noise).solve(index)

    def assumed_floor(self, per_pilot: ReceivedPowers) -> Tensor:
        return per_pilot.cell_noise_level if self.interference == "statistical" else per_pilot.noise_level.reciprocal()


class FastRegularizedZF(FastForm):
    suppresses, assumes = "cell", None

    def solve(self, y: Received) -> Tensor:
        # g = τ·(Σ τ·ĥĥᴴ + σ²I)⁻¹·ĥ
        weights, index = y.own_weights()
        return Covariance(y.served, weights, Noise(self.assumed_floor(y.per_pilot))).solve(index)

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        return safe_divide(y.per_pilot.signal, served_amplitudes(estimate))

    def assumed_floor(self, per_pilot: ReceivedPowers) -> Tensor:
        return per_pilot.noise_level.reciprocal()


class _ZeroForcing(FastForm):
    zero_forcing, assumes = True, None

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        return safe_divide(torch.ones_like(y.per_pilot.signal), served_amplitudes(estimate))


class FastMultiCellZF(_ZeroForcing):
    suppresses = "all"

    def solve(self, y: Received) -> Tensor:
        dtype = y.directions.dtype
        if (received := y.pilot_signals()) is None:
            # G = U·(UᴴU)⁻¹
            return dual_columns(y.directions, unit_columns(y.per_pilot.index, y.directions.shape[-1])).to(dtype)
        # Project the estimate off all pilot signals, then give back the part that only its own pilot spans.
        signals, pilots = received
        basis, served = rescaled(signals).to(torch.complex128), y.served.to(torch.complex128)
        inner, unit = torch.broadcast_tensors(basis.mH @ served, unit_columns(pilots, basis.shape[-1]))
        unused = (column_powers(basis) == 0).double()
        inside, dual = dual_columns(basis, torch.cat([inner, unit], dim=-1), unused).chunk(2, dim=-1)
        own = safe_divide((dual.conj() * served).sum(-2), column_powers(dual))
        projected = served - inside + dual * own.unsqueeze(-2)
        return safe_divide(projected, column_powers(projected).unsqueeze(-2)).to(dtype)


class FastSingleCellZF(_ZeroForcing):
    suppresses = "cell"

    def solve(self, y: Received) -> Tensor:
        served = y.served.to(torch.complex128) * y.per_pilot.estimated.unsqueeze(-2)
        unit = safe_divide(served, safe_sqrt(column_powers(served)).unsqueeze(-2))
        rounding = max(1e-11, 8 * torch.finfo(y.directions.dtype).eps)
        # Of users who share a direction the first stands for all. The others, and absent users, leave the system.
        overlap = squared((matrix := gram(unit)).detach()) > 1 - max(1e-14, 4 * rounding**2)
        first = overlap.to(torch.uint8).argmax(-1)
        kept = diagonal(overlap) & (first == torch.arange(first.shape[-1], device=first.device))
        matrix = add_to_diagonal(matrix * (kept.unsqueeze(-1) & kept.unsqueeze(-2)), kept.logical_not())
        if (lower := try_cholesky(matrix)) is not None:
            dual = (unit * kept.unsqueeze(-2)) @ solve(matrix, lower, unit_columns(first, first.shape[-1]))
        else:  # Some are dependent in another way. CUDA takes these SVDs one at a time.
            dual = pseudo_inverse(unit, rtol=rounding).mH
        return safe_divide(dual, (dual.conj() * served).sum(-2, keepdim=True).real).to(y.directions.dtype)


class FastMatchedFilter(_ZeroForcing):
    suppresses = "none"

    def solve(self, y: Received) -> Tensor:
        return y.served

    def cooperate(self, y: Pooled) -> Tensor:
        return y.clusters.of_served_users(y.estimate.served_channels)

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        return served_amplitudes(estimate).expand_as(y.per_pilot.signal)


class FastPartialMMSE(FastForm):
    @staticmethod
    def assumes(errors: Errors, tau: Tensor) -> Noise:
        return noise_of_users(errors, clusters_of(errors.links).neighbours_of_served_users() * tau.unsqueeze(-2))

    def cooperate(self, y: Pooled) -> Tensor:
        whiteners = whitener_of(y.interference.noises[self.assumes], y.estimates).to(y.estimates.dtype)
        return solved_on_clusters(y, y.estimates, y.clusters.neighbours, whiteners) * y.unit


class FastPartialRZF(FastForm):
    assumes = None

    def cooperate(self, y: Pooled) -> Tensor:
        return solved_on_clusters(y, y.estimates, y.clusters.neighbours) * y.unit


class FastLocalMMSE(FastForm):
    def cooperate(self, y: Pooled) -> Tensor:
        per_pilot, clusters = y.per_pilot, y.clusters
        solved = Covariance(y.directions, per_pilot.weights, y.noise).solve(
            take(per_pilot.index, clusters.users.numbers)
        )
        scale = served_amplitudes(y.estimate) / y.gains * y.weights / per_pilot.noise_level
        return solved * clusters.of_served_users(scale.unsqueeze(-2))


class FastLocalPartialMMSE(FastForm):
    @staticmethod
    def assumes(errors: Errors, tau: Tensor) -> Noise:
        level, root = noise_of_users(errors, (errors.links.serves() * tau).unsqueeze(-2))
        return Noise(None if level is None else level.squeeze(-2), None if root is None else root.squeeze(-3))

    def cooperate(self, y: Pooled) -> Tensor:
        clusters, users = y.clusters, y.clusters.users.numbers
        weights, noise = take(y.weights, users), y.interference.noises[self.assumes]
        covariance = Covariance(clusters.of_served_users(y.estimates), weights, noise)
        solved = covariance.solve(torch.arange(users.shape[-1], device=users.device))
        return solved * take(y.weights * y.gains.rsqrt(), users).unsqueeze(-2)


FORMS: dict[type[Combiner], type[FastForm]] = {
    MultiCellMMSE: FastMultiCellMMSE,
    SingleCellMMSE: FastSingleCellMMSE,
    RegularizedZF: FastRegularizedZF,
    MultiCellZF: FastMultiCellZF,
    SingleCellZF: FastSingleCellZF,
    MatchedFilter: FastMatchedFilter,
    PartialMMSE: FastPartialMMSE,
    PartialRZF: FastPartialRZF,
    LocalMMSE: FastLocalMMSE,
    LocalPartialMMSE: FastLocalPartialMMSE,
}


def has_fast_form(combiner: Any) -> bool:
    return bool(our_name(combiner)) and type(combiner) in FORMS


def form_of(combiner: Any) -> FastForm:
    """For a combiner of exactly one of our types."""
    return FastSingleCellMMSE(combiner.interference) if type(combiner) is SingleCellMMSE else FORMS[type(combiner)]()


def received_with(estimate: DirectionalEstimate, interference: Interference) -> Received:
    """The payload that an estimate predicts."""
    return (Pooled if is_cell_free(estimate.network) else Received)(estimate._directions, interference, estimate)


def _received(estimate: ChannelEstimate, tau: Tensor, *noises: NoiseKind) -> Received:
    estimate = as_directions(estimate)
    return received_with(estimate, interference_of(estimate._errors, tau, noises))


def vectors_by(form: Any, estimate: ChannelEstimate, tau: Tensor) -> Vectors:
    """g in its own unit, from anything that has the members of a `FastForm`."""
    received = _received(estimate, tau, form.assumes)
    if isinstance(received, Pooled):
        return received.clusters.of_all_users(form.cooperate(received))
    return form.solve(received) * form.scale(received.estimate, received).unsqueeze(-2)


def fast_vectors(combiner: Combiner, equation: Any, estimate: ChannelEstimate, tau: Tensor) -> Vectors:
    return vectors_by(form_of(combiner), estimate, tau)


def fast_sinr(g: Vectors, estimate: ChannelEstimate, tau: Tensor) -> Tensor:
    received = _received(estimate, tau, "noise")
    return received.sinr(received.rescaled(g))[0]


def fast_combine(combiner: AnyCombiner, estimate: ChannelEstimate, tau: Tensor) -> tuple[Vectors, Tensor, Tensor]:
    """The combiner and its SINR share the costly covariance of the errors."""
    form = form_of(combiner)
    received = _received(estimate, tau, "noise", form.assumes)
    vectors, ratio, response = form.detect(received)
    return vectors, ratio, received.amplitudes() * response
