"""The whole downlink, from bits to LLRs."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import Size
from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import add_product
from mmimo_torch.base.random import RandomStream, as_integer
from mmimo_torch.base.shapes import Channel, Power, Seed, Symbols, Vectors
from mmimo_torch.base.tensors import safe_divide, squared
from mmimo_torch.efficiency.downlink import DownlinkSE, what_users_receive
from mmimo_torch.efficiency.reception import precoded
from mmimo_torch.link.agreement import naming_precision
from mmimo_torch.link.block_loop import Powers, size_at_antennas, with_clusters
from mmimo_torch.link.channel import ChannelModel, fresh_fading
from mmimo_torch.link.combiners.combiner import AnyCombiner, as_combiner
from mmimo_torch.link.estimation import Estimator
from mmimo_torch.link.receivers.silence import marked
from mmimo_torch.link.sinr import checked_vectors
from mmimo_torch.network.links import Links, Stations
from mmimo_torch.network.mobility import num_functions
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_moving, standing_still
from mmimo_torch.simulation.measurement import LinkReport
from mmimo_torch.simulation.simulator import FEWEST_SAMPLES, LinkOutput, Simulator

UserReceiver: TypeAlias = Callable[[Symbols, Tensor, Tensor], tuple[Symbols, Tensor]]
# The correlations with the time of the pilots at which the statistics of moving users are taken
_AGES = (1.0, 0.5, 0.0)


class DownlinkSimulator(Simulator):
    """Bits → QAM → a precoder from the uplink's pilots → fading → each user's LLRs. Differentiable in the powers.

    User u receives y = r_uu·x_u + Σ_{v ≠ u} r_uv·x_v + n, over σ, where r_uv = √ρ_v·h_uᴴw_v/σ. It divides y by the gain
    that it knows, and tells the demapper the mean power of all the rest. Those means have a closed form, or come from
    other blocks than those that are sent. If the users move, the precoders are held, and the means are each symbol's.

    The outputs and the report are those of `LinkSimulator`, and so are the arguments that are not listed here. Two
    simulators given one seed see the same bits, channels and noise.

    Args:
        precoder: a combiner's name, a `Precoder`, or any function from (estimate, payload_power) to vectors.
        user_knows: "mean" for the mean of r_uu, as in the hardening bound. Or "gain" for its value in each block, and
            at each symbol, as if from free downlink pilots.
        receiver: a module of your own in the place of that division, from (y, gain, power) to (symbols, noise). y is
            [..., L, K, T]. The gain and the power of the rest have T or 1 last. The noise is as for `Demapper`.
        normalization: as for `DownlinkSE`, like `distributed` and `perfect_csi`.
        statistics_blocks: the other blocks for the means, in each call. By default 400, and up to 8000 on a small
            network. With channel samples they are those that are not sent.
    """

    def __init__(
        self,
        precoder: str | AnyCombiner = "m-mmse",
        bits_per_symbol: int = 4,
        *,
        user_knows: str = "mean",
        receiver: UserReceiver | None = None,
        normalization: str | None = None,
        distributed: bool = False,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        perfect_csi: bool = False,
        statistics_blocks: int | None = None,
    ) -> None:
        super().__init__(estimator, channel, pilot_book, perfect_csi=perfect_csi)
        if receiver is not None and (not callable(receiver) or isinstance(receiver, type)):
            raise TypeError(f"receiver must be a layer or a function of (y, gain, power), got {receiver!r}.")
        self._set_up(bits_per_symbol, statistics_blocks)
        self.precoder: Any = precoder
        self.receiver: Any = one_tap if receiver is None else receiver
        self.user_knows = checks.check_choice("user_knows", user_knows, ("mean", "gain"))
        self.normalization, self.distributed = normalization, bool(distributed)
        self._layer()  # Its checks

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "precoder":
            value = as_combiner(value)
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    @guarded
    def forward(
        self,
        net: Network,
        pilot_power: Power,
        payload_power: Power,
        downlink_power: Power,
        num_blocks: int = 1,
        *,
        seed: Seed,
        bits: Tensor | None = None,
    ) -> LinkOutput:
        """Send `num_blocks` blocks to every user, at the powers p, τ and ρ that `DownlinkSE` takes.

        `bits` [num_blocks, ..., L, K, (S − B)·m] are what each user is sent; random by default.
        """
        layer, seed = self._layer(), as_integer(seed)
        powers = layer._checked(net, pilot_power, payload_power, downlink_power)
        p, tau, links = powers["p"], powers["tau"], Links(net)
        bits = self._bits(net, p, num_blocks, seed, bits)
        with naming_precision(self, net):
            channel, known = self._drawn(net, powers, num_blocks, seed, None)
            estimate = self._estimate(channel, standing_still(net), p, tau, seed, None)
            vectors = checked_vectors(self.precoder(estimate, tau), estimate, tau)
            sent = precoded(vectors, links, layer._form, known["amplitude"])
            y, true_gain = received(channel, sent, self.mapper(bits), links, seed)
            gain, variance, others = at_each_symbol(known, net)
            known_parts = (gain, variance + others + 1) if self.user_knows == "mean" else (true_gain, others + 1)
            llr = self.demapper(*self.receiver(y, *(part.expand(*y.shape[:-1], -1) for part in known_parts)))
        return LinkOutput(bits, llr, net.active)

    @torch.no_grad()
    def evaluate(
        self,
        net: Network,
        pilot_power: Power,
        payload_power: Power,
        downlink_power: Power,
        num_blocks: int = 10,
        *,
        seed: Seed = 0,
        code_rate: float | None = None,
        memory_gb: float | None = None,
    ) -> LinkReport:
        """Measure `num_blocks` blocks of each drop, as `LinkSimulator.evaluate` does. The means are taken once."""
        powers = self._layer()._checked(net, pilot_power, payload_power, downlink_power)
        return self._measured(net, powers, num_blocks, seed, None, code_rate, memory_gb)

    def _layer(self, **parts: Any) -> DownlinkSE:
        """The SE layer of the same precoders."""
        options: Any = {name: getattr(self, name) for name in ("normalization", "distributed", "perfect_csi")}
        layer = DownlinkSE(self.precoder, **options, **parts)
        layer._looked = self._looked
        return layer

    def _statistics(self, net: Network, powers: Powers, seed: int, unsent: Callable[[], Tensor]) -> Powers:
        """The factors on the vectors, and each user's `Reception` [..., U, ages]."""
        samples = unsent() if isinstance(self.channel, Tensor) else None
        if samples is not None and len(samples) < FEWEST_SAMPLES:
            raise ValueError(
                f"The users' statistics need {FEWEST_SAMPLES} samples that are not sent, and {len(samples)} are "
                "left. Lower num_blocks, or give more samples."
            )
        layer, still = self._layer(**self._parts(net, seed, samples)), standing_still(net)
        aged = (still._with(_ageing=torch.full_like(net.serving_gains, age)) for age in _AGES)
        with layer._at_work(net) as blocks:
            amplitude, *found = what_users_receive(layer, blocks, [*aged] if is_moving(net) else [net], powers)
        names = enumerate(("gain", "variance", "others"))
        return {"amplitude": amplitude} | {name: torch.stack(found[n::3], -1).flatten(-3, -2) for n, name in names}

    def _arguments(self, powers: Powers, stations: Stations) -> tuple[tuple[Tensor, ...], dict[str, Any]]:
        rho = powers["rho"].unsqueeze(-2) if self._layer()._by_link() else powers["rho"]
        return (powers["p"], powers["tau"], rho), {}

    def _size(self, net: Network, stations: Stations) -> Size:
        users, length = net.gains.shape[-2:].numel(), net.coherence_symbols - net.num_pilots
        functions = 0 if net.doppler is None else num_functions(net.doppler, length)
        at_users = users * (users + length * (2 ** (self.bits_per_symbol // 2) + functions) // 2)
        size = with_clusters(size_at_antennas(net), net, net.num_antennas)
        return Size(size.fixed, size.block + at_users // net.num_stations, together=True)


def one_tap(y: Symbols, gain: Tensor, power: Tensor) -> tuple[Symbols, Tensor]:
    """y/gain, and its noise variance. A user who is sent nothing gets 0 and an infinite variance."""
    strength = squared(gain)
    heard = strength > torch.finfo(strength.dtype).tiny ** 0.25  # Below this, the gradient of the noise overflows.
    noise = torch.where(heard, power / torch.where(heard, strength, 1), math.inf)
    return y * safe_divide(heard.to(gain.dtype), gain * heard), marked(noise)


def received(channel: Channel, sent: Vectors, symbols: Symbols, links: Links, seed: int) -> tuple[Symbols, Tensor]:
    """y [..., L, K, T] over σ, and each user's own gain [..., L, K, T or 1], on h[n] = h̄ + Σ_q f_q[n]·h_q."""
    net, x = links.net, symbols.flatten(-3, -2)
    vectors, users = sent / math.sqrt(net.noise_power), net.gains.shape[-2:]

    def responses(h: Tensor) -> Tensor:
        """r_uv [..., U, U], for channels [..., A, U, M]."""
        return links.service.combined(vectors, h.mT).flatten(-3, -2).mH

    r, stream = responses(channel.flatten(-3, -2)), RandomStream(seed, net.gains, "downlink noise")
    noise = stream.normal(*x.shape)
    if not is_moving(net):
        return add_product(noise, r, x).unflatten(-2, users), diagonal(r).unflatten(-1, users).unsqueeze(-1)
    (first, *others), mean = net.time_basis().flatten(-4, -3).unbind(-2), links.mean()
    y, gain = noise + first * (r @ x), first * diagonal(r).unsqueeze(-1)
    for q, function in enumerate([*others, *[1 - first] * (mean is not None)]):
        r = responses(
            fresh_fading(links, x.shape[:-2], seed, q).flatten(-3, -2) if q < len(others) or mean is None else mean
        )
        y, gain = y + function * (r @ x), gain + function * diagonal(r).unsqueeze(-1)
    return y.unflatten(-2, users), gain.unflatten(-2, users)


def at_each_symbol(known: Powers, net: Network) -> tuple[Tensor, Tensor, Tensor]:
    """The mean gain, its variance and the others' power, [..., L, K, T or 1].

    Each is at most quadratic in the user's correlation with the time of the pilots, so three ages fix it.
    """
    parts = [known[name].unflatten(-2, net.gains.shape[-2:]) for name in ("gain", "variance", "others")]
    if is_moving(net):
        age = net.time_basis().select(-2, 0).double()
        lagrange = torch.stack([age * (2 * age - 1), 4 * age * (1 - age), (1 - age) * (1 - 2 * age)], -2)
        parts = [(part.unsqueeze(-1) * lagrange).sum(-2) for part in parts]
    gain, variance, others = parts
    # The table has wᴴh, and the user receives its conjugate.
    return (
        gain.conj().to(net.dtype.to_complex()),
        variance.clamp_min(0).to(net.dtype),
        others.clamp_min(0).to(net.dtype),
    )
