"""The min-energy baselines against a bisection on the score: python -m benchmarks.fair_baselines [SPREAD ...]

The columns give the best tuned rule's energy over what the bisection needs.
"""

import sys
from itertools import product

import torch

import mmimo_torch as mm
from benchmarks.tables import aligned

TARGET = 1.0


def correlated(net: mm.Network, spread_deg: float) -> mm.Network:
    turns = torch.rand(net.gains.shape, dtype=net.dtype, generator=torch.Generator().manual_seed(1)) - 0.5
    return net.replace(correlation=mm.local_scattering(torch.pi * turns, net.num_antennas, spread_deg))


def least_energies(net: mm.Network, score: torch.nn.Module) -> torch.Tensor:
    """Of each fractional rule, the last being inversion, that meets the target on this SE with no margin; or inf.

    Each has the best of three ratios p/τ.
    """
    return torch.stack([_least_energies(net, score, ratio) for ratio in (1, 5, 25)]).amin(0)


def _least_energies(net: mm.Network, score: torch.nn.Module, ratio: float) -> torch.Tensor:
    limit = mm.channel_inversion(net)
    exponents = torch.tensor([0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1], dtype=net.dtype).reshape(-1, 1, 1)
    shape = limit**exponents * (limit ** (1 - exponents)).amax((-2, -1), keepdim=True)  # At 0 dB all are at the limit.

    def meets(level_db: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        power = (shape * 10 ** (level_db / 10)).minimum(limit)
        tau = power * net.coherence_symbols / (net.coherence_symbols + (ratio - 1) * net.num_pilots)
        return score(net, ratio * tau, tau).amin((-2, -1), keepdim=True) >= TARGET, power

    grid = torch.arange(-39.0, 1, 3, dtype=net.dtype)  # The limits can make the SE fall again, so start from a grid.
    feasible = torch.stack([meets(level)[0] for level in grid])
    low = (high := grid[feasible.byte().argmax(0)]) - 3
    for _ in range(7):
        met = meets(middle := (low + high) / 2)[0]
        low, high = torch.where(met, low, middle), torch.where(met, middle, high)
    met, power = meets(high)
    return torch.where(met.flatten(), net.coherence_symbols * power.mean((-2, -1)), torch.inf)


def main() -> None:
    rows = [["spread", "seed", "over inversion", "over any rule", "saving", "least SE on fresh blocks"]]
    for spread, seed in product(map(float, sys.argv[1:] or (2, 5, 10, 20)), range(3)):
        net, score = (
            correlated(mm.hex_network(2, 1, 16, seed=seed, num_cells=7), spread),
            mm.MonteCarloSE(num_blocks=200, seed=seed),
        )
        result, needed = (
            mm.optimize_power(net, "min-energy", target_se=TARGET, score_on=score),
            least_energies(net, score),
        )
        rules = [one for name, one in result.baselines.items() if name != "target tracking"]
        met = [one.objective for one in rules if one.metrics["target_share"] == 1]
        best = min(met, default=torch.inf)
        fresh = mm.MonteCarloSE(num_blocks=10_000, seed=99)(net, result.pilot_power, result.payload_power)
        figures = [f"{best / least:.3f}" if least.isfinite() else "unmet" for least in (needed[-1], needed.min())]
        figures.append(f"{1 - result.objective / best:.0%}" if met else "unmet")
        rows.append([f"{spread:g}°", str(seed), *figures, f"{fresh.min():.3f}"])
    print(aligned(rows))


if __name__ == "__main__":
    main()
