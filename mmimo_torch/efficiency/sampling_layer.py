"""What the SE layers that draw blocks share."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import check_memory
from mmimo_torch.base.random import as_integer, derive_seed
from mmimo_torch.base.shapes import PerUser, Seed
from mmimo_torch.base.tensors import tail
from mmimo_torch.link.acquisition import Acquisition, Hardware
from mmimo_torch.link.block_loop import Blocks
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import AnyCombiner, as_combiner, our_name
from mmimo_torch.link.estimation import Estimator
from mmimo_torch.link.sample_order import independent_groups
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, to_bits

Combiners: TypeAlias = str | AnyCombiner | Sequence[str | AnyCombiner]
Rate: TypeAlias = Callable[[Network, Tensor, Tensor], Tensor]


class SampledEstimate(NamedTuple):
    """In bit/s/Hz. Cells are drawn independently, so their errors add in squares; users in one cell are not."""

    se: PerUser
    standard_error: PerUser
    cell_standard_error: Tensor  # of each cell's sum SE, [..., L]


class SampledSE(nn.Module):
    """A layer that puts one or several combiners through the block loop."""

    num_blocks: int
    seed: Seed
    _common = True
    _layers: list[AnyCombiner]

    def _set_up(self, combiner: Combiners, num_blocks: int, seed: Seed, memory_gb: float | None) -> None:
        self.combiner: Any = combiner
        self.num_blocks = checks.check_count("num_blocks", num_blocks, checks.MAX_BLOCKS)
        self.seed = seed if isinstance(seed, torch.Generator) else as_integer(seed)
        self.memory_gb = check_memory(memory_gb)

    def __setattr__(self, name: str, value: Any) -> None:
        """Setting `combiner` takes effect. The weights of every combiner are among the layer's own."""
        if name == "combiner":
            self._layers = [
                as_combiner(one) for one in (value if isinstance(value, list | tuple) and value else [value])
            ]
            self._modules.pop("combiner", None)
            self._modules.pop("_combiners", None)
            held = [
                one for one in self._layers if isinstance(one, nn.Module) and one is not value and not our_name(one)
            ]
            if held:
                self._combiners = nn.ModuleList(held)
        super().__setattr__(name, value)

    def _load_from_state_dict(self, stored: dict[str, Any], prefix: str, *others: Any) -> None:
        """An earlier release left out the weights of a list of combiners. They then stay as they are."""
        if "_combiners" in self._modules and not any(key.startswith(f"{prefix}_combiners.") for key in stored):
            stored |= self._combiners.state_dict(prefix=f"{prefix}_combiners.")
        super()._load_from_state_dict(stored, prefix, *others)

    def _blocks(self, groups: int = 1) -> Blocks:
        return Blocks(self.num_blocks, as_integer(self.seed), groups, self._common)

    def _stacked(self, results: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Each combiner's results, on a first axis if the combiners were given as a list."""
        several = isinstance(self.combiner, list | tuple)
        return [torch.stack(parts) if several else parts[0] for parts in zip(*results, strict=True)]


class SimulatedSE(Acquisition, SampledSE):
    """One that can simulate at the antennas, with parts of the user's."""

    def __init__(
        self,
        combiner: Combiners,
        estimator: Estimator | None,
        channel: ChannelModel | None,
        pilot_book: str | Tensor,
        num_blocks: int | None,
        seed: Seed,
        memory_gb: float | None,
        transmitter: Hardware = None,
        front_end: Hardware = None,
        perfect_csi: bool = False,
    ) -> None:
        super().__init__(estimator, channel, pilot_book, transmitter, front_end, perfect_csi)
        usual = len(channel) if isinstance(channel, Tensor) else 400
        self._set_up(combiner, usual if num_blocks is None else num_blocks, seed, memory_gb)

    def _warn_of_few_blocks(self) -> None:
        if self._first("blocks"):
            warn_of_few_blocks(self.num_blocks)


def check_two_blocks(num_blocks: int) -> None:
    if num_blocks < 2:
        raise ValueError("A standard error needs at least 2 blocks. Raise num_blocks.")


def jackknife_groups(num_blocks: int, errors: bool, channel: Any, links: Links) -> int:
    """`channel` is that of the listening base stations, if the blocks are given samples."""
    if not errors:
        return 1
    check_two_blocks(num_blocks)
    most = min(num_blocks, 100)
    return independent_groups(channel[:num_blocks], links, most) if isinstance(channel, Tensor) else most


def warn_of_few_blocks(num_blocks: int) -> None:
    """For the bounds that take a mean inside the logarithm."""
    if num_blocks < 16:
        checks.warn(
            f"From {num_blocks} blocks or samples this bound is too high, and no lower bound: its bias falls as 1/N. "
            "Use at least 16, and some hundreds for a figure to publish."
        )


def jackknife(nats: Tensor, net: Network, errors: bool, with_bias: bool = False) -> list[Tensor]:
    """The SE from ln(1 + SINR) of all blocks, and its errors from the rest of that axis: each group left out.

    `with_bias` adds the estimated bias in squares, so that an interval also covers an SE that was fitted to its blocks.
    """
    found = [nats.select(0, 0)]
    for values in (nats.detach(), nats.detach().sum(-1)) if errors else ():
        rest = tail(values, min(1, len(values) - 1), 0)
        bias = (len(rest) - 1) * (rest.mean(0) - values.select(0, 0)) if with_bias else 0
        found.append((rest.var(0, correction=0) * (len(rest) - 1) + bias**2).sqrt())
    return [to_bits(part, net) for part in found]


def without_warnings_of_bias(layer: "SimulatedSE") -> "SimulatedSE":
    """For a layer that only guides a search, and whose value is never reported."""
    layer._looked |= {"blocks", "weights"}
    return layer


def with_own_draws(layer: SampledSE) -> SampledSE:
    """Give each drop blocks of its own, so that an interval over drops covers their noise."""
    layer._common = False
    return layer


def reseeded(layer: Rate, purpose: object) -> Rate:
    """A twin whose sampling layers draw other blocks, the same on each call. It shares the weights."""

    def change(twin: SampledSE) -> None:
        twin.seed = derive_seed(as_integer(twin.seed), purpose)

    return _twin(layer, change)


def confirming(layer: Rate, num_blocks: int) -> Rate:
    """A twin on other blocks: at least this many, where they can be drawn."""

    def change(twin: SampledSE) -> None:
        if not isinstance(getattr(twin, "channel", None), Tensor):
            twin.num_blocks = max(twin.num_blocks, num_blocks)

    return _twin(reseeded(layer, "calibration"), change)


def independent_pair(layer: Rate) -> tuple[Rate, Rate]:
    """Two twins that share no block: one to optimise on, and one to score. Each gets half of any channel samples."""

    def halve(part: int, twin: SampledSE) -> None:
        if isinstance(samples := getattr(twin, "channel", None), Tensor):
            check_two_blocks(len(samples) // 2)
            twin.channel = samples.tensor_split(2)[part]
            twin.num_blocks = min(twin.num_blocks, len(twin.channel))

    first, second = (_twin(reseeded(layer, name), partial(halve, n)) for n, name in enumerate(("climbing", "scoring")))
    return first, second


def _twin(layer: Any, change: Callable[[SampledSE], None]) -> Any:
    if not isinstance(layer, nn.Module) or not any(isinstance(part, SampledSE) for part in layer.modules()):
        return layer
    twin = copy.copy(layer)
    twin._modules = {name: _twin(part, change) for name, part in layer._modules.items()}
    if isinstance(twin, SampledSE):
        change(twin)
    return twin
