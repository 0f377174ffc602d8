"""What a combiner is, and how the layers take one: as a `Combiner`, by its name, or as a function."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeAlias

from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power, Vectors
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.link.estimation import ChannelEstimate, check_estimate
from mmimo_torch.network.network import Network

AnyCombiner: TypeAlias = Callable[[ChannelEstimate, Any], Vectors]
Equation: TypeAlias = Callable[[Any, ChannelEstimate, Tensor], Vectors]

COMBINERS: dict[str, type["Combiner"]] = {}
OUR_NAMES = ("m-mmse", "s-mmse", "rzf", "m-zf", "zf", "mf", "p-mmse", "p-rzf", "l-mmse", "lp-mmse", "lp-zf")


class Combiner(nn.Module):
    """A receive combiner of your own, which is also a precoder. Subclass this, and write `forward`.

    It then works in every sampling layer, in `LinkSimulator` and in `optimize_power`. With a name, as in
    `class EqualGain(Combiner, name="egc")`, they take that too.

    Attributes:
        title: for tables and figures; by default the name of the class.
        distributed: set it to True if each base station of a cell-free network finds its part of g alone. Large-scale
            fading decoding then weighs those parts.
    """

    title = "Combiner"
    distributed = False
    _in_cells = _without_cells = True

    def forward(self, estimate: ChannelEstimate, payload_power: Any) -> Vectors:
        """The combining vectors g [..., J, M, K] of the served users, on the real antennas.

        Args:
            estimate: what the J base stations know in a block: ĥ, its error, and the network.
            payload_power: τ [..., L, K]. Our layers always pass a tensor.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method forward(estimate, payload_power).")

    def __init_subclass__(cls, name: str | None = None) -> None:
        cls.title = vars(cls).get("title", cls.__name__)
        if name in OUR_NAMES and name in COMBINERS:
            raise ValueError(f"The name {name!r} is that of one of our combiners. Give yours another.")
        if name is not None:
            COMBINERS[name] = cls
        cls._adopt_released_members()

    @classmethod
    def _adopt_released_members(cls) -> None:
        """fast/legacy/combiner_members.py fills this in, for a subclass that overrides `solve` and its like."""

    def check(self, net: Network) -> None:
        """Refuse a network on which this combiner does not exist."""
        if not self.works_on(net):
            kind = "networks of cells" if net.serving is None else "cell-free networks"
            raise ValueError(f"{self.title} has no form for {kind}. Use one of {', '.join(combiners_for(net))}.")

    @classmethod
    def works_on(cls, net: Network) -> bool:
        """Whether it has a form for this kind of network."""
        return cls._in_cells if net.serving is None else cls._without_cells

    @plain_form
    def _vectors(self, equation: Equation, estimate: ChannelEstimate, tau: Tensor) -> Vectors:
        """The equation in float64, where it needs no care for units or for a high SNR."""
        return equation(self, estimate._in_float64(), tau.double()).to(tau.dtype.to_complex())


class Precoder(Combiner):
    """A precoder of your own that chooses its powers in each block. Subclass this, and write `forward`.

    `forward(estimate, payload_power)` gets the estimates of all base stations at once, and returns vectors
    [..., J, M, K]. They are sent as they are, times √ρ, so ‖w‖² is a power in watts at ρ = 1. `DownlinkSE`,
    `DownlinkSimulator` and `LinkTraining` take one. `Budget.clip_precoders` keeps it within its limits.
    """


def equation(forward: Equation) -> Callable[[Any, ChannelEstimate, Power], Vectors]:
    """Make one of our equations a `forward`: its arguments are checked, and a shortcut may stand in for it."""

    @guarded
    @wraps(forward)
    def checked(self: Combiner, estimate: ChannelEstimate, payload_power: Power) -> Vectors:
        tau = check_estimate(estimate, payload_power)
        self.check(estimate.network)
        return self._vectors(forward, estimate, tau)

    return checked


def combiners_for(net: Network) -> list[str]:
    return [name for name in OUR_NAMES if COMBINERS[name].works_on(net)]


def as_combiner(combiner: Any) -> AnyCombiner:
    if isinstance(combiner, str):
        return COMBINERS[checks.check_choice("combiner", combiner, COMBINERS)]()
    if isinstance(combiner, type) and issubclass(combiner, Combiner):
        return combiner()
    if isinstance(combiner, type) or not callable(combiner):
        raise TypeError(f"combiner must be a name, or a layer such as MultiCellMMSE(), got {combiner!r}.")
    return combiner


def our_name(combiner: Any) -> str | None:
    """The name of a combiner that is exactly one of ours. A subclass or a hook may compute anything, and has none."""
    if isinstance(combiner, str):
        return combiner if combiner in OUR_NAMES else None
    if isinstance(combiner, nn.Module) and (
        combiner._forward_hooks or combiner._forward_pre_hooks or "forward" in vars(combiner)
    ):
        return None
    kind = combiner if isinstance(combiner, type) else type(combiner)
    return next((name for name in OUR_NAMES if COMBINERS[name] is kind), None)


def closed_form_name(combiner: Any) -> str | None:
    """The name by which the closed forms know it. S-MMSE with Z = 0 has the SINR of RZF."""
    name = our_name(combiner)
    return "rzf" if name == "s-mmse" and getattr(combiner, "interference", None) == "zero" else name


def title_of(combiner: Any) -> str:
    kind = COMBINERS.get(combiner, combiner) if isinstance(combiner, str) else combiner
    return kind if isinstance(kind, str) else getattr(kind, "title", getattr(kind, "__name__", type(kind).__name__))


def is_distributed(combiner: Any) -> bool:
    return bool(getattr(COMBINERS[combiner] if isinstance(combiner, str) else combiner, "distributed", False))


def refuse_centralised(option: str, combiners: Iterable[Any]) -> None:
    """For an option that needs each base station to find its part of g alone."""
    pooled = tuple(COMBINERS[name] for name in ("m-mmse", "p-mmse", "p-rzf"))
    for one in map(as_combiner, combiners):
        if isinstance(one, pooled) and not one.distributed:
            raise ValueError(
                f"{option} is for distributed combiners, and {one.title} is none. "
                'Use "l-mmse", "lp-mmse", "lp-zf" or "mf".'
            )


def check_combiners(combiners: Iterable[Any], net: Network) -> None:
    """Refuse a network on which one of them does not exist."""
    for combiner in map(as_combiner, combiners):
        if isinstance(combiner, Combiner):
            combiner.check(net)
