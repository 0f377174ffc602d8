"""Timing that is fair on a noisy machine."""

import argparse
import platform
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch


def chosen_device(description: str | None) -> torch.device:
    """From --device. It also becomes the default device."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    if (device := torch.device(parser.parse_known_args()[0].device)).type != "cpu":  # Setting it slows every call.
        if not torch.get_device_module(device).is_available():
            parser.error(f"This torch finds no {device.type} device.")
        torch.set_default_device(device)
    return device


def timed(work: Callable[[], Any]) -> float:
    """From an idle device until it is idle again."""
    device = torch.get_default_device()
    synchronize = torch.get_device_module(device).synchronize
    synchronize(device)
    start = time.perf_counter()
    work()
    synchronize(device)
    return time.perf_counter() - start


def seconds(*works: Callable[[], Any], rounds: int = 9) -> list[float]:
    """The median time of each work. They take turns, so that a slow spell falls on all of them."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for work, own in zip(works, times, strict=True):
            own.append(timed(work))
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
    device = torch.get_default_device()
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
