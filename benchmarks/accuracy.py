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


if __name__ == "__main__":
    header = ["sum SE (worst user)", *(f"β = {reuse}, M = {antennas}" for reuse, antennas in CASES)]
    print(aligned([header, *([name, *(errors(layer, *case) for case in CASES)] for name, layer in LAYERS.items())]))
