"""The TensorBoard pages of power control: did it converge, what did it gain over what, and how do runs differ."""

from pathlib import Path
from typing import Any

import lightning
import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from mmimo_torch.power.allocation import Allocation
from mmimo_torch.power.search.outcome import standing, watched
from mmimo_torch.power.search.steps import PowerSearch
from mmimo_torch.reports.board import Board, Settings
from mmimo_torch.reports.power import PowerReport
from mmimo_torch.reports.power_figures import decibels


class PowerBoard(Board, lightning.Callback):
    """The curves of convergence only rise. All other charts hold final figures, from the SE that scores."""

    def __init__(self, folder: Path, search: PowerSearch, name: str) -> None:
        super().__init__(folder)
        self.search, self.name, self.step = search, name, 0

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.is_global_zero:
            self._convergence(trainer.global_step)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.is_global_zero:
            self._convergence(trainer.global_step)
            task, state = self.search.task, self.search.state
            self._histograms(standing(task, state, drops := watched(state)), task.active[drops])

    def conclude(
        self, report: PowerReport, figures: dict[str, Figure], settings: Settings, with_baselines: bool
    ) -> None:
        self._histograms(report.result, report.net.active, self.step + 1)
        # TensorBoard smooths a curve, and cuts off its highest points. So the last value is held for a while.
        for step in range(self.step + 1, self.step + 11 + self.step // 5):
            self._convergence(step)
        best, step = report.best_baseline(), self.step
        against = {name: name for name in (report.reference_name, *report.result._about.own_rules)}
        gains = {
            name: 100 * report.gains[label]["objective"].mean
            for name, label in (against | {"the best baseline": best}).items()
        }
        self.levels(self.name, {f"2 gain (%)/over {name}": gain for name, gain in gains.items()}, step)
        # TensorBoard has seven colours, so only two baselines are runs of their own. The table and a figure have all.
        runs = {self.name: report.name} | {label: label for label in (report.reference_name, best) if with_baselines}
        for run, label in runs.items():
            self.levels(run, {f"comparison/{key}": mean for key, mean in _means(report, label).items()}, step)
        self.show(self.name, step, figures, report.rows(all_rows=True), report.caption(all_rows=True))
        scores = {"gain_over_best_baseline_percent": gains["the best baseline"]} | _means(report, report.name)
        self.summarise(self.name, step, settings, scores)

    def _convergence(self, step: int) -> None:
        state, self.step = self.search.state, step
        converged = (state.converged == len(self.search.task.optimised)).double().mean()
        self[self.name].add_scalar("1 convergence/gained so far (% of the objective)", 100 * state.risen.mean(), step)
        self[self.name].add_scalar("1 convergence/drops converged (%)", 100 * converged, step)

    def _histograms(self, allocation: Allocation, active: Tensor, step: int | None = None) -> None:
        values = {
            "pilot_power_db": decibels(allocation.pilot_power[active]),
            "payload_power_db": decibels(allocation._user_power[active]),
            "se": allocation.se[active].numpy(force=True),
        }
        for key, samples in values.items():
            edges: Any = np.linspace(samples.min() - 0.01, samples.max() + 0.01, 61)
            self[self.name].add_histogram(f"users/{key}", samples, step or self.step, bins=edges)


def _means(report: PowerReport, label: str) -> dict[str, float]:
    return {key: report.means[label][key].mean for key in ("objective", *report.keys)}
