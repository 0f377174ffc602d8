"""The error of each approximation against the exact SE: python -m benchmarks.accuracy"""

import mmimo_torch as mm
from benchmarks.tables import aligned

CASES = [(4, 200), (4, 50), (4, 10), (1, 10)]
LAYERS = {
    "M-MMSE, Theorem 3": mm.DeterministicSE(),
    "M-MMSE, short form": mm.DeterministicSE(short_form=True),
    "M-MMSE, 1000 blocks": mm.MonteCarloSE(),
    **{f"{name.upper()}, deterministic": mm.DeterministicSE(name) for name in ("s-mmse", "m-zf", "mf")},
}


def errors(layer: mm.DeterministicSE | mm.MonteCarloSE, reuse: int, antennas: int) -> str:
    net = mm.hex_network(10, reuse, antennas)
    if layer.combiner == "m-zf" and antennas <= net.num_pilots:
        return ""
    power = mm.channel_inversion(net)
    judge = mm.MonteCarloSE("s-mmse", 50_000) if layer.combiner == "s-mmse" else mm.ExactSE(str(layer.combiner))
    se, truth = layer(net, power, power), judge(net, power, power)
    return f"{se.sum() / truth.sum() - 1:+.2%} ({(se / truth - 1).abs().max():.1%})"


def correlated_errors(net: mm.Network, power: float) -> list[str]:
    truth = mm.MonteCarloSE(num_blocks=200)(net, power, power)
    found = [mm.ExactSE()(net.replace(correlation=None), power, power)]
    found += [mm.DeterministicSE(beamspace=beams)(net, power, power) for beams in (False, True)]
    return [f"{se.sum() / truth.sum() - 1:+.1%} ({(se / truth - 1).square().mean().sqrt():.1%})" for se in found]


if __name__ == "__main__":
    header = ["sum SE (worst user)", *(f"β = {reuse}, M = {antennas}" for reuse, antennas in CASES)]
    print(aligned([header, *([name, *(errors(layer, *case) for case in CASES)] for name, layer in LAYERS.items())]))
    rows = [["network", "the gains under i.i.d. fading", "whole matrices", "beamspace"]]
    rows += [
        [f"textbook, M = {size}", *correlated_errors(mm.square_network(num_antennas=size), 0.1)] for size in (100, 32)
    ]
    rows.append(["38.901 UMa, 4 × 8 × 2 panel", *correlated_errors(mm.tr38901_network()[0], 0.2)])
    print(f"\n{aligned(rows)}")
