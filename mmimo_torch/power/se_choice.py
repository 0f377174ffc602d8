"""Which SE a job uses. `choose_se` decides that for the search, the policies and the sweeps alike."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.bounds import DECODING
from mmimo_torch.efficiency.closed_forms import has_closed_form
from mmimo_torch.efficiency.deterministic import (
    DeterministicSE,
    beamspace_guide,
    has_equivalent,
    works_under_correlation,
)
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.downlink_samples import DOWNLINK_BOUNDS
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE, has_exact_se
from mmimo_torch.efficiency.lsfd import decoding_of
from mmimo_torch.efficiency.moment_table import Form
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE, MonteCarloSE, ScoringMonteCarloSE
from mmimo_torch.efficiency.sampling_layer import Rate, SampledSE, without_warnings_of_bias
from mmimo_torch.fast.choice import draws_blocks, has_control_variate
from mmimo_torch.link.combiners.combiner import is_distributed, our_name, title_of
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import has_iid_cells, has_mean, is_cell_free, is_iid, without_correlation

METHODS = ("auto", "exact", "deterministic", "monte-carlo")
LONG_ARRAY = 32
_BOUNDS: dict[Any, str] = {name: name for name in ("genie", *DOWNLINK_BOUNDS)} | {"uatf": "use-and-then-forget"}

# "guide" is the cheapest SE that points the way, "training" is what a search ends on, and "scoring" what it reports.
# "learning" judges a policy in one step of its training, and "stand-in" is a guide with all its digits.
# "sweep" is a figure of `evaluate`.
Purpose: TypeAlias = Literal["guide", "training", "scoring", "learning", "stand-in", "sweep"]


@dataclass(frozen=True)
class Scheme:
    """What an SE is of. The fields mean what the options of `optimize_power` do."""

    combiner: Any
    direction: str = "uplink"
    lsfd: str | None = None
    distributed: bool = False
    bound: str = "hardening"
    normalization: str | None = None
    adc_bits: int | None = None
    evm: float | None = None

    @property
    def by_link(self) -> bool:
        """Whether each base station of a cell-free network works alone."""
        return bool(self.distributed or self.lsfd or is_distributed(self.combiner))

    @property
    def hardware(self) -> dict[str, Any]:
        return hardware_of(self.adc_bits, self.evm)

    @property
    def bound_name(self) -> str:
        if self.direction == "downlink":
            return self.bound
        return "use-and-then-forget" if self.by_link or self.hardware else "side-information"


class Choice(NamedTuple):
    layer: Rate
    method: str  # one of METHODS, but not "auto"


def choose_se(
    net: Network, scheme: Scheme, purpose: Purpose, method: str = "auto", num_blocks: int | None = None, seed: int = 0
) -> Choice:
    """The layer for this purpose. By default it is exact where that exists, and else what `usual_method` says."""
    if purpose == "guide":
        scheme = replace(scheme, adc_bits=None, evm=None)
    method = usual_method(net, scheme, purpose, num_blocks) if method == "auto" else method
    blocks, combiner = usual_blocks(net, scheme, purpose) if num_blocks is None else num_blocks, scheme.combiner
    seed, reported = derive_seed(seed, purpose), purpose in ("scoring", "sweep")
    if scheme.direction == "downlink":
        return Choice(_downlink(scheme, purpose, None if method == "deterministic" else blocks, seed, method), method)
    if method == "exact":
        exact = ExactSE(combiner, bound="uatf" if scheme.by_link else None, lsfd=scheme.lsfd)
        return Choice(_for(purpose, exact), method)
    if method == "deterministic":
        if scheme.by_link:
            raise ValueError("Large-scale fading decoding has no deterministic equivalent. Use another method.")
        return Choice(DeterministicSE(combiner) if reported else _equivalent(combiner, purpose), method)
    if scheme.bound_name == "use-and-then-forget":
        simulated = EmpiricalSE(combiner, num_blocks=blocks, seed=seed, lsfd=scheme.lsfd, **scheme.hardware)
        return Choice(simulated if reported else without_warnings_of_bias(simulated), method)
    if purpose == "scoring" and net.num_antennas >= LONG_ARRAY:  # A small array's blocks are cheap.
        # The control variate is worth 3 to 7 times the blocks.
        layer = ScoringMonteCarloSE(combiner, 72 if num_blocks is None else blocks, seed)
        if has_control_variate(layer, net):
            return Choice(layer, method)
    return Choice((MonteCarloSE if reported else FirstOrderMonteCarloSE)(combiner, blocks, seed), method)


def usual_method(net: Network, scheme: Scheme, purpose: Purpose, num_blocks: int | None) -> str:
    if scheme.direction == "downlink":
        # From about this many antennas on, the equivalent errs less than a few hundred blocks do.
        fits = our_name(scheme.combiner) == "m-mmse" and has_iid_cells(net) and net.num_antennas >= LONG_ARRAY
        if fits and purpose not in ("scoring", "sweep") and num_blocks is None:
            return "deterministic"
        return "monte-carlo" if draws_blocks(_downlink(scheme, purpose), net) else "exact"
    if scheme.hardware or is_cell_free(net):
        closed = scheme.by_link and not scheme.hardware and has_closed_form(scheme.combiner, net, Form(by_link=True))
        return "exact" if closed else "monte-carlo"
    if purpose in ("guide", "stand-in") or purpose == "learning" and not has_mean(net):
        return "deterministic"
    if has_exact_se(scheme.combiner, net):
        return "exact"
    on_equivalent = purpose == "training" and is_iid(net) and has_equivalent(scheme.combiner)
    return "deterministic" if on_equivalent else "monte-carlo"


def usual_blocks(net: Network, scheme: Scheme, purpose: Purpose) -> int:
    """A block costs far more where it needs matrices, and without cells it has few antennas to average over."""
    simple, cell_free = has_iid_cells(net), is_cell_free(net)
    if scheme.bound_name == "side-information":
        training, scoring = (200, 2000) if simple else (64 if cell_free else 16, 200)
        # Noise averages out over the drops of a sweep. Its bias on a minimum must fall as fast as the interval does.
        drops = net.batch_shape.numel()
        sweep = max(scoring // drops, math.ceil(8 * math.sqrt(drops)))
        return {"training": training, "scoring": scoring, "sweep": sweep}.get(purpose, 8)
    if scheme.direction == "uplink":
        return {"training": 100, "scoring": 400, "sweep": 200}.get(purpose, 16)
    # Many powers would overfit few blocks.
    training, scoring = (2000, 2000) if scheme.by_link else (1000, 1000) if cell_free else (200, 400 if simple else 200)
    return {"scoring": scoring, "sweep": 200, "learning": 100}.get(purpose, training)


def layer_of(scheme: Scheme) -> Rate:
    """One that has this SE on any network."""
    if scheme.direction == "downlink":
        return _downlink(scheme, "scoring")
    return EmpiricalSE(scheme.combiner, lsfd=scheme.lsfd) if scheme.by_link else MonteCarloSE(scheme.combiner)


def _downlink(
    scheme: Scheme, purpose: Purpose, num_blocks: int | None = None, seed: int = 0, method: str = "auto"
) -> DownlinkSE:
    """It finds any closed form itself. A search optimises the hardening bound, whichever bound scores."""
    return DownlinkSE(
        scheme.combiner,
        num_blocks,
        seed,
        normalization=scheme.normalization,
        bound=scheme.bound if purpose in ("scoring", "sweep") else "hardening",
        distributed=scheme.distributed,
        deterministic=method == "deterministic",
    )


def _equivalent(combiner: Any, purpose: Purpose) -> Rate:
    """For a search, without the checks that wait on the device. Absent users must have no power.

    Under correlation it works in beamspace. A combiner without an equivalent there takes the gains under i.i.d. fading.
    """
    if works_under_correlation(combiner) or not has_equivalent(combiner):  # M-MMSE stands in for any other combiner.
        return _for(purpose, beamspace_guide(combiner if has_equivalent(combiner) else "m-mmse"))._se
    # The equivalent of ZF does not exist at M = K.
    layer = _for(purpose, ExactSE(combiner) if our_name(combiner) == "zf" else DeterministicSE(combiner))
    return lambda net, p, tau: layer._se(without_correlation(net), p, tau)


def _for(purpose: Purpose, formula: Any) -> Any:
    formula._rough = purpose in ("guide", "training")
    return formula


def usual_normalization(cell_free: bool) -> str:
    """Of the precoders in power control, as in each kind of network's textbook."""
    return "mean" if cell_free else "block"


