"""Trained policies on networks of other sizes: python -m benchmarks.policy_transfer POLICY.pt ... [NETWORK.npz ...]"""

import sys

import mmimo_torch as mm
from mmimo_torch._intervals import mean_interval
from mmimo_torch.commands.train_policy import compare
from mmimo_torch.reports.tables import aligned

CHANGES = {
    "K = 5": {"users_per_cell": 5},
    "K = 20": {"users_per_cell": 20},
    "L = 7": {"num_cells": 7},
    "L = 37": {"num_cells": 37},
    "β = 1": {"pilot_reuse": 1},
}


def main(paths: list[str]) -> None:
    policies = [mm.PowerPolicy.load(path) for path in paths if path.endswith(".pt")]
    nets = {name: mm.hex_network(num_drops=16, seed=1, **change) for name, change in CHANGES.items()}
    nets |= {path: mm.load_network(path) for path in paths if not path.endswith(".pt")}
    rows = [["share of the optimum", *(f"{policy.objective} (best baseline)" for policy in policies)]]
    for name, net in nets.items():
        rows.append([name])
        for policy in policies:
            shares = compare(policy, net)[0]
            ours = mean_interval(shares.pop("policy"))
            rows[-1].append(f"{ours:.2%} ({max(share.mean() for share in shares.values()):.1%})")
    print(aligned(rows))


if __name__ == "__main__":
    main(sys.argv[1:])
