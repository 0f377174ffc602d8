"""Power control in the cell-free downlink: python -m benchmarks.cell_free_downlink gains|cones|memory

"cones" sets distributed max-min against its global optimum, and needs `pip install cvxpy`.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mmimo_torch as mm
from benchmarks.tables import aligned
from benchmarks.timing import machine

POWER, LIMIT = 0.1, 0.2
OPTIONS: dict[str, Any] = {"direction": "downlink", "budget": mm.Budget(peak_watts=POWER, station_watts=LIMIT)}


def gains() -> None:
    net = mm.cell_free_network()
    rows = [["precoder", "objective", "equal", "the book's rule", "tuned rule", "optimised", "gain", "seconds"]]
    for precoder in ("lp-mmse", "p-mmse"):
        for objective in ("proportional-fair", "sum", "max-min"):
            start = time.perf_counter()
            result = mm.optimize_power(net, objective, combiner=precoder, **OPTIONS)
            spent = time.perf_counter() - start
            values = [float(one.objective) for one in result.baselines.values()]
            cells = [f"{value:.4g}" for value in (*values[:2], max(values), float(result.objective))]
            rows.append([precoder, objective, *cells, f"{result.objective / max(values) - 1:+.1%}", f"{spent:.1f}"])
    print(aligned(rows))


class Recorder(mm.Combiner):
    """LP-MMSE, which also keeps the moments of the blocks that the search optimises on."""

    distributed = True

    def __init__(self) -> None:
        super().__init__()
        self.sums: list[Any] = [0, 0, 0]
        self.count = 0

    def draw(self, net: mm.Network, num_blocks: int, **options: Any) -> Tensor:
        self.channel = mm.RayleighChannel()(net, num_blocks, **options)
        return self.channel

    def forward(self, estimate: mm.ChannelEstimate, payload_power: Tensor) -> Tensor:
        net, tau = estimate.network, payload_power.unsqueeze(-3) * estimate.serves
        covariance = estimate.outer_sum(tau) + estimate.error_sum(tau) + net.noise_power * torch.eye(net.num_antennas)
        g = torch.cholesky_solve(estimate.served_channels, torch.linalg.cholesky(covariance))
        station, user = net.serving.nonzero().T
        vectors, channel = g.mT[:, station, user], self.channel[:, station, 0] / net.noise_power**0.5
        response = (channel @ vectors.conj().unsqueeze(-1)).squeeze(-1)  # [blocks, links, users]
        parts = response, response.abs().square(), vectors.abs().square().sum(-1, keepdim=True)
        self.sums = [total + part.sum(0) for total, part in zip(self.sums, parts, strict=True)]
        self.count, self.ended = self.count + len(g), time.perf_counter()
        return g

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance [links, users] of hᴴw, where each link sends the whole limit."""
        mean, square, norm = (total.numpy() / self.count for total in self.sums)
        return mean * np.sqrt(LIMIT / norm), (square - abs(mean) ** 2) * LIMIT / norm


def cones() -> None:
    import cvxpy
    from scipy.sparse import csr_array

    net, recorder = mm.cell_free_network(), Recorder()
    recorded = mm.DownlinkSE(recorder, 2000, channel=recorder.draw)
    ours = mm.optimize_power(net, "max-min", train_on=recorded, score_on=mm.DownlinkSE("lp-mmse", 100), **OPTIONS)
    start = time.perf_counter()
    on_moments = start - recorder.ended  # All that follows the last block: baselines, search and scoring
    mm.optimize_power(net, "max-min", combiner="lp-mmse", **OPTIONS)  # With its sampling, baselines and scoring
    our_time, (mean, variance) = time.perf_counter() - start, recorder.moments()
    station, user = net.serving.nonzero().T.numpy()
    users = np.arange(net.users_per_cell)
    of_user = user == users[:, None]

    def least_sinr(x: np.ndarray) -> float:
        coherent = abs(of_user @ (x[:, None] * mean)) ** 2
        return float((coherent.diagonal() / (coherent.sum(0) - coherent.diagonal() + x**2 @ variance + 1)).min())

    # The least load at which every user has the SINR 1/root², in the amplitudes x of the links
    x, load, root = cvxpy.Variable(len(user), nonneg=True), cvxpy.Variable(), cvxpy.Parameter(nonneg=True)
    constraints = [cvxpy.norm(x[station == a]) <= load for a in np.unique(station)]
    for u in users:
        others = of_user[users != u] * mean[:, u]
        rest = [csr_array(others.real) @ x, csr_array(others.imag) @ x, cvxpy.multiply(np.sqrt(variance[:, u]), x), [1]]
        constraints.append(cvxpy.norm(cvxpy.hstack(rest)) <= root * ((of_user[u] * mean[:, u].real) @ x))
    program = cvxpy.Problem(cvxpy.Minimize(load), constraints)

    def se(sinr: float) -> float:
        return net.prelog * float(np.log2(1 + sinr))

    low = least_sinr(np.bincount(station)[station] ** -0.5)  # Equal shares
    high, steps, their_time = 16 * low, 0, 0.0
    while se(high) > 1.005 * se(low):
        root.value = (middle := (low * high) ** 0.5) ** -0.5
        program.solve(solver="CLARABEL")
        low, high = (middle, high) if program.status.startswith("optimal") and load.value <= 1 else (low, middle)
        steps, their_time = steps + 1, their_time + program.solver_stats.solve_time
    found = se(least_sinr((ours.payload_power[station, 0, user] / LIMIT).sqrt().numpy()))
    print(f"The optimum is from {se(low):.4f} to {se(high):.4f}: {steps} cone programs, {their_time:.1f} s of solving.")
    print(f"Ours is {found:.4f}, at most {1 - found / se(high):.2%} below it.")
    for name, spent in {"From the moments": on_moments, "With its 4000 blocks": our_time}.items():
        print(f"{name} it takes {spent:.1f} s, which is {their_time / spent:.1f}× as fast.")


def large(precoder: str) -> list[str]:
    start = time.perf_counter()
    mm.optimize_power(mm.cell_free_network(400, 160, side=2000.0), "max-min", combiner=precoder, **OPTIONS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [precoder, f"{time.perf_counter() - start:.0f}", f"{peak:.2f}"]


def memory() -> None:
    # A process for each, since the peak of memory is the process's.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print(aligned([["400 × 160, max-min", "seconds", "peak GB"], *pool.map(large, ("lp-mmse", "p-mmse"))]))


if __name__ == "__main__":
    print(machine())
    {"gains": gains, "cones": cones, "memory": memory}[sys.argv[1] if sys.argv[1:] else "gains"]()
