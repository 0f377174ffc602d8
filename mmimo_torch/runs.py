"""A finished run of `power-opt`, as the result that `optimize_power` returns."""

import os
import re
from pathlib import Path

from mmimo_torch.base import checks
from mmimo_torch.power.result import PowerResult
from mmimo_torch.power.stored import read_result


def load_result(folder: str | os.PathLike[str]) -> PowerResult:
    """The result of a finished run of `mmimo power-opt` or `mmimo compare`, with its network and every baseline, on the
    CPU.

    A run of an earlier release did not store all that. It is rebuilt from the run's config, and checked against the
    run's SE. A baseline that cannot be rebuilt is left out with a warning, and a network that cannot is an error.

    Args:
        folder: the run's own. In a sweep, that of one point.
    """
    folder = Path(folder)
    if (folder / "result.npz").is_file() and (folder / "results.json").is_file():
        return read_result(folder / "result.npz")
    if points := sorted(path.parent.name for path in folder.glob("*/result.npz")):
        raise ValueError(f"{folder} holds several runs. Open one of them: {checks.listed(points)}. Or use load_sweep.")
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no run {folder}.")
    if not all((folder / name).is_file() for name in ("config.yaml", "results.json", "powers.npz")):
        raise ValueError(
            f"{folder} is no finished run of power-opt. If it was interrupted: mmimo power-opt --resume {folder}"
        )
    from mmimo_torch.commands.legacy.rebuild import rebuilt  # Here, so that importing the layers needs only torch.

    try:
        return rebuilt(folder)
    except (ValueError, OSError) as error:
        cause = str(error).replace(" Start a new run.", "").replace("Since the checkpoint", "Since the run")
        raise ValueError(f"{folder} cannot be rebuilt. {cause} Its powers and their SE are in powers.npz.") from error


def load_sweep(folder: str | os.PathLike[str]) -> dict[str, PowerResult]:
    """The results of a sweep of `mmimo power-opt` or `mmimo compare`, by the name of each point's folder.

    They are in the order of their numbers. A sweep that was interrupted gives its finished points, with a warning.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no run {folder}.")
    names = [path.parent.name for path in folder.glob("*=*/results.json")]
    if not names:
        raise ValueError(f"{folder} has no finished point of a sweep. For a single run, use load_result.")
    if not (folder / "results.json").is_file():
        checks.warn(f"The sweep in {folder} is not finished, so points may be missing. Go on with --resume.")
    return {name: load_result(folder / name) for name in sorted(names, key=_by_number)}


def _by_number(name: str) -> list[str | float]:
    parts = re.split(r"(?<==)(-?\d+\.?\d*(?:e[-+]\d+)?)", name)
    return [float(part) if n % 2 else part for n, part in enumerate(parts)]
