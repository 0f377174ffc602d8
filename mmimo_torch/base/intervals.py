"""Confidence intervals over independent samples."""

import math
from typing import NamedTuple

from torch import Tensor


class Interval(NamedTuple):
    """A mean and the half-width of its 95% confidence interval, which is None for a single sample."""

    mean: float
    half_width: float | None

    def __format__(self, spec: str) -> str:
        spec = spec or ".4g"
        if self.half_width is None:
            return format(self.mean, spec)
        return f"{self.mean:{spec}} ± {self.half_width:{spec.lstrip('+') if spec[-1] in 'f%' else '.2g'}}"


def mean_interval(samples: Tensor) -> Interval:
    """Student's interval for the mean."""
    from scipy.special import stdtrit  # Here, so that importing the layers needs only torch.

    values = samples.detach().double().flatten()
    if len(values) < 2:
        return Interval(float(values.mean()), None)
    return Interval(
        float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * values.std()) / math.sqrt(len(values))
    )


def gain_interval(samples: Tensor, reference: Tensor) -> Interval:
    """mean(samples)/mean(reference) − 1 for paired samples, by the delta method."""
    samples, reference = samples.detach().double(), reference.detach().double()
    ratio = samples.mean() / reference.mean()
    return Interval(float(ratio - 1), mean_interval((samples - ratio * reference) / reference.mean()).half_width)


def ratio_interval(totals: Tensor, counts: Tensor) -> Interval:
    """sum(totals)/sum(counts), for samples of unequal size."""
    gain = gain_interval(totals, counts)
    return Interval(float(totals.double().sum() / counts.double().sum()), gain.half_width)
