"""TensorBoard pages. Each baseline is a run of its own with the same tags, so that the curves share a chart."""

from pathlib import Path
from typing import Any, Self

import lightning
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from mmimo_torch.power.comparison import POOLED, figures_of
from mmimo_torch.power.result import Allocation
from mmimo_torch.power.search.outcome import allocation, distinct_baselines, standing, watched
from mmimo_torch.power.search.steps import PowerSearch
from mmimo_torch.reports.power import PowerReport
from mmimo_torch.reports.power_figures import decibels


class Board:
    """Writers by run name, each opened on first use."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._writers: dict[str, SummaryWriter] = {}

    def __getitem__(self, name: str) -> SummaryWriter:
        if name not in self._writers:
            self._writers[name] = SummaryWriter(str(self.folder / name), filename_suffix=".report", flush_secs=5)
        return self._writers[name]

    def summarise(
        self,
        name: str,
        step: int,
        figures: dict[str, Figure],
        rows: list[list[str]],
        settings: dict[str, Any],
        scores: dict[str, float],
    ) -> None:
        """The figures, the table and the hyperparameters of a finished run."""
        writer = self[name]
        for tag, figure in figures.items():
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            writer.add_image(f"figures/{tag}", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
        lines = [f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]
        writer.add_text("results", "\n".join(lines), step)
        settings = {key: str(value) if isinstance(value, list) else value for key, value in settings.items()}
        writer.add_hparams(
            settings, {f"result/{key}": value for key, value in scores.items()}, run_name=".", global_step=step
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        for writer in self._writers.values():
            writer.close()


class PowerBoard(Board, lightning.Callback):
    """Means over the drops that have started. The search's own are on the SE that it climbs, until it scores them."""

    def __init__(self, folder: Path, search: PowerSearch, name: str) -> None:
        super().__init__(folder)
        self.search, self.name, self.step = search, name, 0

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.is_global_zero:
            self._observe(trainer.global_step)

    def _observe(self, step: int) -> None:
        task, state, self.step = self.search.task, self.search.state, step
        drops = watched(state)
        active, first = task.active[drops], allocation(task, state, 0, drops)
        for n in distinct_baselines(task, state, drops):
            means = _means(allocation(task, state, n, drops), first, active)
            for at in (0, 1) if step == 1 else (step,):
                self._scalars(task.schemes[n].name, means, at)
        start = {0: allocation(task, state, task.num_baselines - 1, drops)} if step == 1 else {}  # The best baseline.
        for at, found in (start | {step: standing(task, state, drops)}).items():
            self._scalars(self.name, _means(found, first, active), at)
            self._histograms(self.name, found, active, at)

    def conclude(self, report: PowerReport, settings: dict[str, Any]) -> None:
        step, inversion = self.step + 1, report.reference
        for name, found in report.allocations.items():
            self._scalars(name, _means(found, inversion, report.net.active), step)
        self._histograms(self.name, report.result, report.net.active, step)
        self.summarise(
            self.name,
            step,
            report.pictures,
            report.rows(),
            settings,
            _means(report.result, inversion, report.net.active),
        )

    def _scalars(self, name: str, means: dict[str, float], step: int) -> None:
        for key, mean in means.items():
            self[name].add_scalar(f"comparison/{key}", mean, step)

    def _histograms(self, name: str, allocation: Allocation, active: torch.Tensor, step: int) -> None:
        values = {
            "pilot_power_db": decibels(allocation.pilot_power[active]),
            "payload_power_db": decibels(allocation.payload_power[active]),
            "se": allocation.se[active].numpy(force=True),
        }
        for key, samples in values.items():
            edges: Any = np.linspace(samples.min() - 0.01, samples.max() + 0.01, 61)
            self[name].add_histogram(f"users/{key}", samples, step, bins=edges)


def _means(allocation: Allocation, inversion: Allocation, active: torch.Tensor) -> dict[str, float]:
    means = {key: values.mean().item() for key, values in figures_of(allocation).items()}
    means.pop("target_share", None)
    del means["percentile_5"]  # A mean of each drop's percentile, which is not what papers report.
    means[POOLED] = float(np.percentile(allocation.se[active].numpy(force=True), 5))
    # The energy itself is often in no physical unit.
    means["relative_energy"] = means.pop("energy") / inversion.metrics["energy"].mean().item()
    return means
