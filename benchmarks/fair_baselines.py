"""The min-energy baselines against a bisection on the score: python -m benchmarks.fair_baselines"""

import torch

import mmimo_torch as mm
from benchmarks.tables import aligned

TARGET = 1.0


def correlated(net: mm.Network, spread_deg: float) -> mm.Network:
    turns = torch.rand(net.gains.shape, dtype=net.dtype, generator=torch.Generator().manual_seed(1)) - 0.5
    return net.replace(correlation=mm.local_scattering(torch.pi * turns, net.num_antennas, spread_deg))


def least_energy(net: mm.Network, score: torch.nn.Module) -> float:
    """Of any fractional rule that meets the target on this SE with no margin, within the default budget."""
    limit = mm.channel_inversion(net)
    exponents = torch.tensor([0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1], dtype=net.dtype).reshape(-1, 1, 1)
    shape = limit**exponents * (limit ** (1 - exponents)).amax((-2, -1), keepdim=True)  # At 0 dB all are at the limit.

    def meets(level_db: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        power = (shape * 10 ** (level_db / 10)).minimum(limit)
        return score(net, power, power).amin((-2, -1), keepdim=True) >= TARGET, power

    low, high = torch.full_like(exponents, -45.0), torch.zeros_like(exponents)
    for _ in range(12):
        met = meets(middle := (low + high) / 2)[0]
        low, high = torch.where(met, low, middle), torch.where(met, middle, high)
    met, power = meets(high)
    return float(net.coherence_symbols * power.mean((-2, -1))[met.flatten()].min()) if met.any() else float("nan")


def main() -> None:
    rows = [["spread", "feasible", "best baseline over bisection", "worst", "saving", "least SE on fresh blocks"]]
    for spread in (2.0, 5.0, 10.0, 20.0):
        ratios, savings, least = [], [], []
        for seed in range(10):
            net = correlated(mm.hex_network(2, 1, 16, seed=seed, num_cells=7), spread)
            score = mm.MonteCarloSE(num_blocks=200, seed=seed)
            result = mm.optimize_power(net, "min-energy", target_se=TARGET, score_on=score)
            met = [one.objective for one in result.baselines.values() if one.metrics["target_share"] == 1]
            if met and result.target_share == 1:
                ratios.append(min(met) / least_energy(net, score))
                savings.append(1 - result.objective / min(met))
                least.append(
                    mm.MonteCarloSE(num_blocks=20_000, seed=99)(net, result.pilot_power, result.payload_power).min()
                )
        found = torch.tensor([ratios, savings, least])
        figures = f"{found[0].mean():.3f}", f"{found[0].max():.3f}", f"{found[1].mean():.0%}", f"{found[2].min():.3f}"
        rows.append([f"{spread:g}°", f"{len(ratios)} of 10", *figures])
    print(aligned(rows))


if __name__ == "__main__":
    main()
