"""Whether max-min fits the noise of its blocks: python -m benchmarks.sampled_max_min

The rival is SINR balancing on 400 blocks, from the search's own pilot powers. Both are judged on 4,000 fresh blocks.
"""

import torch

import mmimo_torch as mm

PEAK = 0.1


def balanced(net: mm.Network, p: torch.Tensor, tau: torch.Tensor) -> torch.Tensor:
    layer = mm.MonteCarloSE(num_blocks=400, seed=11)
    for _ in range(40):
        tau = tau / (2 ** (layer(net, p, tau) / net.prelog) - 1) ** 0.8
        tau = PEAK * tau / tau.amax((-2, -1), keepdim=True)
    return tau


def shares(num_drops: int = 12) -> torch.Tensor:
    """The search's minimum over the rival's, for each drop."""
    net = mm.hex_network(4, 1, 16, num_drops, num_cells=3, spread_deg=10.0, gain_at_1m_db=-17, noise_power=4e-13)
    result = mm.optimize_power(net, "max-min", budget=mm.Budget(peak_watts=PEAK))
    p, tau, judge = result.pilot_power, result.payload_power, mm.MonteCarloSE(num_blocks=4000, seed=12)
    return judge(net, p, tau).amin((-2, -1)) / judge(net, p, balanced(net, p, tau)).amin((-2, -1))


if __name__ == "__main__":
    found = shares() - 1
    print(f"Over balancing: {found.mean():+.1%} on average, and from {found.min():+.1%} to {found.max():+.1%}.")
