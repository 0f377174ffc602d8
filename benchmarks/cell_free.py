"""Cell-free networks: the speed of M-MMSE, and the cost of a large network: python -m benchmarks.cell_free

All is in float32 on one thread. The three ways to M-MMSE go from the same estimates to each user's SINR.
"""

import math
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from torch import Tensor

import mmimo_torch as mm
from benchmarks.tables import aligned
from benchmarks.timing import machine, seconds

POWER, BLOCKS = 0.1, 32
LAYERS: dict[str, Callable[[int], torch.nn.Module]] = {
    "P-MMSE": lambda blocks: mm.MonteCarloSE("p-mmse", blocks),
    "LP-MMSE": lambda blocks: mm.EmpiricalSE("lp-mmse", lsfd="partial", num_blocks=blocks),
}


def stacked(estimate: mm.ChannelEstimate) -> tuple[Tensor, Tensor, Tensor]:
    """√τ·ĥ/σ [N, A·M, U], the covariance Z/σ² [A·M, A·M], and each user's antennas [U, A·M]."""
    net = estimate.network
    snr = POWER / net.noise_power
    noise = torch.block_diag(*(snr * estimate.error_covariance.sum((1, 2)) + torch.eye(net.num_antennas)))
    channels = math.sqrt(snr) * estimate.channels.squeeze(-3).mT.flatten(1, 2)
    return channels, noise, net.serving.mT.repeat_interleave(net.num_antennas, -1)


def masked_arrays(channels: Tensor, noise: Tensor, antennas: Tensor) -> Callable[[], Tensor]:
    """Sionna's `lmmse_matrix` for each user, on the whole array with the other base stations masked."""
    from sionna.phy.mimo import lmmse_matrix

    precision = "double" if channels.dtype == torch.complex128 else "single"

    def work() -> Tensor:
        h = channels.unsqueeze(1) * antennas.unsqueeze(-1)
        gains = (lmmse_matrix(h, noise.expand(*h.shape[:2], -1, -1), precision=precision) * h.mT).sum(-1).real
        return (own := gains.diagonal(dim1=-2, dim2=-1)) / (1 - own)

    return work


def own_antennas(channels: Tensor, noise: Tensor, antennas: Tensor) -> Callable[[], Tensor]:
    """One batched Cholesky solve on each user's own antennas, padded to the largest cluster."""
    rows = antennas.byte().argsort(dim=-1, descending=True, stable=True)[:, : antennas.sum(-1).max()]
    valid = antennas.gather(-1, rows).unsqueeze(-1)
    own_noise = noise[rows.unsqueeze(-1), rows.unsqueeze(-2)]

    def work() -> Tensor:
        h = channels[:, rows] * valid
        own = h.diagonal(dim1=1, dim2=3).mT.unsqueeze(-1)
        root = torch.linalg.cholesky(h @ h.mH - own @ own.mH + own_noise)
        return torch.linalg.solve_triangular(root, own, upper=False).abs().square().sum((-2, -1))

    return work


def ways(dtype: torch.dtype) -> dict[str, tuple[Callable[[], Tensor], int]]:
    """Each way's work, and its blocks. One block is already a batch of 40 large systems for the others."""
    net = mm.cell_free_network(dtype=dtype)
    channel = mm.RayleighChannel()(net, BLOCKS, seed=0)
    estimate = mm.MMSEEstimator()(mm.PilotSignal()(channel, net, POWER, seed=0), net, POWER)
    channels, noise, antennas = stacked(estimate)
    return {
        "ours: `MultiCellMMSE` and `sinr`": (
            lambda: mm.sinr(mm.MultiCellMMSE()(estimate, POWER), estimate, POWER).squeeze(-2),
            BLOCKS,
        ),
        "a batched solve on each user's own antennas": (own_antennas(channels[:1], noise, antennas), 1),
        "Sionna on each user's masked array": (masked_arrays(channels[:1], noise, antennas), 1),
    }


def speed() -> str:
    single, double = ways(torch.float32), ways(torch.float64)
    works, blocks = zip(*single.values(), strict=True)
    times = [time / count for time, count in zip(seconds(*works), blocks, strict=True)]
    rates = [[work()[0].log1p() / math.log(2) for work, _ in one.values()] for one in (single, double)]
    rows = [["M-MMSE", "ms for a block", "over ours", "largest difference, bit/s/Hz", "in float64"]]
    for n, (name, time) in enumerate(zip(single, times, strict=True)):
        differences = (f"{(rate[n] - rate[0]).abs().max():.0e}" for rate in rates)
        rows.append([name, f"{1e3 * time:.3g}", f"{time / times[0]:.3g}×", *differences])
    return aligned(rows)


def with_gradient(layer: torch.nn.Module, net: mm.Network) -> None:
    power = torch.full_like(net.serving_gains, POWER, requires_grad=True)
    layer(net, power, power).sum().backward()


def growth(name: str) -> list[str]:
    torch.set_num_threads(1)
    nets = [mm.cell_free_network(100 * n, 40 * n, side=1000 * n**0.5, dtype=torch.float32) for n in (1, 10)]
    small, large = seconds(*(partial(with_gradient, LAYERS[name](2 * BLOCKS), net) for net in nets), rounds=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [name, *(f"{500 * time / BLOCKS:.3g}" for time in (small, large)), f"{large / small:.0f}×", f"{peak:.1f}"]


def main() -> None:
    torch.set_num_threads(1)
    print(f"{machine()}\n\n{speed()}\n")
    # A process for each, since the peak of memory is the process's.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        head = ["with gradients", "ms for a block, 100 × 40", "1,000 × 400", "ratio", "peak GB"]
        print(aligned([head, *pool.map(growth, LAYERS)]))


if __name__ == "__main__":
    main()
