"""What all our combiners share, and their names."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power, Vectors
from mmimo_torch.link.combiners.pooled import Pooled
from mmimo_torch.link.combiners.received import Interference, NoiseKind, Received, interference_of
from mmimo_torch.link.estimation.estimate import ChannelEstimate, check_estimate, served_amplitudes
from mmimo_torch.link.loads import Loads
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free

AnyCombiner: TypeAlias = Callable[[ChannelEstimate, Power], Vectors]
COMBINERS: dict[str, type["Combiner"]] = {}


class Combiner(nn.Module):
    """A combiner is its `solve` in cells, and its `cooperate` without them. It may lack either.

    With a name, every SE layer and command offers it. An empty slot gets g = 0.

    Attributes:
        title: for tables and figures.
        suppresses: whose estimates it suppresses: "all", the "cell"'s own, or "none". Where this is set, the SE under
            i.i.d. fading has shortcuts. Leave it at None for a combiner of any other form.
        zero_forcing: whether it nulls those, instead of weighing them by their loads.
        assumes: the noise of `Received` that it reads: "noise", "cell_noise", a function that makes one, or None.
        distributed: whether each base station of a cell-free network finds its part of g alone.
    """

    title: str
    suppresses: Literal["all", "cell", "none"] | None = None
    zero_forcing = distributed = False
    assumes: Any = "noise"

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            COMBINERS[name] = cls

    @guarded
    def forward(self, estimate: ChannelEstimate, payload_power: Power) -> Vectors:
        tau = check_estimate(estimate, payload_power)
        self.check(estimate.network)
        received = received_with(estimate, interference_of(estimate._errors, tau, [self.assumes]))
        if isinstance(received, Pooled):
            return received.clusters.unseated(self.cooperate(received))
        return self.solve(received) * self.scale(estimate, received).unsqueeze(-2)

    def solve(self, y: Received) -> Tensor:
        """g [..., J, M, K] in the span of the estimates, as if each served estimate were its bare direction."""
        raise NotImplementedError

    def cooperate(self, y: Pooled) -> Tensor:
        """g [..., A, M, S] in a cell-free network, for the user on each seat of a base station."""
        raise NotImplementedError

    def detect(self, y: Received) -> tuple[Tensor, Tensor, Tensor]:
        """Vectors of any scale, their SINR, and uᴴg along each user's own direction."""
        vectors = y.vectors_of(self)
        return vectors, *y.sinr(vectors)

    def scale(self, estimate: ChannelEstimate, y: Received) -> Tensor:
        """[..., J, K]: what gives `solve` its unit. By default it has that of (covariance)⁻¹·ĥ."""
        return served_amplitudes(estimate) / estimate.network.noise_power / y.loads.floor

    def check(self, net: Network) -> None:
        """Refuse a network on which this combiner does not exist."""
        if not type(self).works_on(net):
            kind = "cell-free networks" if is_cell_free(net) else "networks of cells"
            raise ValueError(f"{self.title} has no form for {kind}. Use one of {', '.join(combiners_for(net))}.")

    @classmethod
    def works_on(cls, net: Network) -> bool:
        form = "cooperate" if is_cell_free(net) else "solve"
        return getattr(cls, form) is not getattr(Combiner, form)

    def assumed_floor(self, loads: Loads) -> Tensor:
        """For one that weighs the cell's own users: the white noise that it weighs them against, over n."""
        raise NotImplementedError


def received_with(estimate: ChannelEstimate, interference: Interference) -> Received:
    """The payload that an estimate predicts."""
    return (Pooled if is_cell_free(estimate.network) else Received)(estimate._directions, interference, estimate)


def combiners_for(net: Network) -> list[str]:
    return [name for name, kind in COMBINERS.items() if kind.works_on(net)]


def is_distributed(combiner: AnyCombiner) -> bool:
    return isinstance(combiner, Combiner) and combiner.distributed


def named_combiner(name: str) -> Combiner:
    return COMBINERS[checks.check_choice("combiner", name, COMBINERS)]()


def as_combiner(combiner: str | AnyCombiner) -> AnyCombiner:
    if isinstance(combiner, type) or not (callable(combiner) or isinstance(combiner, str)):
        raise TypeError(f"combiner must be a name, or a layer such as MultiCellMMSE(), got {combiner!r}.")
    return combiner if callable(combiner) else named_combiner(combiner)


def as_combiners(combiner: str | AnyCombiner | Sequence[str]) -> list[AnyCombiner]:
    given: Any = combiner if isinstance(combiner, list | tuple) and combiner else [combiner]
    return [as_combiner(one) for one in given]


def is_optimal(combiner: Combiner) -> bool:
    """Whether it maximises the SINR in every block."""
    return combiner.suppresses == "all" and not combiner.zero_forcing


def plain(combiner: AnyCombiner) -> Combiner | None:
    """The combiner, if calling it does no more than `solve`: a subclass or a hook may."""
    ours = isinstance(combiner, Combiner) and type(combiner).forward is Combiner.forward
    return combiner if ours and not (combiner._forward_hooks or combiner._forward_pre_hooks) else None  # type: ignore[attr-defined,return-value]


def noises_for(*combiners: AnyCombiner) -> list[NoiseKind]:
    """What `detect` reads for these."""
    return ["noise", *(ours.assumes for ours in map(plain, combiners) if ours)]


def detect(combiner: AnyCombiner, y: Received) -> tuple[Tensor, Tensor, Tensor]:
    """`Combiner.detect` for any combiner. Ours reuse the costly noise of `y`."""
    if ours := plain(combiner):
        return ours.detect(y)
    assert y.estimate is not None and y.interference.payload_power is not None
    vectors = checked_vectors(combiner(y.estimate, y.interference.payload_power), y)
    return vectors, *y.sinr(vectors)


def check_combiners(combiners: Sequence[AnyCombiner], net: Network) -> None:
    """Refuse a network on which one of ours does not exist."""
    for ours in filter(None, map(plain, combiners)):
        ours.check(net)


def check_vectors(vectors: Any, shape: tuple[int, ...], like: Tensor) -> None:
    checks.check_tensor("The combiner g", vectors, shape, like.dtype, like.device)
    checks.check_finite("The combiner g", vectors)


def checked_vectors(vectors: Vectors, y: Received) -> Vectors:
    directions = y.directions
    tail = (*directions.shape[-3:-1], y.loads.index.shape[-1])
    check_vectors(vectors, tail, directions)
    checks.broadcast_batch(g=vectors.shape[:-3], estimate=directions.shape[:-3], powers=y.loads.index.shape[:-2])
    return y.rescaled(vectors)
