"""Complex channels as measuring tools and ray tracers save them: from an array to clean samples, and their halves."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.checks import listed
from mmimo_torch.base.linalg import eigh
from mmimo_torch.base.shapes import own_links, serving_station
from mmimo_torch.base.tensors import squared
from mmimo_torch.files.axes import CHANNEL_AXES, SAMPLE_AXES
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.files.wideband import drop_warnings, is_on_bands, subcarrier_warnings, used_subcarriers
from mmimo_torch.network.legacy.configs import before_config_4, in_config_1
from mmimo_torch.network.links import user_numbers
from mmimo_torch.network.network import Network


class Channels(NamedTuple):
    """What an array of channels says of each link."""

    links: tuple[str, ...]  # the axes that the others begin with
    gains: np.ndarray
    num_antennas: int
    samples: np.ndarray | None = None  # [*links, N, M]
    correlation: np.ndarray | None = None  # of paths, with the gain
    on_bands: bool = False  # Each link has its own samples, and one that has fewer begins with zeros.


def read_channels(
    values: np.ndarray, axes: tuple[str, ...], name: str, options: FileOptions, remarks: Remarks
) -> Channels:
    """From channels on fitted axes. Powers are averaged over samples, and summed over paths."""
    if options.unit not in (None, "linear"):
        raise ValueError(f"Channels are linear amplitudes, and unit is {options.unit}. Leave it out.")
    links = tuple(axis for axis in axes if axis not in (*CHANNEL_AXES, "path"))
    inner = tuple(axis for axis in axes if axis in (*SAMPLE_AXES, "path"))
    values = _complex(values, axes, links, name, remarks)
    if inner:
        options.refuse("channel samples or paths", "transmit_dbm", "correlation_variable")
    values = used_subcarriers(values, inner, options)
    if not before_config_4():
        remarks.warnings += drop_warnings(values, inner)
    samples, size = values.reshape(*values.shape[: len(links)], -1, values.shape[-1]), values.shape[-1]
    if "path" in inner:
        paths = math.prod(n for axis, n in zip(inner, values.shape[len(links) :], strict=False) if axis == "path")
        remarks.notes.append(f"The powers and the correlations of the {paths} paths are summed.")
        checks.check_size("The correlation", (*samples.shape[:-2], size, size))
        wide = samples.astype(np.complex128)
        return Channels(links, paths * mean_power(samples), size, None, paths * wide.mT @ wide.conj() / wide.shape[-2])
    if not inner:
        return Channels(links, mean_power(samples), size)
    if "x" in axes:
        raise ValueError("A radio map cannot have channel samples. Give the users one axis.")
    samples = _cleaned(samples, remarks)
    if before_config_4():
        return Channels(links, mean_power(samples), size, samples)
    remarks.warnings += subcarrier_warnings(values, inner, options)
    sounded = samples.any(-1)
    counts = sounded.sum(-1)[sounded.any(-1)]
    if (counts == sounded.shape[-1]).all():
        return Channels(links, mean_power(samples), size, samples)
    text = f"Some links are exactly 0 in all but {counts.min()} of the {sounded.shape[-1]} samples."
    if not is_on_bands(values, inner):
        remarks.warnings.append(
            f'{text} Those count as outages. If each user is sounded on a part of an axis, call that axis "subcarrier".'
        )
        return Channels(links, mean_power(samples), size, samples)
    remarks.notes.append(f"{text} Each user is taken as sounded on subcarriers of its own.")
    gains = mean_power(samples) * sounded.shape[-1] / np.maximum(sounded.sum(-1), 1)
    last = sounded.argsort(-1, kind="stable")[..., -counts.max() :, None]
    return Channels(links, gains, size, np.take_along_axis(samples, last, -2), on_bands=True)


def _complex(
    values: np.ndarray, axes: tuple[str, ...], links: tuple[str, ...], name: str, remarks: Remarks
) -> np.ndarray:
    """[*links, *samples and paths, M], with those axes in the file's order."""
    last = ("antenna", "user_antenna", "part")
    absent = tuple(axis for axis in last if axis not in axes)
    values = np.expand_dims(values, tuple(range(-len(absent), 0)))
    ranks = [0 if axis in links else 2 + last.index(axis) if axis in last else 1 for axis in axes + absent]
    values = values.transpose(np.argsort(ranks, kind="stable"))
    if "part" in axes and (values.shape[-1] != 2 or values.dtype.kind == "c"):
        raise ValueError(f"The axis part must hold two real numbers, and {name} has {values.shape[-1]} {values.dtype}.")
    if "part" not in axes and values.dtype.kind != "c":
        remarks.warnings.append(
            f"{name} is real, and channels are complex, so half their power may be missing. Name both parts in "
            "variable, with a comma, or call an axis of length 2 part."
        )
    if values.shape[-2] > 1:
        remarks.warnings.append(f"Users have one antenna here, so only the first of their {values.shape[-2]} is read.")
    return values[..., 0, 0] + 1j * values[..., 0, 1] if "part" in axes else values[..., 0, 0]


