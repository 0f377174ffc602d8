"""One SE method by name, for sweeps over many drops."""

from typing import Any

import torch

from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.efficiency.deterministic import DeterministicSE
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.efficiency.sampling_layer import Rate, with_own_draws
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import has_iid_cells

METHODS = ("auto", "exact", "deterministic", "monte-carlo")


def unchecked(layer: ExactSE | DeterministicSE) -> Rate:
    """The layer without the checks of its input, which wait on the device. Empty slots must have no power."""
    return layer._se


def default_blocks(net: Network) -> int:
    """Enough for a figure to report. A block costs far more where it needs matrices."""
    return 2000 if has_iid_cells(net) else 200


@torch.no_grad()
def se_of_drops(
    net: Network, power: Power, combiner: Any, method: str, num_blocks: int, seed: int, **options: Any
) -> PerUser:
    """The SE [drops, L, K] with p = τ. Each drop has its own blocks, so an interval over drops covers their noise.

    The options are the layer's own.
    """
    powers = check_power("power", power, net)
    if method == "downlink":
        downlink = DownlinkSE(combiner, num_blocks, derive_seed(seed, "sweep"), **options)
        return with_own_draws(downlink)(net, powers, powers, downlink._equal_shares(net, powers))
    if method == "empirical":
        simulated = EmpiricalSE(combiner, num_blocks=num_blocks, seed=derive_seed(seed, "sweep"), **options)
        return with_own_draws(simulated)(net, powers, powers)
    if method == "monte-carlo":
        return with_own_draws(MonteCarloSE(combiner, num_blocks, derive_seed(seed, "sweep"), **options))(
            net, powers, powers
        )
    layer, size = (
        (ExactSE if method == "exact" else DeterministicSE)(combiner),
        how_many(16 * net.gains[0].numel(), powers),
    )
    parts = (slice(start, start + size) for start in range(0, len(powers), size))
    return torch.cat([layer(net[part], powers[part], powers[part]) for part in parts])
