"""Writing to TensorBoard."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams


class Board:
    """Writers by run name, each opened on first use."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._writers: dict[str, SummaryWriter] = {}

    def __getitem__(self, name: str) -> SummaryWriter:
        if name not in self._writers:
            self._writers[name] = SummaryWriter(str(self.folder / name), filename_suffix=".report", flush_secs=5)
        return self._writers[name]

    def show(self, name: str, step: int, figures: dict[str, Figure], rows: list[list[str]], caption: str = "") -> None:
        for tag, figure in figures.items():
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            self[name].add_image(f"figures/{tag}", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
        lines = [f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]
        self[name].add_text("results", "\n".join(lines) + f"\n\n{caption}", step)

    def levels(self, name: str, values: dict[str, float], step: int) -> None:
        """Final figures, as level lines over the whole run. TensorBoard shows a single point as an empty chart."""
        for tag, value in values.items():
            for at in (0, max(step, 1)) if math.isfinite(value) else ():
                self[name].add_scalar(tag, value, at)

    def summarise(self, name: str, step: int, settings: dict[str, Any], scores: dict[str, float]) -> None:
        """The row of a finished run in HParams."""
        tagged = {f"result/{key}": value for key, value in scores.items()}
        settings = {key: str(value) if isinstance(value, list) else value for key, value in settings.items()}
        for summary in hparams(settings, tagged):
            self[name]._get_file_writer().add_summary(summary)
        self.levels(name, tagged, step)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        for writer in self._writers.values():
            writer.close()


def shown_settings(resolved: dict[str, Any], given: dict[str, Any], swept: Sequence[str] = ()) -> dict[str, Any]:
    """HParams shows the first five names of the alphabet. So numbered copies of what tells runs apart go before all."""
    changed = " ".join(f"{name}={resolved[name]}" for name in given if name in resolved) or "the defaults"
    usual = ("num_antennas", "objective", "combiner", "users_per_cell", "pilot_reuse")
    first = ({} if swept else {"options": changed}) | {n: resolved[n] for n in (*swept, *usual) if n in resolved}
    return {f"{n} {name}": value for n, (name, value) in zip(range(1, 6), first.items(), strict=False)} | resolved
