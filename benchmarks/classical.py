"""The search against each objective's classical algorithm, and what that row costs: python -m benchmarks.classical"""

import cProfile
import math
import pstats
import warnings

import mmimo_torch as mm
from benchmarks.tables import aligned

ALGORITHMS = {"max-min": "SINR balancing", "sum": "weighted MMSE", "min-energy": "target tracking"}
SETTINGS = {
    "28 cells, β = 4": (lambda: mm.hex_network(10, 4, 100, 4, num_cells=28), {}, 2.0),
    "21 cells, β = 1": (lambda: mm.hex_network(10, 1, 100, 4, num_cells=21), {}, 0.2),
    "16 correlated cells": (lambda: mm.square_network(4, 2, 32), {"budget": mm.Budget(peak_watts=0.1)}, 1.0),
    "cell-free, 25 × 10": (
        lambda: mm.cell_free_network(25, 10, 4, 5, side=500.0),
        {"budget": mm.Budget(peak_watts=0.1)},
        3.0,
    ),
}


def main() -> None:
    warnings.simplefilter("always")
    rows = [
        ["network", "objective", "tuned rule", "classical", "search", "over the rule", "over classical", "added time"]
    ]
    for name, (draw, options, target) in SETTINGS.items():
        for objective, algorithm in ALGORITHMS.items():
            targets = {"target_se": target} if objective == "min-energy" else {}
            with cProfile.Profile() as profile:
                result = mm.optimize_power(draw(), objective, **options, **targets)
            spent = {key[2]: value[3] for key, value in pstats.Stats(profile).stats.items()}
            added = spent["_score_classical"] / (spent["optimize_power"] - spent["_score_classical"])
            over = {label: abs(result.gain_over(label).mean) for label in result.baselines if label != algorithm}
            rule = min((label for label in over if not math.isnan(over[label])), key=over.get)
            means = [f"{one.objective.mean():.4g}" for one in (*map(result.baselines.get, (rule, algorithm)), result)]
            gains = [f"{result.gain_over(label):+.1%}" for label in (rule, algorithm)]
            rows.append([name, objective, *means, *gains, f"{added:.0%}"])
    print(aligned(rows))


if __name__ == "__main__":
    main()