def describe(layer: Any) -> str:
    """For a caption: the bound and the combiner of one of our layers. The side-information bound goes unsaid."""
    combiner, bound = f"for {title_of(layer.combiner)}", _BOUNDS.get(getattr(layer, "bound", None))
    if isinstance(layer, DownlinkSE):
        kind, combiner = "distributed " * layer._by_link(), combiner + " with perfect CSI" * layer.perfect_csi
        return f'by the {bound} bound for {kind}precoders with normalization="{layer.normalization}", {combiner}'
    if bound is None:
        return combiner
    decoding = decoding_of(layer.combiner, layer.lsfd)
    return f"by the {bound} bound{f' with {DECODING[decoding]}' if decoding else ''}, {combiner}"


def is_ours(layer: Any) -> bool:
    return isinstance(layer, ExactSE | DeterministicSE | SampledSE) and not isinstance(layer.combiner, list | tuple)


def options_of(layer: Any) -> dict[str, Any]:
    """The options of `optimize_power` that say what one of our layers is of."""
    if not is_ours(layer):
        return {}
    if isinstance(layer, DownlinkSE):
        link = {"direction": "downlink", "distributed": layer.distributed, "bound": layer.bound}
        return link | {"combiner": layer.combiner, "normalization": layer.normalization}
    return {"direction": "uplink", "combiner": layer.combiner, "lsfd": getattr(layer, "lsfd", None)}
