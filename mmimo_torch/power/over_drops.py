"""The SE of many drops for a sweep, and its figures with intervals that cover."""

import copy
import math
from typing import Any

import torch

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.intervals import Interval, bootstrap_interval, mean_interval, pooled_percentiles
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.sampling_layer import (
    SampledSE,
    SimulatedSE,
    reseeded,
    with_own_draws,
    without_warnings_of_bias,
)
from mmimo_torch.fast.choice import draws_blocks
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network
from mmimo_torch.power.allocation import metrics
from mmimo_torch.power.comparison import POOLED

# With a quarter of the blocks a bias is 2 to 4 times as large, so the step to there is at least the bias. Added in
# squares with this factor, it keeps an interval's coverage above 93% at any ratio of the bias to the noise.
_BIAS = 1.5


@torch.no_grad()
def se_of_drops(layer: Any, net: Network, power: Power) -> PerUser:
    """The SE [drops, L, K] with p = τ, whose sum a downlink shares equally.

    Each drop has its own blocks, so an interval over drops covers their noise.
    """
    p = check_power("power", power, net)
    if isinstance(layer, DownlinkSE):
        return with_own_draws(layer)(net, p, p, layer._equal_shares(net, p))
    if isinstance(layer, SampledSE):
        return with_own_draws(layer)(net, p, p)
    size = how_many(16 * net.gains[0].numel(), p)
    parts = (slice(start, start + size) for start in range(0, len(p), size))
    return torch.cat([layer(net[part], p[part], p[part]) for part in parts])


def figures_of_drops(layer: Any, net: Network, power: PerUser) -> tuple[PerUser, dict[str, Interval]]:
    """The SE, and each metric's mean over the drops.

    The noise of the blocks pulls a minimum and a percentile down, and more drops do not average that out. So a sampled
    figure is also taken from a quarter as many blocks, and its interval is widened by how far that moves it.
    """
    figures = _figures(se := se_of_drops(layer, net, power), net, power)
    if len(se) < 2 or not draws_blocks(layer, net):
        return se, figures
    rough: Any = copy.copy(reseeded(layer, "bias"))
    rough.num_blocks = math.ceil(layer.num_blocks / 4)
    rough = without_warnings_of_bias(rough) if isinstance(rough, SimulatedSE) else rough
    moved = _figures(se_of_drops(rough, net, power), net, power)
    return se, {
        key: Interval(mean, math.hypot(width or 0, _BIAS * (moved[key].mean - mean)))
        for key, (mean, width) in figures.items()
    }


def _figures(se: PerUser, net: Network, power: PerUser) -> dict[str, Interval]:
    found = {key: mean_interval(values) for key, values in metrics(net, net.active, power, power, se).items()}
    return found | {POOLED: bootstrap_interval(pooled_percentiles(se, net.active), len(se))}
