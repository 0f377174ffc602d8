"""Axes of a file of channels that look like samples of one fading, and are none: drops, and unused subcarriers.

Channels are [*links, *inner, M] here, where `inner` names the axes of samples, subcarriers and paths.
"""

import math
import warnings

import numpy as np

from mmimo_torch.base.checks import listed
from mmimo_torch.files.axes import as_ranges, parse_numbers
from mmimo_torch.files.options import FileOptions

_MOST = 64  # links, and slices of an axis, that the look for drops takes


def used_subcarriers(values: np.ndarray, inner: tuple[str, ...], options: FileOptions) -> np.ndarray:
    if options.subcarriers is None:
        return values
    if inner.count("subcarrier") > 1:
        raise ValueError('subcarriers needs one axis "subcarrier", and axes has several. Call the others "sample".')
    used, axis = parse_numbers(options.subcarriers), inner.index("subcarrier") - len(inner) - 1
    if used[-1] >= values.shape[axis]:
        raise ValueError(f"subcarriers lists {used[-1]}, and the file has {values.shape[axis]}, counted from 0.")
    return values.take(used, axis)


def _along(values: np.ndarray, inner: tuple[str, ...], number: int) -> np.ndarray:
    """[links, n, all else] for one inner axis, and only the links that exist. What is not finite counts as 0."""
    first = values.ndim - 1 - len(inner)
    slices = np.moveaxis(values, first + number, first)
    slices = slices.reshape(math.prod(values.shape[:first]), slices.shape[first], -1)
    slices = np.where(np.isfinite(slices), slices, 0)
    return slices[slices.any((1, 2))]


def _levels_db(slices: np.ndarray) -> np.ndarray:
    """[links, n]: the mean power of what was sounded, or NaN."""
    power = (np.abs(slices).astype(float) ** 2).sum(-1) / np.count_nonzero(slices, -1)
    return 10 * np.log10(power)


def is_on_bands(values: np.ndarray, inner: tuple[str, ...]) -> bool:
    """Whether the links are 0 only on whole subcarriers."""
    if "subcarrier" not in inner:
        return False
    slices = _along(values, inner, inner.index("subcarrier"))
    sounded = slices.reshape(*slices.shape[:2], -1, values.shape[-1]).any(-1)
    return bool((sounded.any(-1) == sounded.all(-1)).all())


def _quantile(levels: np.ndarray, share: float, axis: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # Of rows that are all NaN
        return np.nanquantile(levels, share, axis, keepdims=True, method="nearest")


def subcarrier_warnings(values: np.ndarray, inner: tuple[str, ...], options: FileOptions) -> list[str]:
    """Of subcarriers that are far from the others on most links, and of links that are faint on many others."""
    if "subcarrier" not in inner or not len(slices := _along(values, inner, inner.index("subcarrier"))):
        return []
    levels = _levels_db(slices)
    # One antenna of one link has deep fades of its own.
    limit = 12 if len(levels) * values.shape[-1] >= 8 else 30
    below = _quantile(levels, 0.8, 1) - levels
    weak, strong = (_quantile(x, 0.25, 0) > limit for x in (below, levels - _quantile(levels, 0.5, 1)))
    odd = weak if (weak | strong).all() else weak | strong
    if odd.any() and not odd.all():
        numbers = np.arange(odd.size) if options.subcarriers is None else parse_numbers(options.subcarriers)
        return [
            f"Subcarriers {listed(as_ranges(numbers[odd[0]]))} are over {limit} dB from the others on most links, as "
            "unused ones are, and they count in the gains. If they are unused, list the used ones in subcarriers, such "
            f"as {listed(as_ranges(numbers[~odd[0]]))}."
        ]
    faint = ((_quantile(levels, 0.95, 1) - levels > limit + 8).mean(1) > 0.4).sum()
    return [
        f"{faint} links are over {limit + 8} dB weaker on many of their subcarriers, which lowers their gains. If "
        "users are sounded on subcarriers of their own, set the others to exactly 0."
    ] * bool(faint > 0.25 * len(levels))


def drop_warnings(values: np.ndarray, inner: tuple[str, ...]) -> list[str]:
    """Of an axis of samples along which the links' mean powers differ far beyond their fading."""
    from scipy.special import polygamma

    for number in (n for n, axis in enumerate(inner) if axis == "sample"):
        slices = _along(values, inner, number)
        slices = slices[:: 1 + len(slices) // _MOST, :: 1 + slices.shape[1] // _MOST].astype(np.complex128)
        slices = slices[slices.any(-1).sum(-1) > 1]
        if len(slices) * (slices.shape[1] - 1) < 8:
            continue
        # Under one fading, the power of a slice is about Gamma(n), where 1/n is how alike two slices are.
        unit, counts = np.nan_to_num(slices / np.linalg.norm(slices, axis=-1, keepdims=True)), slices.any(-1).sum(-1)
        alike = ((np.abs(unit @ unit.conj().mT) ** 2).sum((1, 2)) - counts) / (counts * (counts - 1))
        by_fading = 10 / math.log(10) * np.sqrt(polygamma(1, 1 / np.maximum(alike, 1 / slices.shape[-1])))
        spread = np.nanstd(_levels_db(slices), 1, ddof=1)
        if np.median(spread - 1.5 * by_fading) > 1.5:
            return [
                f"Along the axis of {values.shape[number - len(inner) - 1]} samples the links' mean powers vary by "
                f"{np.median(spread):.0f} dB, and fading explains {np.median(by_fading):.0f} dB. They were merged "
                'into one network. If each has users in other places, call that axis "drop".'
            ]
    return []
