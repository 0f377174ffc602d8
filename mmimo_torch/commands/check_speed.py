"""What `mmimo check --speed` times: the main jobs, on enough drops to fill a GPU."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.network.layouts import hex_network
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.optimize import optimize_power
from mmimo_torch.simulation.uplink import LinkSimulator

_FULL_CARD = 40e9  # bytes. A smaller card gets fewer drops.


class Job(NamedTuple):
    prepare: Callable[[Network], Callable[[], Any]]  # From the drops to the work that is timed
    cpu_drops: int
    gpu_drops: int
    sizes: tuple[int, int, int] = (10, 4, 100)  # K, the pilot reuse and M, in 19 cells


def _with_gradient(layer: Callable[..., torch.Tensor], net: Network) -> Callable[[], Any]:
    power = channel_inversion(net).requires_grad_()
    return lambda: torch.autograd.grad(layer(net, power, power).sum(), power)


def _link(net: Network) -> Callable[[], Any]:
    power = channel_inversion(net)
    return partial(LinkSimulator().evaluate, net, power, power, 1)


def _training_step(net: Network) -> Callable[[], Any]:
    link, power = LinkSimulator(LearnedReceiver()).to(net.device), channel_inversion(net)
    optimizer = torch.optim.Adam(link.parameters())

    def step() -> None:
        optimizer.zero_grad()
        link(net, power, power, seed=0, stations=0).loss().backward()
        optimizer.step()

    return step


SPEEDS = {
    "the exact SE, with its gradient": Job(partial(_with_gradient, ExactSE()), 64, 4096),
    "Monte Carlo on 1000 blocks, with its gradient": Job(partial(_with_gradient, MonteCarloSE()), 2, 128),
    "the link, with one block at 19 base stations": Job(_link, 8, 1024, (10, 3, 64)),
    "a training step of LearnedReceiver": Job(_training_step, 8, 1024, (10, 3, 64)),
    "a search with its baselines": Job(lambda net: partial(optimize_power, net, chunk_size=len(net)), 8, 512),
}


def measured(job: Job, device: torch.device) -> tuple[list[str], bool]:
    drops, on_gpu = job.cpu_drops, device.type == "cuda"
    usual = _seconds(job, drops, torch.device("cpu"))
    if on_gpu:
        drops = max(drops, int(job.gpu_drops * min(1, torch.cuda.mem_get_info(device)[0] / _FULL_CARD)))
        torch.cuda.reset_peak_memory_stats(device)
    ours = _seconds(job, drops, device)
    peak = f"{torch.cuda.max_memory_allocated(device) / 1e9:.1f}" if on_gpu else ""
    return [str(drops), f"{1e3 * usual:.3g}", f"{1e3 * ours:.3g}", f"{usual / ours:.1f}", peak], True


def _seconds(job: Job, drops: int, device: torch.device) -> float:
    """For each drop, in the second of two calls. The first loads the kernels."""
    work, times = job.prepare(hex_network(*job.sizes, drops, dtype=torch.float32).to(device)), []
    for _ in range(2):
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter())
    return (times[1] - times[0]) / drops
