"""Confidence intervals over independent samples."""

import math
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base.random import cpu_generator


class Interval(NamedTuple):
    """A mean and the half-width of its 95% confidence interval, which is None where too few samples give none."""

    mean: float
    half_width: float | None

    def __format__(self, spec: str) -> str:
        spec = spec or ".4g"
        if not math.isfinite(self.mean):
            return "n/a"
        if self.half_width is None:
            return format(self.mean, spec)
        return f"{self.mean:{spec}} ± {self.half_width:{spec.lstrip('+') if spec[-1] in 'f%' else '.2g'}}"


def for_table(interval: Interval, spec: str) -> str:
    """Formatted by a spec such as "+.1%", with up to three more decimals where its half-width would show as 0."""
    if spec.startswith("+") and spec.endswith("%"):  # A gain, which says little over a value near 0
        if (interval.half_width or 0) > max(1, 1 + interval.mean):
            return "n/a"
        if 10 <= interval.mean < math.inf:
            return f"×{Interval(1 + interval.mean, interval.half_width):.3g}"
    if abs(interval.mean) < 5e-7 and spec.endswith("%"):  # A tie has no sign.
        interval = Interval(0.0, interval.half_width and round(interval.half_width, 6))
    if (parts := re.fullmatch(r"(\+?)\.(\d)([f%])", spec)) and interval.half_width:
        sign, decimals, kind = parts.groups()
        for more in range(int(decimals), int(decimals) + 4):
            if format(interval.half_width, f".{more}{kind}").strip("0.%"):
                return format(interval, f"{sign}.{more}{kind}")
    return format(interval, spec)


def mean_interval(samples: Tensor) -> Interval:
    """Student's interval for the mean."""
    values = samples.detach().double().flatten()
    if len(values) < 2:
        return Interval(float(values.mean()), None)
    return Interval(float(values.mean()), _student(len(values)) * float(values.std()) / math.sqrt(len(values)))


def gain_interval(samples: Tensor, reference: Tensor) -> Interval:
    """mean(samples)/mean(reference) − 1 for paired samples, by the delta method."""
    samples, reference = samples.detach().double(), reference.detach().double()
    ratio = samples.mean() / reference.mean()
    return Interval(float(ratio - 1), mean_interval((samples - ratio * reference) / reference.mean()).half_width)


def ratio_interval(totals: Tensor, counts: Tensor) -> Interval:
    """sum(totals)/sum(counts), for samples of unequal size."""
    gain = gain_interval(totals, counts)
    return Interval(float(totals.double().sum() / counts.double().sum()), gain.half_width)


def error_interval(errors: Tensor, counts: Tensor) -> Interval:
    """The same for an error rate. A few errors in a few samples say nothing of their spread."""
    interval = ratio_interval(errors, counts)
    enough = int((errors > 0).sum()) >= 3 and int((errors < counts).sum()) >= 3
    return interval if enough else interval._replace(half_width=None)


def pooled_percentiles(se: Tensor, active: Tensor) -> Tensor:
    """The 5th percentile of all users of drops [n, L, K], then that of 400 fixed resamplings of the drops."""
    se, active = se.detach().double().cpu().flatten(1), active.cpu().flatten(1)
    values, order = se[active].sort()
    drop, found = active.nonzero()[order, 0], [torch.from_numpy(np.percentile(values.numpy(), [5]))]
    generator = cpu_generator(0, "bootstrap")
    for _ in range(400 if len(se) > 1 else 0):
        chosen = torch.randint(len(se), (len(se),), generator=generator, device="cpu")
        ranks = chosen.bincount(minlength=len(se))[drop].cumsum(0)
        found.append(values[torch.searchsorted(ranks, 1 + 0.05 * (ranks[-1:] - 1)).clamp_max(len(values) - 1)])
    return torch.cat(found)


def bootstrap_interval(values: Tensor, num_drops: int) -> Interval:
    """From a statistic, followed by its value in each resampling. Few drops need Student's and Bessel's factors."""
    if num_drops < 2:
        return Interval(float(values[0]), None)
    return Interval(
        float(values[0]), _student(num_drops) * math.sqrt(num_drops / (num_drops - 1)) * float(values[1:].std())
    )


def _student(count: int) -> float:
    from scipy.special import stdtrit  # Here, so that importing the layers needs only torch.

    return float(stdtrit(count - 1, 0.975))
