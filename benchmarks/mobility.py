"""A line of sight and moving users: python -m benchmarks.mobility costs|gain|figures"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch.profiler import ProfilerActivity, profile

import mmimo_torch as mm
from benchmarks.figures import COLOURS, IMAGES
from benchmarks.tables import aligned
from benchmarks.timing import machine, seconds

PER_KMH = 2e9 / 3e8 / 3.6 * 10e-6  # The Doppler of 1 km/h, at 2 GHz and with symbols of 10 µs


def receiver_drops(count: int) -> mm.Network:
    return mm.hex_network(10, 3, 64, count, num_cells=21, dtype=torch.float32)


def peak_mb(work: partial) -> float:
    """Of the tensors that it holds at once."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as seen:
        work()
    events = sorted(seen.events(), key=lambda event: event.time_range.start)
    return float(torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max()) / 1e6


@torch.no_grad()
def costs() -> None:
    textbook, paper, small = mm.square_network(dtype=torch.float32), mm.hex_network(num_drops=8), receiver_drops(2)
    sight = mm.line_of_sight(textbook.angles, textbook.num_antennas, 3.0)
    sampled, link = mm.MonteCarloSE(num_blocks=100), partial(mm.LinkSimulator(), seed=0)
    works = {
        "a line of sight: `MonteCarloSE`, the textbook's drop": (sampled, textbook, {"line_of_sight": sight}),
        "ν = 5e-4: `ExactSE`, 8 drops of the paper": (mm.ExactSE(), paper, {"doppler": 5e-4}),
        "ν = 1e-3: `ExactSE`": (mm.ExactSE(), paper, {"doppler": 1e-3}),
        "ν = 5e-4: `LinkSimulator`, 2 drops of 21 cells": (link, small, {"doppler": 5e-4}),
        "ν = 1e-3: `LinkSimulator`": (link, small, {"doppler": 1e-3}),
    }
    rows = [["", "ms without", "ms with", "ratio"]]
    for name, (layer, net, more) in works.items():
        p = mm.channel_inversion(net)
        without, given = seconds(*(partial(layer, one, p, p) for one in (net, net.replace(**more))), rounds=9)
        rows.append([name, f"{1e3 * without:.0f}", f"{1e3 * given:.0f}", f"{given / without:.2f}×"])
    print(aligned(rows))
    rows = [["S", "ν", "`ExactSE`, MB", "at rest", "`LinkSimulator`, MB", "at rest"]]
    for length, nu in ((300, 5e-4), (1200, 5e-4), (4800, 3e-5), (4800, 5e-4)):
        nets = [small.replace(coherence_symbols=length, doppler=doppler) for doppler in (nu, None)]
        p = mm.channel_inversion(small)
        rows.append(
            [
                str(length),
                f"{nu:g}",
                *(f"{peak_mb(partial(f, net, p, p)):.0f}" for f in (mm.ExactSE(), link) for net in nets),
            ]
        )
    print(aligned(rows))


def gain() -> None:
    still = mm.hex_network(num_drops=8, num_cells=28)
    speeds = torch.tensor([3.0, 30, 60], dtype=still.dtype)
    drawn = torch.randint(3, still.active.shape, generator=torch.Generator().manual_seed(0))
    moving = still.replace(doppler=PER_KMH * speeds[drawn])
    rows = [
        [
            "objective",
            "optimised as if at rest",
            "classical, with the Doppler",
            "the search",
            "over the first",
            "over classical",
        ]
    ]
    for objective in ("proportional-fair", "sum", "max-min"):
        unaware = mm.optimize_power(still, objective)
        result = mm.optimize_power(
            moving, objective, baselines={"unaware": (unaware.pilot_power, unaware.payload_power)}
        )
        rivals = "unaware", "SINR balancing" if objective == "max-min" else "weighted MMSE"
        means = (f"{one.objective.mean():.3f}" for one in (*map(result.baselines.get, rivals), result))
        rows.append([objective, *means, *(f"{result.gain_over(name):+.1%}" for name in rivals)])
    print(aligned(rows))


@torch.no_grad()
def figures() -> None:
    net, lengths = mm.hex_network(num_drops=8, num_cells=28), [60, 80, 100, 150, 200, 250, 300, 400, 500, 650, 800]
    p, (figure, panel) = mm.channel_inversion(net), plt.subplots(figsize=(6, 3.8), layout="constrained")
    for speed, colour in zip((3, 27, 54), COLOURS[1:], strict=True):
        nets = (net.replace(coherence_symbols=length, doppler=speed * PER_KMH) for length in lengths)
        sums = [float(mm.ExactSE()(one, p, p).sum(-1).mean()) for one in nets]
        panel.plot(lengths, sums, "o-", ms=4, color=colour, label=f"{speed} km/h")
    panel.set(xlabel="Symbols in a coherence block, S", ylabel="Sum SE per cell (bit/s/Hz)", ylim=(0, None))
    finish(figure, panel, "se_against_block_length.png")

    net, speeds = receiver_drops(6), [0, 14, 27, 40, 54, 68, 81]
    p, (figure, panel) = mm.channel_inversion(net), plt.subplots(figsize=(6, 3.8), layout="constrained")
    for name, receiver, colour in (
        ("M-MMSE", None, COLOURS[0]),
        ("DataAidedReceiver, without tracking", untracked, COLOURS[1]),
        ("DataAidedReceiver", mm.DataAidedReceiver(), COLOURS[3]),
    ):
        link = mm.LinkSimulator(receiver)
        rates = [link.evaluate(net.replace(doppler=v * PER_KMH), p, p, 1, stations=[0, 7, 14]).ber for v in speeds]
        means, widths = (100 * torch.tensor(part) for part in zip(*rates, strict=True))
        print(name, *(f"{rate:.2%}" for rate in rates), sep=" | ")
        panel.errorbar(speeds, means, widths, fmt="o-", ms=4, capsize=2, color=colour, label=name)
    panel.set(xlabel="Speed (km/h)", ylabel="BER of 16-QAM (%)", ylim=(0, None))
    finish(figure, panel, "ber_against_speed.png")


def untracked(
    signal: torch.Tensor, estimate: mm.ChannelEstimate, tau: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The same receiver, which takes the channels as constant at their prediction for the middle of the block."""
    return mm.DataAidedReceiver()(signal, estimate.predicted((signal.shape[-1] + 1) / 2), tau)


def finish(figure: plt.Figure, panel: plt.Axes, name: str) -> None:
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(IMAGES / name, dpi=130)


if __name__ == "__main__":
    print(machine())
    {"costs": costs, "gain": gain, "figures": figures}[sys.argv[1] if sys.argv[1:] else "costs"]()
