"""A result with its network and its baselines, as plain arrays in one .npz file."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.storage import load_arrays, save_arrays
from mmimo_torch.network.stored import from_whole_arrays, version_of, whole_arrays
from mmimo_torch.network.views import with_pilots
from mmimo_torch.power.allocation import About, Allocation, ResultFields
from mmimo_torch.power.result import PowerResult

_NEWEST = 5
_OF_EACH = ("pilot_power", "payload_power", "se", "objective")
_OF_RESULT = ("converged", "iterations", "kept_baseline", "target_share", "unmet")


def _version(result: ResultFields) -> int:
    """The oldest that holds it: 1 for networks of formats 1 and 2, 2 and 3 for the next, and 4 for powers of links.

    5 adds a consumption, clusters by the book's rule, and rows with clusters of their own.
    """
    if result._about.consumption or version_of(result.network) > 4 or _servings(result) is not None:
        return 5
    return 4 if result.payload_power.ndim > result.se.ndim else max(1, version_of(result.network) - 1)


def _servings(result: ResultFields) -> Tensor | None:
    """Each row's serving matrix, if they differ."""
    found = [row.network.serving for row in (result, *result.baselines.values()) if row.network.serving is not None]
    stacked = torch.stack(torch.broadcast_tensors(*found)) if found else None
    return None if stacked is None or (stacked == stacked[0]).all() else stacked


def write_result(result: ResultFields, path: Path) -> None:
    """Allocations lie on a first axis, in the order of `names`."""
    rows = [result, *result.baselines.values()]
    arrays: dict[str, Any] = {"format_version": _version(result), "names": [result._about.name, *result.baselines]}
    arrays |= {name: torch.stack([getattr(row, name) for row in rows]) for name in _OF_EACH}
    arrays |= {f"metrics/{name}": torch.stack([row.metrics[name] for row in rows]) for name in result.metrics}
    arrays |= {
        "pilots": torch.stack([row.network.pilots for row in rows]),
        "num_pilots": [row.network.num_pilots for row in rows],
    }
    arrays |= {name: getattr(result, name) for name in _OF_RESULT}
    if (servings := _servings(result)) is not None:
        arrays |= {"servings": servings, "by_rule": [row.network.clusters_by_rule for row in rows]}
    arrays |= {f"by_pilot_length/{length}": values for length, values in result.by_pilot_length.items()}
    arrays |= {f"about/{name}": value for name, value in result._about._asdict().items() if value != ""}
    save_arrays(path, arrays | whole_arrays(result.network))


def read_result(path: Path) -> PowerResult:
    arrays = load_arrays(path, _NEWEST)

    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}

    def tensor(name: str) -> Any:
        return torch.from_numpy(arrays[name]) if name in arrays else None

    def clusters(row: int) -> dict[str, Any]:
        own = "servings" in arrays
        return {"serving": tensor("servings")[row], "clusters_by_rule": bool(arrays["by_rule"][row])} if own else {}

    about: dict[str, Any] = {name: tuple(x.tolist()) if x.ndim else x.item() for name, x in group("about/").items()}
    net = from_whole_arrays(arrays, arrays["pilots"][0], int(arrays["num_pilots"][0]))
    rows = [
        Allocation(
            **{name: tensor(name)[n] for name in _OF_EACH},
            metrics={name: torch.from_numpy(values)[n] for name, values in group("metrics/").items()},
            network=with_pilots(net, tensor("pilots")[n], length)._with(**clusters(n)),
        )
        for n, length in enumerate(arrays["num_pilots"].tolist())
    ]
    return PowerResult(
        **vars(rows[0]),
        baselines=dict(zip(arrays["names"].tolist()[1:], rows[1:], strict=True)),
        by_pilot_length={int(length): torch.from_numpy(x) for length, x in group("by_pilot_length/").items()},
        _about=About(**about),
        **{name: tensor(name) for name in _OF_RESULT},
    )
