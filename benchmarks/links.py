"""The link level in the downlink and without cells: python -m benchmarks.links figure|cell-free"""

import sys

import matplotlib.pyplot as plt
import torch

import mmimo_torch as mm
from benchmarks.figures import COLOURS, IMAGES
from benchmarks.tables import aligned


def figure() -> None:
    net = mm.hex_network(4, 3, 32, 8, num_cells=21, dtype=torch.float32)
    levels, (drawing, panel) = range(-15, 16, 5), plt.subplots(figsize=(6, 3.8), layout="constrained")
    for name, colour in zip(("mf", "rzf", "m-mmse"), COLOURS[1:], strict=True):
        for knows, line in (("gain", "o-"), ("mean", "s--")):
            link, rates = mm.DownlinkSimulator(name, 4, user_knows=knows), []
            for level in levels:
                p = mm.channel_inversion(net, level)
                rates.append(link.evaluate(net, p, p, p.mean((1, 2), keepdim=True).expand_as(p), 4).ber)
            means, widths = zip(*rates, strict=True)
            label = f"{name.upper()}, users know the {knows}"
            panel.errorbar(levels, means, widths, fmt=line, ms=4, capsize=2, color=colour, label=label)
    panel.set(xlabel="Power: the SNR that it gives in the uplink (dB)", ylabel="BER of 16-QAM", yscale="log")
    panel.grid(alpha=0.3)
    panel.legend(fontsize=9)
    drawing.savefig(IMAGES / "downlink_ber.png", dpi=130)


def cell_free() -> None:
    """16-QAM at 0.1 W. In both networks four users share each pilot."""
    receivers = {
        "LP-MMSE, equal weights": mm.LinkSimulator("lp-mmse", lsfd="none"),
        "LP-MMSE, optimal weights": mm.LinkSimulator("lp-mmse"),
        "centralised M-MMSE": mm.LinkSimulator("m-mmse"),
        "`DataAidedReceiver`": mm.LinkSimulator(mm.DataAidedReceiver()),
    }
    nets = {
        "25 × 20, B = 5": mm.cell_free_network(25, 20, 4, 5, 16, side=500.0, dtype=torch.float32),
        "100 × 40, B = 10": mm.cell_free_network(num_drops=8, dtype=torch.float32),
    }
    rows = [
        [name, *(f"{link.evaluate(net, 0.1, 0.1, 2).ber:.2%}" for net in nets.values())]
        for name, link in receivers.items()
    ]
    print(aligned([["BER", *nets], *rows]))


if __name__ == "__main__":
    {"figure": figure, "cell-free": cell_free}[sys.argv[1]]()
