"""The table and the files of one power control run."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.io import savemat
from torch import Tensor

from mmimo_torch.base.intervals import Interval, bootstrap_interval, gain_interval, mean_interval, pooled_percentiles
from mmimo_torch.base.storage import FORMAT_VERSION, replacing
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.sampling_layer import SampledSE
from mmimo_torch.network.labels import Labels
from mmimo_torch.power.result import Allocation, PowerResult
from mmimo_torch.power.search.schemes import RULES
from mmimo_torch.power.search.steps import PowerSearch
from mmimo_torch.reports import power_figures
from mmimo_torch.reports.figures import save
from mmimo_torch.reports.tables import aligned, write_csv

POOLED = "pooled_percentile_5"
HEADINGS = {
    "sum_se_per_cell": "sum SE per cell",
    "geometric_mean": "geometric mean",
    POOLED: "5th percentile",
    "minimum": "mean minimum",
    "energy": "energy",
}


def figures_of(allocation: Allocation) -> dict[str, Tensor]:
    return {"objective": allocation.objective} | allocation.metrics


class PowerReport:
    """A result for a network with one leading axis. `name` says how it was found."""

    def __init__(self, search: PowerSearch, result: PowerResult, name: str) -> None:
        self.targets = search.task.targets
        self.reference_name, self.reference = next(iter(result.baselines.items()))
        self.net, self.problem, self.result, self.name = result.network, search.problem, result, name
        net = self.net
        self.allocations: dict[str, Allocation] = {name: result, **result.baselines}
        scorer = search.plan.scoring.layer
        self.scoring = "the exact SE"
        if isinstance(scorer, SampledSE):
            true = isinstance(getattr(scorer, "channel", None), Tensor)
            self.scoring = f"{scorer.num_blocks} {'unseen channel samples' if true else 'fresh Monte Carlo blocks'}"
            self.scoring += ", by the use-and-then-forget bound" * isinstance(scorer, EmpiricalSE)
            self.scoring += ", by the hardening bound" * isinstance(scorer, DownlinkSE)
        self.means = {
            label: {key: mean_interval(values) for key, values in figures_of(allocation).items()}
            for label, allocation in self.allocations.items()
        }
        self.gains = {
            label: {key: gain_interval(figures_of(result)[key], values) for key, values in figures_of(other).items()}
            for label, other in result.baselines.items()
        }
        pooled = {label: pooled_percentiles(one.se, net.active) for label, one in self.allocations.items()}
        for label, values in pooled.items():
            self.means[label][POOLED] = bootstrap_interval(values)
            if label in self.gains:
                self.gains[label][POOLED] = bootstrap_interval(pooled[name] / values - 1)

    def rows(self) -> list[list[str]]:
        headings = dict(HEADINGS)
        if self.problem.weights is not None:
            headings = {"objective": "weighted objective"} | headings
        unit = self.means[self.reference_name]["energy"].mean

        def cell(key: str, figure: Interval) -> str:
            if key == "energy":
                figure = Interval(figure.mean / unit, figure.half_width and figure.half_width / unit)
            return format(figure, ".3f" if 0.1 <= figure.mean < 1e4 else ".3g")

        rows = [["", *headings.values()]]
        rows += [[label, *(cell(key, means[key]) for key in headings)] for label, means in self.means.items()]
        rows += [
            [f"gain over {label}", *(f"{gains[key]:+.1%}" for key in headings)] for label, gains in self.gains.items()
        ]
        return rows

    def caption(self) -> str:
        text = f"In bit/s/Hz, scored on {self.scoring}. Energy is relative to {self.reference_name}."
        if len(self.result.objective) > 1:
            text += "\nThe 5th percentile pools the users of all drops. The other figures are means of each drop's."
            text += "\n± is a 95% confidence interval over drops, paired for the gains."
        best = torch.stack([baseline.objective for baseline in self.result.baselines.values()]).amax(0)
        if self.problem.pilot_allocation != "fixed":
            text += f"\nA row that names only its pilots uses channel inversion. {self._shares()}"
        if len(self.result.by_pilot_length) > 1:
            tried = ", ".join(f"{n}: {values.mean():.4g}" for n, values in self.result.by_pilot_length.items())
            text += f"\nThe best pilot length is {self.net.num_pilots}. The objective by length is {tried}."
        if self.targets is not None:
            targets, active = self.targets.to(self.net.device), self.net.active
            met = {
                name: int(((one.se >= targets) | ~active).flatten(1).all(-1).sum())
                for name, one in self.allocations.items()
            }
            text += f"\nDrops that meet every target: {'; '.join(f'{name} {count}' for name, count in met.items())}."
        if count := int(self.result.kept_baseline.sum()):
            text += f"\nOn {count} of {len(best)} drops a baseline beat the search, and is the result."
        if self.targets is None and (count := int((self.result.objective < best * (1 - 1e-6)).sum())):
            text += f"\nOn {count} of {len(best)} drops the {self.name} is below the best baseline."
        return text

    def _shares(self) -> str:
        pilots = self.result.baselines[RULES[self.problem.pilot_allocation]].objective
        if self.targets is not None:
            return ""
        first, second = gain_interval(pilots, self.reference.objective), gain_interval(self.result.objective, pilots)
        return f"The pilots gave {first:+.1%}, and the powers {second:+.1%} on top."

    def table(self) -> str:
        return f"{aligned(self.rows())}\n\n{self.caption()}"

    @cached_property
    def figures(self) -> dict[str, Figure]:
        figures = {
            "se_distribution": power_figures.se_distribution(self.net, self.allocations),
            "powers": power_figures.powers_against_gain(self.net, self.result, self.reference, self.reference_name),
            "power_map": power_figures.power_map(self.net, self.result, self.reference, self.reference_name),
        }
        if self.problem.pilot_allocation != "fixed":
            figures["pilot_map"] = power_figures.pilot_map(self.net)
        if len(self.result.by_pilot_length) > 1:
            figures["pilot_length"] = power_figures.objective_by_length(self.result, str(self.problem.objective))
        return {name: figure for name, figure in figures.items() if figure is not None}

    def write(self, folder: Path, mat: bool) -> None:
        net, result = self.net, self.result
        tensors = {"pilot_power": result.pilot_power, "payload_power": result.payload_power, "se": result.se}
        arrays: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        arrays |= {
            "active": net.active.numpy(force=True),
            "num_pilots": net.num_pilots,
            "downlink": self.problem.direction == "downlink",
            "format_version": FORMAT_VERSION,
        }
        pilots = net.pilots.expand(net.active.shape).numpy(force=True)
        with replacing(folder / "powers.npz") as file:
            np.savez(file, **arrays, pilots=pilots)
        slots = np.arange(net.users_per_cell).astype(str)
        labels = net.labels or Labels(slots, tuple(map(str, range(net.num_cells))))
        users = np.broadcast_to(labels.users, pilots.shape)
        if mat:
            names = {"user_labels": users.astype(object), "cell_labels": np.array(labels.cells, dtype=object)}
            with replacing(folder / "results.mat") as file:
                savemat(file, arrays | names | {"pilotIndex": pilots + 1.0}, do_compression=True)
        header = [
            "drop",
            "user",
            "cell",
            "pilot",
            "pilot_power",
            "payload_power",
            "se",
            *(f"{'equal' if self.problem.direction == 'downlink' else 'inversion'}_{name}" for name in ("power", "se")),
        ]
        write_csv(folder / "users.csv", header, self._users(users, labels.cells, pilots + labels.first_pilot))
        for name, figure in self.figures.items():
            save(figure, folder / name)

    def _users(self, users: np.ndarray, cells: tuple[str, ...], pilots: np.ndarray) -> Iterator[tuple[Any, ...]]:
        found, inversion = self.result, self.reference
        values = torch.stack(
            [found.pilot_power, found.payload_power, found.se, inversion.payload_power, inversion.se], -1
        )
        numbers = values.numpy(force=True)
        for drop, cell, slot in np.argwhere(self.net.active.numpy(force=True)).tolist():
            where = drop, cell, slot
            yield drop, str(users[where]), cells[cell], pilots[where], *numbers[where].tolist()

    def summary(self) -> dict[str, Any]:
        net, result = self.net, self.result
        sizes = ("num_cells", "users_per_cell", "num_pilots", "num_antennas", "coherence_symbols", "noise_power")
        return {
            "objective": self.problem.objective,
            "combiner": self.problem.combiner,
            "direction": self.problem.direction,
            "budget": vars(self.problem.budget),
            "pilot_allocation": self.problem.pilot_allocation,
            "pilots": net.pilots,
            "by_pilot_length": {n: mean_interval(values) for n, values in result.by_pilot_length.items()},
            "targets": None
            if result.unmet is None
            else {"share": result.target_share, "unmet": result.unmet.nonzero()},
            "scored_on": self.scoring,
            "network": {"num_drops": len(result.objective)} | {name: getattr(net, name) for name in sizes},
            "converged": bool(result.converged.all()),
            "means": self.means,
            "gains": self.gains,
            "per_drop": {
                label: {key: values.tolist() for key, values in figures_of(allocation).items()}
                for label, allocation in self.allocations.items()
            },
            "search": {key: getattr(result, key).tolist() for key in ("converged", "iterations", "kept_baseline")},
        }
