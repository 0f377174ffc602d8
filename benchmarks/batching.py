"""The sampling layers against our public layers chained by hand: python -m benchmarks.batching"""

from collections.abc import Callable
from functools import partial

import torch

import mmimo_torch as mm
from benchmarks.counting import counted
from benchmarks.tables import aligned
from benchmarks.timing import chosen_device, machine, seconds

BLOCKS = 16
LAYERS = ("EmpiricalSE", "MonteCarloSE", "DownlinkSE")
NETWORKS: dict[str, Callable[[], mm.Network]] = {
    "hex_network(2, 1, 16, 32, num_cells=7)": partial(mm.hex_network, 2, 1, 16, 32, num_cells=7, dtype=torch.float32),
    "square_network(2, 1, 8, 16)": partial(mm.square_network, 2, 1, 8, 16, dtype=torch.float32),
}


def by_hand(name: str, net: mm.Network, p: torch.Tensor) -> torch.Tensor:
    channel = mm.RayleighChannel()(net, BLOCKS, seed=0)
    estimate = mm.MMSEEstimator()(mm.PilotSignal()(channel, net, p, seed=0), net, p)
    g = mm.MultiCellMMSE()(estimate, p)
    if name == "MonteCarloSE":
        return net.prelog * torch.log2(1 + mm.sinr(g, estimate, p)).mean(0)
    return (mm.empirical_se if name == "EmpiricalSE" else mm.downlink_se)(g, channel, net, p)


def by_layer(name: str, net: mm.Network, p: torch.Tensor) -> torch.Tensor:
    return getattr(mm, name)(num_blocks=BLOCKS)(net, *[p] * (3 if name == "DownlinkSE" else 2))


def with_gradient(se: Callable[..., torch.Tensor], name: str, net: mm.Network) -> Callable[[], None]:
    p = mm.channel_inversion(net) if net.correlation is None else 0.1 * net.active.to(net.dtype)
    return lambda: se(name, net, p.clone().requires_grad_()).sum().backward()


def main() -> None:
    chosen_device(__doc__)
    torch.set_num_threads(1)
    rows = [["network", "layer", "operations", "by hand", "ms", "time over by hand"]]
    for title, network in NETWORKS.items():
        for name in LAYERS:
            works = [with_gradient(se, name, network()) for se in (by_layer, by_hand)]
            ours, theirs = seconds(*works)
            counts = (f"{counted(work).operations:,}" for work in works)
            rows.append([title, name, *counts, f"{1e3 * ours:.0f}", f"{ours / theirs:.2f}×"])
    print(f"{machine()}\n{aligned(rows)}")


if __name__ == "__main__":
    main()
