"""The ergodic SE and the outage probability without sampling, at any number of antennas."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import check_memory, graph_fits, how_many, memory_bound
from mmimo_torch.base.gradients import Recomputation
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.efficiency.ageing import over_time
from mmimo_torch.efficiency.closed_forms import WITH_CLOSED_FORM, closed_form, require_closed_form
from mmimo_torch.efficiency.lsfd import check_lsfd, decoding_of
from mmimo_torch.efficiency.mmse_law import mmse_rate, num_nodes, window
from mmimo_torch.efficiency.moment_table import Form, MomentTable, Use
from mmimo_torch.efficiency.moments import Moments, moments_of, uplink_nats
from mmimo_torch.efficiency.outage import CountLaw
from mmimo_torch.efficiency.received_powers import ReceivedPowers, received_powers_by_sums, received_powers_of
from mmimo_torch.link.block_loop import Powers, Tile
from mmimo_torch.link.combiners.combiner import as_combiner, check_combiners, our_name, title_of
from mmimo_torch.network.links import check_powers
from mmimo_torch.network.network import Network, check_network, to_bits
from mmimo_torch.network.views import has_iid_cells, require_cells, require_iid, require_still

_WITH_LAW = ("m-mmse", "m-zf", "mf", "zf")


def has_exact_se(combiner: Any, net: Network) -> bool:
    return has_iid_cells(net) and our_name(combiner) in _WITH_LAW


class ExactSE(nn.Module):
    """The ergodic SE without sampling, at any number of antennas.

    By default it is (1 − B/S)·E[log₂(1 + SINR)] in cells under i.i.d. fading, by integrating over the law of the SINR.
    The error is below 1e-7 bit/s/Hz, or 1e-3 with a Doppler. The work is done in float64, and the result has the
    network's precision. docs/model.md gives the laws and the closed forms.

    Args:
        combiner: "m-mmse", "m-zf", "mf" or "zf", or the layer of that name.
        bound: "uatf" gives the use-and-then-forget bound of `EmpiricalSE` instead, in closed form. That exists for "mf"
            on any network, and under i.i.d. fading also for "m-zf", "zf" and "lp-zf".
        lsfd: for that bound in a cell-free network, the large-scale fading decoding, as for `EmpiricalSE`.
        memory_gb: a bound on the memory of a chunk of drops and base stations. It changes no result.
    """

    bound: str | None = None
    lsfd: str | None = None
    memory_gb: float | None = None
    _rough = False  # For a search, which evaluates it often and needs few digits

    def __init__(
        self,
        combiner: Any = "m-mmse",
        *,
        bound: str | None = None,
        lsfd: str | None = None,
        memory_gb: float | None = None,
    ) -> None:
        super().__init__()
        self.memory_gb = check_memory(memory_gb)
        self.combiner, self.bound, self.lsfd = combiner, bound and checks.check_choice("bound", bound, ("uatf",)), lsfd
        if lsfd is not None and bound is None:
            raise ValueError('lsfd belongs to the use-and-then-forget bound. Set bound="uatf".')
        check_lsfd(lsfd, bound)
        self._name()

    def _name(self) -> str:
        name, title = our_name(as_combiner(self.combiner)), title_of(self.combiner)
        if self.bound and name not in WITH_CLOSED_FORM:
            raise ValueError(f"{title} has no closed form of this bound. EmpiricalSE simulates it for any combiner.")
        if not self.bound and name not in _WITH_LAW:
            other = (
                'Set bound="uatf".' if name in WITH_CLOSED_FORM else "Use Monte Carlo: MonteCarloSE takes any combiner."
            )
            raise ValueError(f"{title} has no exact SE. {other}")
        return str(name)

    def extra_repr(self) -> str:
        return (
            repr(self.combiner)
            + f", bound={self.bound!r}" * bool(self.bound)
            + f", lsfd={self.lsfd!r}" * bool(self.lsfd)
        )

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return self._se(net, *self._checked(net, pilot_power, payload_power))

    @guarded
    def moments(self, net: Network, pilot_power: Power, payload_power: Power) -> Moments:
        """The `Moments` of the vectors at these powers, in closed form."""
        if not self.bound:
            raise ValueError('Two moments give the use-and-then-forget bound, and not this SE. Set bound="uatf".')
        p, tau = self._checked(net, pilot_power, payload_power)
        tables = partial(self._tables, self._form, {"p": p, "tau": tau})
        with memory_bound(self.memory_gb):
            return moments_of(tables, net, self._form.by_link, self._decoding or "none", several=False)

    def _se(self, net: Network, p: Tensor, tau: Tensor) -> PerUser:
        work = self._by_moments if self.bound else self._by_law
        with memory_bound(self.memory_gb):
            return over_time(net, lambda instant: [work(instant, p, tau)])[0]

    @property
    def _decoding(self) -> str | None:
        return decoding_of(self.combiner, self.lsfd)

    @property
    def _form(self) -> Form:
        return Form(by_link=bool(self._decoding))

    def _tables(self, form: Form, powers: Powers, use: Use, net: Network) -> list[list[Tensor]]:
        return [closed_form(self.combiner, form, use, net, powers)]

    def _by_moments(self, net: Network, p: Tensor, tau: Tensor) -> PerUser:
        def nats(table: MomentTable, tile: Tile) -> list[Tensor]:
            return [uplink_nats(table, tile, self._decoding).squeeze(0)]

        # Equal weights add up the base stations' outputs, as one centralised vector does. That table is far smaller.
        form = Form(by_link=self._decoding not in (None, "none"))
        return to_bits(self._tables(form, {"p": p, "tau": tau}, nats, net)[0][0], net)

    def _by_law(self, net: Network, p: Tensor, tau: Tensor) -> PerUser:
        per_pilot = (received_powers_by_sums if self._rough else received_powers_of)(net, p, tau)
        return to_bits(nats_by_law(self._name(), per_pilot, net.num_antennas), net)

    @guarded
    def outage(self, net: Network, pilot_power: Power, payload_power: Power, threshold: Tensor | float) -> PerUser:
        """P(SINR < threshold) [..., L, K] for M-MMSE and M-ZF. An absent user gets 0.

        The threshold is linear, not dB: a number, or a tensor that broadcasts with [..., L, K].
        """
        if self.bound:
            raise ValueError(
                "The use-and-then-forget bound has one SINR for all blocks, and no outage. Leave bound out."
            )
        if self._name() not in ("m-mmse", "m-zf"):
            raise ValueError(f'The exact outage exists for "m-mmse" and "m-zf", got {self.combiner!r}. Sample `sinr`.')
        check_network(net)
        require_still(net, "The exact outage", "`sinr` on estimate.predicted(n)")
        per_pilot = received_powers_of(net, *self._checked(net, pilot_power, payload_power))
        if not isinstance(threshold, Tensor):
            threshold = per_pilot.signal.new_full((), checks.check_number("threshold", threshold))
        checks.check_tensor("threshold", threshold, (), net.dtype, net.device)
        checks.check_non_negative("threshold", threshold, " It is a linear SINR, not dB.")
        checks.broadcast_batch(threshold=threshold.shape, users=per_pilot.signal.shape)

        # SINR = s·Z/(1 + i·Z) reaches the threshold at this Z, if contamination lets it.
        margin = per_pilot.signal.double() - threshold.double() * per_pilot.contamination
        reachable = (margin > threshold.double() * 1e-9) & (threshold > 0)
        z = torch.where(reachable, threshold / torch.where(reachable, margin, 1), 1)
        if self._name() == "m-zf":
            below = torch.special.gammainc(z.new_full((), net.num_antennas - net.num_pilots + 1), z)
        else:
            weights = per_pilot.weights.expand(*z.shape[:-1], -1)
            below = _by_station(_mmse_cdf, net.num_antennas, weights, per_pilot.index.expand(z.shape), z)
        return (torch.where(reachable, below.clamp(0, 1), threshold > 0) * per_pilot.active).to(net.dtype)

    def _checked(self, net: Network, pilot_power: Power, payload_power: Power) -> tuple[Tensor, Tensor]:
        p, tau = check_powers(net, pilot_power, payload_power)
        self._require(net, "ExactSE", "EmpiricalSE" if self.bound else 'MonteCarloSE, or bound="uatf" with "mf"')
        check_combiners([self.combiner], net)
        return p, tau

    def _require(self, net: Network, what: str, alternative: str) -> None:
        if self.bound:
            check_lsfd(self.lsfd, self.bound, net)
            require_closed_form(self.combiner, net, self._form, alternative)
        else:
            require_cells(net, what, alternative)
            require_iid(net, what, alternative)


def nats_by_law(name: str, per_pilot: ReceivedPowers, num_antennas: int) -> Tensor:
    """E ln(1 + SINR) [..., J, K] of one of the combiners that have a law."""
    weights, shares = per_pilot.weights, (per_pilot.signal, per_pilot.contamination)
    if name == "m-mmse":
        return _by_station(mmse_rate, num_antennas, weights, *shares)
    if name == "m-zf":
        return _by_station(_nulling_rate, num_antennas - weights.shape[-1] + 1, weights, *shares)
    own = per_pilot.own_directions() & (name == "zf")
    nulled = (own.sum(-1, keepdim=True) - 1).clamp_min(0)
    return _by_station(_laplace_rate, num_antennas, weights * own.logical_not(), per_pilot.index, nulled, *shares)


def _by_station(function: Callable[..., Tensor], size: int, *tensors: Tensor) -> Tensor:
    """Apply a function of float64 tensors [stations, ...] in chunks of bounded memory.

    The received powers come first.
    """
    flat = [tensor.flatten(0, -2) for tensor in tensors]
    flat = [tensor.double() if tensor.is_floating_point() else tensor for tensor in flat]
    width = tensors[0].shape[-1] + 4 * tensors[-1].shape[-1]  # Of one node of the integral.
    chunks = zip(*(part.split(how_many(8 * max(width, 400), part)) for part in flat), strict=True)
    call, forget = Recomputation(*flat), not graph_fits(64 * width * len(flat[0]), flat[0])
    return torch.cat([call(function, size, *chunk, when=forget) for chunk in chunks]).reshape(tensors[-1].shape)


def _mmse_cdf(num_antennas: int, weights: Tensor, index: Tensor, z: Tensor) -> Tensor:
    return CountLaw(weights, index).cdf(z, num_antennas)


def _nulling_rate(order: int, weights: Tensor, signal: Tensor, contamination: Tensor) -> Tensor:
    """Z ~ Gamma(order): the law of M-MMSE with no interferer left, by the trapezoid rule on the density of ln Z."""
    low, high, _ = window(
        torch.zeros(1, 1, device="cpu").double(), order, torch.full((1, 1), order, device="cpu").double()
    )
    (count,) = num_nodes((high - low) * (6.5 * math.sqrt(order + 1) + 9) / (2 * math.pi))
    log_z = (
        (math.log(order) + low + (high - low) * torch.linspace(0, 1, count + 1, device="cpu", dtype=low.dtype))
        .to(signal.device)
        .mT
    )
    rate = torch.log1p(signal.unsqueeze(-2) / ((-log_z).exp() + contamination.unsqueeze(-2)))
    return ((order * log_z - log_z.exp()).softmax(0) * rate).sum(-2)


def _laplace_rate(
    num_antennas: int, weights: Tensor, index: Tensor, nulled: Tensor, signal: Tensor, contamination: Tensor
) -> Tensor:
    """E ln(1 + X/(1 + Y)) = ∫ (E e^{−vY} − E e^{−v(X+Y)})·e^{−v}/v dv, by the trapezoid rule in ln v.

    X = s·Z and Y = i·Z + Σ_{c ≠ b} a_c·Exp(1), with Z ~ Gamma(M − nulled).
    """
    step, high = 0.4, math.log(25)
    scale = 1 + num_antennas * (weights.sum(-1) + (signal + contamination).sum(-1)).detach()
    (count,) = num_nodes((high + 21 + scale.log()).unsqueeze(0) / step)
    v = (high - step * torch.arange(count, dtype=weights.dtype, device=weights.device)).exp().unsqueeze(-1)
    spread = torch.log1p(v * weights.unsqueeze(-2))
    others = spread.sum(-1, keepdim=True) - torch.log1p(v * weights.gather(-1, index).unsqueeze(-2))
    order = (num_antennas - nulled).unsqueeze(-2)
    coherent = v * contamination.unsqueeze(-2)
    gained = -torch.expm1(-order * torch.log1p(v * signal.unsqueeze(-2) / (1 + coherent)))
    return step * (gained * torch.exp(-v - others - order * torch.log1p(coherent))).sum(-2)
