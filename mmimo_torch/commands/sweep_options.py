"""The options of `evaluate`: what it sweeps, and which SE method each point takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import check_memory
from mmimo_torch.commands.own_code import combiner_of
from mmimo_torch.efficiency.bounds import LSFD
from mmimo_torch.efficiency.downlink_samples import DOWNLINK_BOUNDS, NORMALIZATIONS
from mmimo_torch.link.combiners.combiner import combiners_for, is_distributed, refuse_centralised
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.ofdm.link import RECEIVERS
from mmimo_torch.power.problem import DIRECTIONS
from mmimo_torch.power.se_choice import METHODS, Scheme

SIZES = ("num_antennas", "users_per_cell", "pilot_reuse")
MAX_POINTS = 10_000


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """What to sweep. Any number or choice takes several values.

    Args:
        num_antennas: M; by default the network's.
        users_per_cell: K. Of a file, this keeps the first K users of each cell.
        pilot_reuse: β. For a file, this allocates β·K pilots greedily.
        snr_db: the target of channel inversion; 0 by default.
        combiner: of {combiners}. By default the first four, or all but lp-zf that a cell-free network has.
        adc_bits: of the base stations' converters. With this or evm, the SE is the use-and-then-forget bound.
        evm: the users' error vector magnitude, such as 0.08.
        power_watts: every user's pilot and payload power, in place of channel inversion.
        lsfd: without cells, the large-scale fading decoding of l-mmse, lp-mmse, lp-zf, mf or your own: optimal,
            partial, or none for equal weights. The SE is then the use-and-then-forget bound. The first three take
            optimal by default.
        direction: uplink, or downlink, where the power of the uplink is shared equally.
        distributed: in a cell-free downlink, each base station precodes alone, also with mf or your own precoder.
        bound: in the downlink, hardening, estimation, or genie for users who know their gains.
        normalization: of the downlink's precoders: block or mean. By default it is mean for distributed ones alone.
        method: exact, deterministic, monte-carlo, or auto for exact where it exists and else monte-carlo.
        num_blocks: for Monte Carlo, in each drop; by default 2000 over all drops, or 200 under correlation, and
            in each at least 8 times the root of their number.
            The other bounds take 200 in each drop, unless they have a closed form.
        memory_gb: a bound on the memory of a chunk of blocks.
        bits_per_symbol: 2, 4, 6 or 8, to measure the BER and the bit-metric rate of the link in place of the SE. It
            sends num_blocks in each drop, 4 by default. In the uplink, combiner then also takes data-aided, and on a
            slot irc.
        code_rate: with bits_per_symbol, also the block error rate of a 5G LDPC code. Needs the sionna extra.
    """

    num_antennas: Sequence[int] | None = None
    users_per_cell: Sequence[int] | None = None
    pilot_reuse: Sequence[int] | None = None
    snr_db: Sequence[float] | None = None
    combiner: Sequence[str] | None = None
    adc_bits: Sequence[int] | None = None
    evm: Sequence[float] | None = None
    power_watts: float | None = None
    lsfd: str | None = None
    direction: str = "uplink"
    distributed: bool = False
    bound: str = "hardening"
    normalization: str | None = None
    method: str = "auto"
    num_blocks: int | None = None
    memory_gb: float | None = None
    bits_per_symbol: int | None = None
    code_rate: float | None = None

    def resolved(self, net: Network) -> "Sweep":
        """With the usual combiners of this network."""
        usual = [name for name in combiners_for(net) if name not in ("zf", "rzf", "lp-zf")]
        if self.lsfd or self.distributed:
            if not is_cell_free(net):
                raise ValueError("lsfd and distributed are for cell-free networks. Leave them out.")
            usual = [name for name in usual if name == "mf" or is_distributed(name)]
        elif self.direction == "downlink":
            usual = [name for name in usual if not is_distributed(name)]
        return replace(self, combiner=self.combiner or usual)

    def hardware(self) -> list[tuple[int | None, float | None]]:
        return list(product(self.adc_bits or (None,), self.evm or (None,)))

    def scheme(self, combiner: Any, adc_bits: int | None, evm: float | None) -> Scheme:
        """By default the precoders are normalised as `DownlinkSE` does."""
        usual = "mean" if self.distributed or is_distributed(combiner) else "block"
        normalization = self.normalization or usual if self.direction == "downlink" else None
        return Scheme(combiner, self.direction, self.lsfd, self.distributed, self.bound, normalization, adc_bits, evm)

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        if checks.check_choice("direction", self.direction, DIRECTIONS) == "downlink" and self.method == "monte-carlo":
            raise ValueError("The downlink simulates wherever it has no closed form. Leave method out.")
        if checks.check_choice("bound", self.bound, DOWNLINK_BOUNDS) != "hardening" and self.direction != "downlink":
            raise ValueError("bound applies only to the downlink. Leave it out.")
        if (
            self.normalization
            and checks.check_choice("normalization", self.normalization, NORMALIZATIONS)
            and self.direction != "downlink"
        ):
            raise ValueError("normalization applies only to the downlink. Leave it out.")
        if all(hardware_of(*parts) for parts in self.hardware()) and (self.direction, self.method) != (
            "uplink",
            "auto",
        ):
            raise ValueError("adc_bits and evm need a simulation of the uplink. Leave out direction and method.")
        if self.lsfd and checks.check_choice("lsfd", self.lsfd, LSFD) and self.direction != "uplink":
            raise ValueError("lsfd applies only to the uplink. In the downlink, set distributed.")
        if self.distributed and self.direction != "downlink":
            raise ValueError("distributed applies only to the downlink. In the uplink, set lsfd.")
        check_memory(self.memory_gb)
        if self.bits_per_symbol is None and self.code_rate is not None:
            raise ValueError("code_rate applies to a link. Add bits_per_symbol, or leave it out.")
        if self.bits_per_symbol and (self.method != "auto" or self.power_watts or self.bound == "estimation"):
            raise ValueError(
                "A link is measured against snr_db. Leave out method, power_watts and the estimation bound."
            )
        receivers = RECEIVERS if self.bits_per_symbol and self.direction == "uplink" else ()
        combiners = [combiner_of(name) for name in self.combiner or () if name not in receivers]
        if self.lsfd or self.distributed:
            refuse_centralised("lsfd" if self.lsfd else "distributed", combiners)
        for name, most in zip(SIZES, (checks.MAX_ANTENNAS, checks.MAX_USERS_PER_CELL, checks.MAX_PILOTS), strict=True):
            for value in getattr(self, name) or ():
                checks.check_count(name, value, most)
        for level in self.snr_db or ():
            checks.check_number("snr_db", level, -150, 150)
        if self.power_watts is not None and checks.check_positive("power_watts", self.power_watts) and self.snr_db:
            raise ValueError("Give the powers once: as snr_db or as power_watts.")
        lists = [getattr(self, name) or [0] for name in (*SIZES, "snr_db", "combiner", "adc_bits", "evm")]
        checks.check_count("The number of points", math.prod(map(len, lists)), MAX_POINTS)
