"""Writing to TensorBoard."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from mmimo_torch.reports.figures import optional_figure

_SCORES: tuple[str, ...] = (
    "gain_over_best_baseline_percent",
    "objective",
    "sum_se_per_cell",
    "geometric_mean",
    "pooled_percentile_5",
)
_SCORES += ("minimum", "relative_energy", "ber", "rate", "share_of_optimum", "bits_per_joule")


class Board:
    """Writers by run name, each opened on first use."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._writers: dict[str, SummaryWriter] = {}

    def __getitem__(self, name: str) -> SummaryWriter:
        if name not in self._writers:
            folder = self.folder / re.sub(r'[\\/:*?"<>|\n\r\t]|^\.', "_", name)
            self._writers[name] = SummaryWriter(str(folder), filename_suffix=".report", flush_secs=5)
        return self._writers[name]

    def show(self, name: str, step: int, figures: dict[str, Figure], rows: list[list[str]], caption: str = "") -> None:
        for tag, figure in figures.items():
            with optional_figure(tag):
                canvas = FigureCanvasAgg(figure)
                canvas.draw()
                self[name].add_image(
                    f"figures/{tag}", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC"
                )
        lines = [
            f"| {' | '.join(_as_markdown(' '.join(cell.split())) for cell in row)} |"
            for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])
        ]
        self[name].add_text("results", "\n".join(lines) + f"\n\n{_as_markdown(caption)}", step)

    def levels(self, name: str, values: dict[str, float], step: int) -> None:
        """Final figures, as level lines over the whole run. TensorBoard shows a single point as an empty chart."""
        for tag, value in values.items():
            for at in (0, max(step, 1)) if math.isfinite(value) else ():
                self[name].add_scalar(tag, value, at)

    def summarise(self, name: str, step: int, settings: "Settings", scores: dict[str, float]) -> None:
        """The row of a finished run in HParams. TensorBoard takes the columns from any one run, so each lists all."""
        tagged = {f"result/{key}": value for key, value in scores.items()}
        columns = hparams(
            {key: kind() for key, kind in settings.kinds.items()}, {f"result/{key}": 0 for key in _SCORES}
        )
        for summary in (columns[0], *hparams(settings.values, tagged)[1:]):
            self[name]._get_file_writer().add_summary(summary)
        self.levels(name, tagged, step)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        for writer in self._writers.values():
            writer.close()


class Settings(NamedTuple):
    """The columns of HParams with their types, and the values that one run has."""

    kinds: dict[str, type]
    values: dict[str, Any]


def settings_of(
    command: str, resolved: dict[str, Any], given: dict[str, Any], swept: Sequence[str], kinds: dict[str, type]
) -> Settings:
    """HParams opens on the first five names of the alphabet. So numbered columns say what tells runs apart."""

    def listed(names: Iterable[str]) -> str:
        return " ".join(f"{name}={resolved[name]}" for name in names if name in resolved)

    first = {
        "1 command": command,
        "2 swept": listed(swept) or "nothing",
        "3 other options": listed(name for name in given if name not in swept) or "the defaults",
        "4 network": str(resolved.get("layout") or Path(resolved["network"]).name),
        "5 objective": resolved.get("objective", "cross-entropy"),
    }
    values = {name: value for name, value in resolved.items() if name in kinds}
    values = {name: str(value) if kinds[name] is str else value for name, value in values.items()}
    return Settings(
        dict.fromkeys(first, str) | kinds, first | {n: x for n, x in values.items() if not isinstance(x, list)}
    )


def _as_markdown(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[<>&|*`\\\[\]]|(?<![^\W_])_|_(?![^\W_])", lambda found: f"&#{ord(found[0])};", text)
