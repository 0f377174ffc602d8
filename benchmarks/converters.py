"""The SE against the converters' bits, and powers for one bit: python -m benchmarks.converters"""

import matplotlib.pyplot as plt
import torch

import mmimo_torch as mm
from benchmarks.figures import COLOURS, IMAGES
from benchmarks.tables import aligned

NAMES, BITS = ["m-mmse", "s-mmse", "mf"], [1, 2, 3, 4, 5, 6]


def figure(net: mm.Network) -> None:
    p = mm.channel_inversion(net)
    ideal, *coarse = (
        mm.EmpiricalSE(NAMES, front_end=part)(net, p, p).sum(-1).mean((1, 2))
        for part in (None, *map(mm.Quantizer, BITS))
    )
    drawing, panel = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for name, curve, limit, colour in zip(NAMES, torch.stack(coarse).T, ideal, COLOURS[::-1], strict=False):
        panel.plot(BITS, curve, "o-", color=colour, label=name.upper())
        panel.axhline(limit, color=colour, linestyle=":")
    panel.set(xlabel="Bits of the converters (dotted: ideal)", ylabel="Sum SE per cell (bit/s/Hz)", ylim=(0, None))
    panel.legend(loc="lower right")
    panel.grid(alpha=0.3)
    drawing.savefig(IMAGES / "converter_bits.png", dpi=130)


def one_bit(net: mm.Network) -> None:
    part = mm.Quantizer(1)
    blind = mm.optimize_power(net)
    aware = mm.optimize_power(net, train_on=mm.EmpiricalSE(front_end=part, num_blocks=100))
    allocations = {"hardware in the loop": aware, "optimised for ideal hardware": blind} | aware.baselines
    fresh = mm.EmpiricalSE(front_end=part, num_blocks=1000, seed=99)
    means = {
        name: fresh(net, one.pilot_power, one.payload_power).log().mean((1, 2)).exp()
        for name, one in allocations.items()
    }
    rows = [["powers", "geometric mean", "gain of the first, in the worst and the best drop"]]
    for name, mean in means.items():
        gain = means["hardware in the loop"] / mean - 1
        rows.append([name, f"{mean.mean():.3f}", f"{gain.min():+.1%} to {gain.max():+.1%}"])
    print(aligned(rows), flush=True)


if __name__ == "__main__":
    figure(mm.hex_network(6, 3, 32, 2, num_cells=21, dtype=torch.float32))
    one_bit(mm.hex_network(4, 1, 32, 3, num_cells=7, dtype=torch.float32))
