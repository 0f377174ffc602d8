"""Rivals of the search beyond the rows of its table: python -m benchmarks.rivals powers|pilots

Each figure is the rival's geometric mean of the exact SE, as a share of the search's. The networks are those of the
manual, with K = 10 and M = 100, within the energy of channel inversion.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import mmimo_torch as mm
from benchmarks.tables import aligned

NETWORKS = {"28 cells, β = 4": (28, 4), "21 cells, β = 1": (21, 1)}
DROPS, MOVES = 2, 60_000


def fairness(net: mm.Network, energy: Tensor, share: Tensor) -> Tensor:
    """Σ ln SE, from the logarithms of the share of its limit that each user spends, and of the pilot's part of that."""
    spent, pilot = net.coherence_symbols * mm.channel_inversion(net) * energy.exp(), 0.98 * share.clamp_max(0).exp()
    payload = net.coherence_symbols - net.num_pilots
    return mm.ExactSE()(net, spent * pilot / net.num_pilots, spent * (1 - pilot) / payload).log().sum()


def maximum(function: Callable[[Tensor], Tensor], start: Tensor, free: int = 0) -> float:
    """By SciPy's L-BFGS-B, over values up to 0. The last `free` have no bound."""

    def negative(values: np.ndarray) -> tuple[float, np.ndarray]:
        (value := -function(point := torch.tensor(values, requires_grad=True))).backward()
        return value.item(), point.grad.numpy()

    bounds = [(-30, 0)] * (len(start) - free) + [(None, None)] * free
    options = {"maxiter": 200, "ftol": 1e-12}
    return -scipy.optimize.minimize(negative, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun


def powers(net: mm.Network) -> dict[str, float]:
    best, shape, count = mm.optimize_power(net), net.active.shape, net.active.numel()
    gain = net.serving_gains.log() - net.serving_gains.log().mean()
    starts = -3 * torch.rand(3, 2 * count, dtype=net.dtype, generator=torch.Generator().manual_seed(0))
    found = {
        "a pilot share that is a power of the gain": maximum(
            lambda x: fairness(net, x[:-2].reshape(shape), x[-2] + x[-1] * gain),
            torch.tensor([-1.0] * count + [-1.5, 0], dtype=net.dtype),
            free=2,
        ),
        "every power, from three random starts": max(
            maximum(lambda x: fairness(net, *x.reshape(2, *shape)), start) for start in starts
        ),
    }
    shares = {name: np.exp(total / count) / float(best.objective) for name, total in found.items()}
    return {"weighted MMSE": float(best.baselines["weighted MMSE"].objective / best.objective)} | shares


def annealed(net: mm.Network, p: Tensor, tau: Tensor, temperature: float, random: np.random.Generator) -> mm.Network:
    """Simulated annealing of the pilots at these powers, by moves and swaps, on the short form of the equivalent."""
    d, p, tau = (net.gains.flatten(1) / net.noise_power).numpy(), p.flatten().numpy(), tau.flatten().numpy()
    users, pilots = np.arange(len(p)), net.pilots.flatten().numpy()
    cell, heard = users // net.users_per_cell, 1 + d @ tau
    terms = np.stack([net.num_pilots * p * d, net.num_pilots * p * tau * d**2])  # Their sums give each pilot's w.

    def judged(sums: np.ndarray, pilots: np.ndarray, t: np.ndarray) -> tuple[float, np.ndarray]:
        w = sums[1].clip(0) / (1 + sums[0])
        noise = heard - w.sum(1)
        a = w / noise[:, None]
        for _ in range(2):  # Newton's steps on M = t + Σ a·t/(1 + a·t), from the last root
            f = 1 / (1 + a * t[:, None])
            t = (t - (t + (1 - f).sum(1) - net.num_antennas) / (1 + (a * f**2).sum(1))).clip(1e-3)
        s = terms[1, cell, users] / (1 + sums[0, cell, pilots]) / noise[cell]
        return np.log(np.log1p(s * t[cell] / (1 + (a[cell, pilots] - s) * t[cell]))).sum(), t

    sums = terms @ np.eye(net.num_pilots)[pilots]
    value, t = judged(sums, pilots, judged(sums, pilots, np.full(len(d), 0.7 * net.num_antennas))[1])
    for step in range(MOVES):
        u, v = random.integers(len(users), size=2)
        moves = [(u, pilots[v]), (v, pilots[u])] if random.random() < 0.6 else [(u, random.integers(net.num_pilots))]
        other_sums, others = sums.copy(), pilots.copy()
        for user, pilot in moves:
            other_sums[..., others[user]] -= terms[..., user]
            other_sums[..., pilot] += terms[..., user]
            others[user] = pilot
        found, root = judged(other_sums, others, t)
        if found - value > temperature * (1 - step / MOVES) ** 2 * np.log(random.random()):
            sums, pilots, value, t = other_sums, others, found, root
    return net.replace(pilots=torch.tensor(pilots).reshape(net.pilots.shape))


def pilots(net: mm.Network) -> dict[str, float]:
    start = time.perf_counter()
    best, middle = mm.optimize_power(net, pilot_allocation="optimize"), time.perf_counter()
    rival, random = mm.optimize_power(net), np.random.default_rng(0)
    for temperature in (0.1, 0.03, 0.01, 0.003):
        rival = mm.optimize_power(annealed(rival.network, rival.pilot_power, rival.payload_power, temperature, random))
    return {
        "annealing, with optimised powers": float(rival.objective / best.objective),
        "its time over the search's": (time.perf_counter() - middle) / (middle - start),
    }


def main(name: str) -> None:
    rivals, rows = {"powers": powers, "pilots": pilots}[name], []
    for label, (cells, reuse) in NETWORKS.items():
        found = [rivals(net) for net in mm.hex_network(10, reuse, 100, DROPS, num_cells=cells)]
        rows += [[f"{label}: {rival}", *(f"{one[rival]:.4f}" for one in found)] for rival in found[0]]
    print(aligned([["", *(f"drop {n}" for n in range(DROPS))], *rows]))


if __name__ == "__main__":
    main(*sys.argv[1:])
