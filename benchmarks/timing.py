"""Timing that is fair on a noisy machine."""

import platform
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch


def seconds(*works: Callable[[], Any], rounds: int = 9) -> list[float]:
    """The median time of each work. They take turns, so that a slow spell falls on all of them."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for work, own in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]


def matmul_rate(dtype: torch.dtype) -> float:
    """Real operations per second in complex matrix products, at the best of a few shapes."""
    rates = []
    for batch, size in ((1, 1024), (64, 200), (16, 256)):
        a = torch.ones(batch, size, size, dtype=dtype.to_complex())
        out = torch.empty_like(a)
        rates.append(8 * batch * size**3 / seconds(lambda a=a, out=out: torch.bmm(a, a, out=out))[0])
    return max(rates)


def machine() -> str:
    return f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}"
