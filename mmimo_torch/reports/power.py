"""The files of one power control run."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.io import savemat

from mmimo_torch.base.intervals import mean_interval
from mmimo_torch.base.storage import FORMAT_VERSION, replacing, write_text
from mmimo_torch.link.combiners.combiner import our_name, title_of
from mmimo_torch.network.labels import Labels
from mmimo_torch.power.comparison import Comparison
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.stored import write_result
from mmimo_torch.reports import power_figures
from mmimo_torch.reports.figures import drawn
from mmimo_torch.reports.tables import write_csv, write_json


class PowerReport(Comparison):
    """For a network with one leading axis."""

    def __init__(self, problem: Problem, result: PowerResult) -> None:
        super().__init__(result)
        self.problem = problem

    def draw(self, folder: Path) -> dict[str, Figure]:
        against = self.net, self.result, self.reference, self.reference_name, self.problem.direction == "downlink"
        distinct = {label: self.allocations[label] for label in self.shown(all_rows=True)}
        builders: dict[str, Callable[[], Figure | None]] = {
            "gains": partial(power_figures.gains, self),
            "se_distribution": partial(power_figures.se_distribution, self.net, distinct),
            "powers": partial(power_figures.powers_against_gain, *against),
            "power_map": partial(power_figures.power_map, *against),
        }
        if self.net.serving is not None:
            builders["link_map"] = partial(power_figures.link_map, self.net, self.result, self.problem.direction)
        if self.problem.pilot_allocation != "fixed":
            builders["pilot_map"] = partial(power_figures.pilot_map, self.net)
        if len(self.result.by_pilot_length) > 1:
            builders["pilot_length"] = partial(
                power_figures.objective_by_length, self.result, str(self.problem.objective)
            )
        return drawn(builders, folder)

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
        if net.serving is not None:
            arrays["serving"] = net.serving.expand(len(net), -1, -1).numpy(force=True)
        pilots = net.pilots.expand(net.active.shape).numpy(force=True)
        with replacing(folder / "powers.npz") as file:
            np.savez(file, **arrays, pilots=pilots)
        write_result(result, folder / "result.npz")
        write_text(folder / "table.tex", self.latex())
        write_text(folder / "table_all_rows.tex", self.latex(all_rows=True))
        places = np.arange(net.users_per_cell).astype(str)
        labels = net.labels or Labels(places, tuple(map(str, range(net.num_cells))))
        users = np.broadcast_to(labels.users, pilots.shape)
        if mat:
            names = {"user_labels": users.astype(object), "cell_labels": np.array(labels.cells, dtype=object)}
            with replacing(folder / "results.mat") as file:
                # In MATLAB any sum with an integer is rounded to one.
                numbers = {name: float(arrays[name]) for name in ("num_pilots", "format_version")}
                savemat(file, arrays | numbers | names | {"pilotIndex": pilots + 1.0}, do_compression=True)
        rule = self.reference_name.removeprefix("channel ").split()[0]  # inversion, equal or full
        header = [
            "drop",
            "user",
            "cell",
            "pilot",
            "pilot_power",
            "payload_power",
            "se",
            *(f"{rule}_{name}" for name in ("power", "se")),
        ]
        write_csv(folder / "users.csv", header, self._users(users, labels.cells, pilots + labels.first_pilot))
        write_json(folder / "results.json", self.summary())  # Last, since it marks a finished run.

    def _users(self, users: np.ndarray, cells: tuple[str, ...], pilots: np.ndarray) -> Iterator[tuple[Any, ...]]:
        found, inversion = self.result, self.reference
        values = torch.stack([found.pilot_power, found._user_power, found.se, inversion._user_power, inversion.se], -1)
        numbers = values.numpy(force=True)
        for drop, cell, place in np.argwhere(self.net.active.numpy(force=True)).tolist():
            where = drop, cell, place
            yield drop, str(users[where]), cells[cell], pilots[where], *numbers[where].tolist()

    def summary(self) -> dict[str, Any]:
        net, result = self.net, self.result
        sizes = ("num_cells", "users_per_cell", "num_pilots", "num_antennas", "coherence_symbols", "noise_power")
        return {
            "objective": self.problem.objective,
            "combiner": our_name(self.problem.combiner) or title_of(self.problem.combiner),
            "direction": self.problem.direction,
            "budget": vars(self.problem.budget),
            "consumption": self.problem.consumption and vars(self.problem.consumption),
            "pilot_allocation": self.problem.pilot_allocation,
            "pilots": net.pilots,
            "by_pilot_length": {n: mean_interval(values) for n, values in result.by_pilot_length.items()},
            "targets": None
            if result.unmet is None
            else {"share": result.target_share, "unmet": result.unmet.nonzero()},
            "scored_on": result._about.scoring,
            "network": {"num_drops": len(result.objective)} | {name: getattr(net, name) for name in sizes},
            "converged": bool(result.converged.all()),
            "means": self.means,
            "gains": self.gains,
            "per_drop": self.figures,
            "search": {key: getattr(result, key).tolist() for key in ("converged", "iterations", "kept_baseline")},
        }