def mean_power(samples: np.ndarray) -> np.ndarray:
    return (np.abs(samples).astype(float) ** 2).mean((-2, -1))


def _cleaned(samples: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Without the samples that are null on every link, or broken on any. A link that is all NaN stays so."""
    power = (np.abs(samples).astype(float) ** 2).mean(-1).reshape(-1, samples.shape[-2])
    power = power[np.isfinite(power).any(-1) & power.any(-1)]
    if not len(power) or in_config_1():
        return samples
    ordered = np.sort(np.where(np.isfinite(power), power, 0), -1)
    usual = ordered[:, -1 - max(2, power.shape[1] // 10), None] if power.shape[1] >= 8 else np.zeros((len(power), 1))
    if not before_config_4():  # A link on a narrow band has its own strong samples.
        count = (ordered > 0).sum(-1, keepdims=True)
        usual = np.take_along_axis(ordered, -np.minimum(1 + np.maximum(2, count // 10), count), -1) * (count >= 8)
    faults = {
        "not finite": ~np.isfinite(power).all(0),
        "0 on every link, as guard and DC subcarriers are": (power <= 1e-4 * usual).all(0),
        "over 15 dB above the other strong samples of a link": (
            (power > 30 * usual) & (usual > 0) & np.isfinite(power)
        ).any(0),
    }
    if not (kept := ~np.any(list(faults.values()), 0)).any():
        raise ValueError("Every sample is null, or is not finite on some link. Set a missing link to 0 in all of them.")
    for fault, where in faults.items():
        if where.any():
            numbers = listed(list(map(str, np.flatnonzero(where))))
            remarks.warnings.append(f"Dropped {where.sum()} of {len(where)} samples that are {fault}: {numbers}.")
    return samples if kept.all() else samples[..., kept, :]


def halves(samples: Tensor, names: np.ndarray, remarks: Remarks) -> tuple[Tensor, Tensor]:
    """Of samples [N, L, L, K, M]: those to learn the statistics from, and those to score on."""
    if len(samples) < 4:
        raise ValueError(f"There are {len(samples)} samples, and at least 4 are needed: half of them score the result.")
    first, second = samples[: len(samples) // 2], samples[len(samples) // 2 :]
    early, late = (own_links(squared(half).mean((0, -1))) for half in (first, second))
    blocked = torch.minimum(early, late) < 0.01 * torch.maximum(early, late)
    if in_config_1() or not blocked.any():
        remarks.notes.append(
            f"Gains and correlation are estimated from the first {len(first)} of {len(samples)} samples."
        )
        return first, second
    remarks.warnings.append(
        f"Over 20 dB weaker in one half of the samples, as if blocked: user {listed(names[blocked.numpy()].tolist())}. "
        "So every other sample gives the statistics, and the rest score, which is a little optimistic."
    )
    return samples[0::2], samples[1::2]


def warn_of_unlike_halves(net: Network, unseen: Tensor, remarks: Remarks) -> None:
    """E hᴴR⁻¹h is M for the samples of the same channel. Far more, and the estimator throws their power away."""
    net, unseen = net.flatten()[0], unseen.reshape(len(unseen), *unseen.shape[-4:])
    assert net.correlation is not None
    own = user_numbers(net.gains).flatten()[net.active.flatten()]
    links = (serving_station(own, net.users_per_cell), own)
    values, vectors = eigh(net.correlation.flatten(1, 2)[links].to(torch.complex128))
    if net.line_of_sight is not None:
        unseen = unseen - net.line_of_sight * net.gains.sqrt().unsqueeze(-1)
    along = squared(vectors.mH @ unseen.movedim(0, -1).flatten(1, 2)[links].to(torch.complex128)).mean(-1)
    surprise = float((along / along.mean(-1, keepdim=True) / (values + 1e-3)).mean(-1).median())
    if surprise > 2.5:
        remarks.warnings.append(
            f"The two halves of the samples differ: the second has {surprise:.0f} times the power in the first's weak "
            "directions that it should, so the SE is too low. If they run in order of frequency or time, shuffle them "
            "in the file. That is a little optimistic, since neighbours then fall in both halves."
        )
