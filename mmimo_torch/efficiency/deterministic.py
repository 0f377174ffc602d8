"""Large-system approximations of the ergodic SE."""

from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.base.tensors import group_sum, sum_of_others, take
from mmimo_torch.efficiency.ageing import over_time
from mmimo_torch.efficiency.correlated_equivalent import correlated_sinr
from mmimo_torch.efficiency.received_powers import (
    ReceivedPowers,
    payload_variances,
    received_powers,
    received_powers_by_sums,
    received_powers_of,
)
from mmimo_torch.efficiency.theorems import effective_antennas
from mmimo_torch.link.combiners.combiner import (
    as_combiner,
    check_combiners,
    closed_form_name,
    our_name,
    title_of,
)
from mmimo_torch.network.links import Links, check_powers
from mmimo_torch.network.network import Network, fading_of, to_bits
from mmimo_torch.network.views import in_beamspace, require_cells, require_iid, require_rayleigh


def works_under_correlation(combiner: Any) -> bool:
    return our_name(combiner) in ("m-mmse", "mf")


def has_equivalent(combiner: Any) -> bool:
    return our_name(combiner) in ("m-mmse", "s-mmse", "rzf", "m-zf", "zf", "mf")


def beamspace_guide(combiner: str) -> "DeterministicSE":
    """To be optimised: it takes any number of iterations, to a tolerance that is enough for a search."""
    layer = DeterministicSE(combiner, beamspace=True, max_iterations=5000)
    layer._tolerance = 1e-6
    return layer


class DeterministicSE(nn.Module):
    """A cheap approximation of the ergodic SE: (1 − B/S)·log₂(1 + η̄), with the deterministic equivalent η̄ of the
    SINR.

    For M-MMSE under i.i.d. fading, η̄ is the paper's Theorem 3, reduced to scalars. Under correlation there are
    equivalents for M-MMSE, which generalises the short form, and for MF. The docs give every formula.

    Args:
        combiner: "m-mmse", "s-mmse", "m-zf", "mf", "zf" or "rzf".
        short_form: for M-MMSE, use η̄ = s·t/(1 + i·t). It has the same limit, and is the better one to optimise.
        beamspace: for M-MMSE and MF, take each R as diagonal in windowed beams, at O(M) for each link. That is a fair
            value on a long linear array, and only a guide on a panel.
        max_iterations: of the fixed point. After these it raises `ConvergenceError`.
    """

    _rough = False  # For a search, which evaluates it often and needs few digits

    def __init__(
        self, combiner: Any = "m-mmse", *, short_form: bool = False, beamspace: bool = False, max_iterations: int = 200
    ) -> None:
        super().__init__()
        self.combiner = combiner
        if self._name() != "m-mmse" and short_form:
            raise ValueError(f'short_form exists only for "m-mmse", got {combiner!r}.')
        if beamspace and not works_under_correlation(self.combiner):
            raise ValueError(f'beamspace exists only for "m-mmse" and "mf", got {combiner!r}. Use MonteCarloSE.')
        self.short_form, self.beamspace, self._tolerance = short_form, beamspace, 1e-10
        self.max_iterations = checks.check_count("max_iterations", max_iterations, 1_000_000)

    def _name(self) -> str:
        if not has_equivalent(layer := as_combiner(self.combiner)):
            raise ValueError(f"{title_of(layer)} has no deterministic equivalent. MonteCarloSE takes any combiner.")
        return str(closed_form_name(layer))

    def extra_repr(self) -> str:
        return f"{self.combiner!r}, short_form={self.short_form}" + ", beamspace=True" * self.beamspace

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        p, tau = check_powers(net, pilot_power, payload_power)
        self._require(net, "DeterministicSE", "MonteCarloSE")
        check_combiners([self.combiner], net)
        return self._se(net, p, tau)

    def _require(self, net: Network, what: str, alternative: str) -> None:
        require_cells(net, what, alternative)
        require_rayleigh(net, what, alternative)
        if not works_under_correlation(self.combiner):
            require_iid(net, f"The equivalent of {title_of(self.combiner)}", alternative)

    def _se(self, net: Network, p: Tensor, tau: Tensor) -> PerUser:
        return over_time(net, lambda instant: [self._at_instant(instant, p, tau)])[0]

    def _at_instant(self, net: Network, p: Tensor, tau: Tensor) -> PerUser:
        if not fading_of(net).white:
            if not p.numel():
                return p + tau
            model = (in_beamspace(net), p.double(), tau.double()) if self.beamspace else (net, p, tau)
            sinr = correlated_sinr(
                *model, self._name() == "mf", 5e-3 if self._rough else self._tolerance, self.max_iterations
            )
            return to_bits(sinr.log1p(), net)
        rest: Tensor | float
        if self._name() == "m-mmse" and not (self.short_form or self.beamspace):
            variances = payload_variances(links := Links(net), p)
            per_pilot = received_powers(links, variances, tau)
            # Theorem 3 leaves out the estimation errors on the user's own pilot.
            errors = group_sum(links.snr(tau) * variances.unknown, links.pilots, net.num_pilots)
            white = (1 + take(sum_of_others(errors), per_pilot.index)) / per_pilot.noise_level
            rest = self._after_mmse(per_pilot, per_pilot.weights, net.num_antennas, white)
        else:
            per_pilot = (received_powers_by_sums if self._rough else received_powers_of)(net, p, tau)
            rest = self._rest(per_pilot, net)
        return to_bits(torch.log1p(per_pilot.signal / (per_pilot.contamination + rest)), net)

    def _rest(self, per_pilot: ReceivedPowers, net: Network) -> Tensor | float:
        """Noise and incoherent interference after combining, so that η̄ = s/(i + rest)."""
        size, weights, name = net.num_antennas, per_pilot.weights, self._name()
        if name == "m-mmse":
            return effective_antennas(weights, size, self.max_iterations, self._rough).reciprocal()
        if name in ("s-mmse", "rzf"):  # They weigh the cell's own users against Z + σ², or against σ² alone.
            noise = per_pilot.cell_noise_level if name == "s-mmse" else per_pilot.noise_level.reciprocal()
            assumed = group_sum(per_pilot.signal, per_pilot.index, net.num_pilots) / noise
            return self._after_mmse(per_pilot, assumed, size, 1.0)
        if name == "m-zf":
            return 1 / (size - net.num_pilots)
        if name == "mf":
            return (1 + take(sum_of_others(weights), per_pilot.index)) / size
        own = per_pilot.own_directions()
        spare = size - own.sum(-1, keepdim=True)
        if not checks.holds(spare > 0):
            raise ValueError("The equivalent of ZF needs more antennas than users in a cell. Use ExactSE.")
        return (1 + (weights * own.logical_not()).sum(-1, keepdim=True)) / spare

    def _after_mmse(self, per_pilot: ReceivedPowers, assumed: Tensor, size: int, white: Tensor | float) -> Tensor:
        """The rest for a combiner that suppresses each direction as if it had the `assumed` power."""
        t = effective_antennas(assumed, size, self.max_iterations)
        free = (1 + assumed * t).reciprocal()
        leaks = take(sum_of_others(per_pilot.weights * free * free), per_pilot.index)
        return (white + leaks) / (t + (assumed * t * free * free).sum(-1, keepdim=True))
