"""Trained policies on networks of other sizes: python -m benchmarks.policy_transfer POLICY.pt ... [NETWORK.npz ...]"""

import sys

import scipy.stats
import torch

import mmimo_torch as mm
from benchmarks.tables import aligned

CHANGES = {
    "K = 5": {"users_per_cell": 5},
    "K = 20": {"users_per_cell": 20},
    "L = 7": {"num_cells": 7},
    "L = 37": {"num_cells": 37},
    "β = 1": {"pilot_reuse": 1},
}


@torch.no_grad()
def shares(policy: mm.PowerPolicy, net: mm.Network) -> str:
    best = mm.optimize_power(
        net, policy.objective, combiner=policy.combiner, budget=policy.budget, control=policy.control
    )
    exact = policy.combiner not in ("s-mmse", "rzf")
    se = (mm.ExactSE if exact else mm.MonteCarloSE)(policy.combiner)(net, *policy(net))
    if policy.objective == "sum":
        value = se.sum(-1).mean(-1)
    else:
        value = (torch.where(net.active, se, 1).log().sum((-2, -1)) / net.active.sum((-2, -1))).exp()
    ours = (value / best.objective).flatten()
    width = f" ± {scipy.stats.t.ppf(0.975, len(ours) - 1) * scipy.stats.sem(ours):.2%}" if len(ours) > 1 else ""
    return (
        f"{ours.mean():.2%}{width} ({max((b.objective / best.objective).mean() for b in best.baselines.values()):.1%})"
    )


def main(paths: list[str]) -> None:
    policies = [mm.PowerPolicy.load(path) for path in paths if path.endswith(".pt")]
    nets = {name: mm.hex_network(num_drops=16, seed=1, **change) for name, change in CHANGES.items()}
    nets |= {path: mm.load_network(path) for path in paths if not path.endswith(".pt")}
    rows = [["share of the optimum", *(f"{policy.objective} (best baseline)" for policy in policies)]]
    for name, net in nets.items():
        rows.append([name])
        for policy in policies:
            rows[-1].append(shares(policy, net))
    print(aligned(rows))


if __name__ == "__main__":
    main(sys.argv[1:])
