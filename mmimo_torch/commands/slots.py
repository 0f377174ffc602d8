"""The options that put a job on an OFDM slot, and the layers that they stand for."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mmimo_torch import ofdm
from mmimo_torch.base import checks
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.efficiency.exact import has_exact_se
from mmimo_torch.link.combiners.combiner import as_combiner, check_combiners, our_name
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import has_iid_cells
from mmimo_torch.ofdm.equalizer import ports_as_pilots
from mmimo_torch.ofdm.multipath import PROFILES
from mmimo_torch.power.se_choice import Choice

_USUAL: dict[str, Any] = {"num_subcarriers": 48, "spacing_hz": 30e3, "pilot_symbols": 2, "scrambled": True}
_USUAL |= {"delay_profile": "A", "delay_spread_s": 3e-7, "doppler_hz": 100.0}
_SYMBOLS = ((2,), (2, 11), (2, 7, 11), (2, 5, 8, 11))
_DMRS = {4: (1, 1), 6: (2, 1), 8: (1, 2), 12: (2, 2)}  # The type and the length that hold this many ports
_ASSUMED = ("assumed_delay_spread_s", "assumed_doppler_hz")


@dataclass(frozen=True, kw_only=True)
class SlotOptions:
    """An OFDM slot.

    Args:
        slot: dmrs or combs, for a slot of 14 symbols with those pilots in place of the flat block. The network's
            pilots are its ports. The hex layout then has 7 cells, K = 4, reuse 1 and M = 32, and 4 drops, by default.
        num_subcarriers: 48 by default.
        spacing_hz: 30e3 by default.
        pilot_symbols: how many symbols carry pilots, from 1 to 4; 2 by default.
        scrambled: whether each cell has a sequence of its own; true by default.
        delay_profile: 3GPP's tapped delay line A, B or C; the first by default.
        delay_spread_s: 3e-7 by default.
        doppler_hz: of every user; 100 by default.
        assumed_delay_spread_s: what the receivers of a link take it to be; by default the true one.
        assumed_doppler_hz: likewise.
    """

    slot: str | None = None
    num_subcarriers: int | None = None
    spacing_hz: float | None = None
    pilot_symbols: int | None = None
    scrambled: bool | None = None
    delay_profile: str | None = None
    delay_spread_s: float | None = None
    doppler_hz: float | None = None
    assumed_delay_spread_s: float | None = None
    assumed_doppler_hz: float | None = None


class Slot(NamedTuple):
    grid: ofdm.ResourceGrid
    paths: ofdm.Multipath
    assumed: ofdm.Multipath

    def check(self, combiner: Any, net: Network) -> None:
        """Refuse a combiner that does not exist on this slot."""
        if our_name(combiner) in ("m-zf", "lp-zf") and self.grid.book.ndim == 4:
            raise ValueError("M-ZF has no direction to null where cells scramble their pilots.")
        check_combiners([combiner], ports_as_pilots(as_combiner(combiner), self.grid.fit(net), self.grid))

    def link(self, receiver: Any, bits_per_symbol: int, **parts: Any) -> ofdm.LinkSimulator:
        if not parts.get("perfect_csi") and not isinstance(receiver, ofdm.NeuralReceiver):
            parts["estimator"] = ofdm.MMSEEstimator(self.grid, self.assumed)
        return ofdm.LinkSimulator(self.grid, self.paths, receiver, bits_per_symbol, **parts)

    def se(self, net: Network, combiner: Any, method: str, num_blocks: int, seed: int, guide: bool = False) -> Choice:
        """By default it is exact where that exists. Elsewhere a `guide` takes M-MMSE's equivalent."""
        if method == "auto":
            exact = has_exact_se(combiner, net) and self.grid.book.ndim == 3
            formula = guide and our_name(combiner) == "m-mmse" and has_iid_cells(net)
            method = "deterministic" if formula else "exact" if exact else "monte-carlo"
        if method == "monte-carlo":
            return Choice(ofdm.MonteCarloSE(self.grid, self.paths, combiner, num_blocks, seed), method)
        return Choice(
            (ofdm.ExactSE if method == "exact" else ofdm.DeterministicSE)(self.grid, self.paths, combiner), method
        )


def slot_options(values: Values, with_link: bool) -> SlotOptions:
    """With the defaults written out. Options that would have no effect are refused."""
    options = build(SlotOptions, values)
    given = {name: value for name, value in vars(options).items() if value is not None}
    if options.slot is None:
        for name in given:
            raise ValueError(f"{name} applies to an OFDM slot. Add --slot dmrs, or leave it out.")
        return options
    checks.check_choice("slot", options.slot, ("dmrs", "combs"))
    flat: Values = dict.fromkeys(("coherence_symbols", "doppler", "lsfd", "pilot_lengths", "policy"))
    flat |= {"direction": "uplink", "pilot_allocation": "fixed"}
    flat |= {} if with_link else dict.fromkeys(("adc_bits", "evm", *_ASSUMED))
    for name in (name for name, usual in flat.items() if values.get(name) not in (None, usual)):
        advice = " Its Doppler is doppler_hz." * (name == "doppler")
        raise ValueError(f"{name} does not apply to this job on an OFDM slot. Leave it out.{advice}")
    return replace(options, **_USUAL | given)


def slot_for(options: Any, net: Network) -> Slot | None:
    """With a port for each pilot that the network uses."""
    if options.slot is None:
        return None
    ports, count = int(net.pilots.max()) + 1, checks.check_count("pilot_symbols", options.pilot_symbols, 4)
    ids: Any = {"scrambling_ids": range(net.num_cells)} if options.scrambled and net.num_cells > 1 else {}
    if options.slot == "combs":
        book = ofdm.combs(ports, options.num_subcarriers, symbols=_SYMBOLS[count - 1], **ids)
    else:
        kind, length = next((form for most, form in _DMRS.items() if ports <= most), (0, 0))
        if not length or count % length:
            raise ValueError(
                f"The network has {ports} pilots. dmrs has up to 6 ports, or 12 with 2 or 4 pilot symbols. Use --slot "
                "combs, or fewer pilots."
            )
        form = {"config_type": kind, "length": length, "additional_positions": count // length - 1}
        book = ofdm.dmrs(ports, options.num_subcarriers, **form, **ids)
    profile = checks.check_choice("delay_profile", options.delay_profile.upper(), PROFILES)
    true = options.delay_spread_s, options.doppler_hz
    assumed = (x if (own := getattr(options, name)) is None else own for name, x in zip(_ASSUMED, true, strict=True))
    slot = Slot(
        ofdm.ResourceGrid(book, options.spacing_hz), *(ofdm.Multipath.tdl(profile, *x) for x in (true, assumed))
    )
    for paths in (slot.paths, slot.assumed):
        paths._check(slot.grid)
    return slot
