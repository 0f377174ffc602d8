"""Power control in the cell-free downlink: python -m benchmarks.cell_free_downlink gains|cones|pilots|memory

"cones" sets distributed max-min against its global optimum, and needs `pip install cvxpy`.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import mmimo_torch as mm
from benchmarks.classical import timed_search
from benchmarks.tables import aligned
from benchmarks.timing import machine

POWER, LIMIT = 0.1, 0.2
OPTIONS: dict[str, Any] = {"direction": "downlink", "budget": mm.Budget(peak_watts=POWER, station_watts=LIMIT)}


def gains() -> None:
    net = mm.cell_free_network()
    rows = [["precoder", "objective", "equal", "the book's rule", "tuned rule", "classical", "search"]]
    rows[0] += ["over the rule", "over classical", "classical, s", "search, s"]
    for precoder in ("lp-mmse", "p-mmse"):
        for objective in ("proportional-fair", "sum", "max-min"):
            result, *times = timed_search(net, objective, combiner=precoder, **OPTIONS)
            values = [f"{float(one.objective):.4g}" for one in (*result.baselines.values(), result)]
            over = [f"{result.gain_over(name):+.1%}" for name in list(result.baselines)[-2:]]
            rows.append([precoder, objective, *values, *over, *(f"{spent:.2f}" for spent in times)])
    print(aligned(rows))


def cones() -> None:
    """On the closed form of MF, so that both solve the very same problem."""
    layer = mm.DownlinkSE("mf", distributed=True)
    for net in (mm.cell_free_network(25, 10, 4, 5, side=500.0), mm.cell_free_network()):
        result, spent, _ = timed_search(net, "max-min", combiner="mf", distributed=True, **OPTIONS)
        ours = float(result.baselines["SINR balancing"].objective)
        low, high, theirs = cone_programs(net, layer.moments(net, POWER, POWER))
        print(f"{net.num_stations} × {net.users_per_cell}: CVXPY has {low:.4f} to {high:.4f}, in {theirs:.1f} s.")
        print(f"SINR balancing has {ours:.4f}, at most {1 - ours / high:.2%} below it, in {spent:.2f} s.")


def cone_programs(net: mm.Network, moments: mm.Moments) -> tuple[float, float, float]:
    """Bounds on the largest minimum SE, by bisection, and the solver's seconds."""
    import cvxpy
    from scipy.sparse import csr_array

    station, user = net.serving.nonzero().T.numpy()
    mean, variance = moments.mean.numpy()[station, user] * LIMIT**0.5, moments.variance.numpy()[station, user] * LIMIT
    users = np.arange(net.users_per_cell)
    of_user = user == users[:, None]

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

    low, high, spent = 0.5, 64.0, 0.0
    while se(high) > 1.001 * se(low):
        root.value = (middle := (low * high) ** 0.5) ** -0.5
        program.solve(solver="CLARABEL")
        low, high = (middle, high) if program.status.startswith("optimal") and load.value <= 1 else (low, middle)
        spent += program.solver_stats.solve_time
    return se(low), se(high), spent


def pilots() -> None:
    """With the powers optimised on every row, on 8 drops of the book's example with B = 5."""
    net, rows = (
        mm.cell_free_network(num_pilots=5, num_drops=8),
        [["direction", "the book's", "greedy", "searched", "gain", "seconds"]],
    )
    for name, options in {"downlink": OPTIONS, "uplink": {"budget": mm.Budget(peak_watts=POWER)}}.items():
        start = time.perf_counter()
        result = mm.optimize_power(net, combiner="lp-mmse", pilot_allocation="optimize", **options)
        others = [result.baselines[f"{rule} pilots, optimised powers"] for rule in ("fixed", "greedy")]
        gain, spent = result.gain_over("fixed pilots, optimised powers"), time.perf_counter() - start
        rows.append(
            [name, *(f"{one.objective.mean():.3f}" for one in (*others, result)), f"{gain:+.1%}", f"{spent:.0f}"]
        )
    print(aligned(rows))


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
    {"gains": gains, "cones": cones, "pilots": pilots, "memory": memory}[sys.argv[1] if sys.argv[1:] else "gains"]()
