"""What the WMMSE beamformer gains, and its speed beside a NumPy loop: python -m benchmarks.precoders

The cell has M = K = 8, perfect CSI and a total power of 10 dB. The rates are the genie's, on 1,000 blocks.
"""

import warnings
from functools import partial

import numpy as np
import torch

import mmimo_torch as mm
from benchmarks.timing import machine, seconds

POWER, BLOCKS = 10.0, 1000


def sum_rates(h: torch.Tensor, w: torch.Tensor) -> torch.Tensor:
    """For h and w [..., M, K]."""
    heard = (h.mH @ w).abs().square()
    own = heard.diagonal(dim1=-2, dim2=-1)
    return torch.log2(1 + own / (heard.sum(-1) - own + 1)).sum(-1)


def greedy_rzf(h: torch.Tensor, power: float) -> torch.Tensor:
    """RZF with equal powers. It removes the user whose loss helps most, for as long as that helps."""

    def precoders(on: torch.Tensor) -> torch.Tensor:
        some, count = h.unsqueeze(-3) * on.unsqueeze(-2), on.sum(-1)[..., None, None].clamp_min(1)
        w = torch.linalg.solve(some @ some.mH + count / power * torch.eye(h.shape[-2]), some)
        return w / w.norm(dim=-2, keepdim=True).clamp_min(1e-30) * (power / count).sqrt()

    users = h.shape[-1]
    on, removals = torch.ones(*h.shape[:-2], 1, users), torch.cat([torch.zeros(1, users), torch.eye(users)])
    for _ in range(users - 1):
        trials = on * (1 - removals)
        on = trials.take_along_dim(sum_rates(h.unsqueeze(-3), precoders(trials)).argmax(-1)[..., None, None], -2)
    return precoders(on).squeeze(-3)


def numpy_loop(channels: np.ndarray, starts: np.ndarray, tolerance: float) -> np.ndarray:
    """The algorithm of Shi et al. (2011), with Newton's method for λ. Each block stops once it has converged."""
    found = []
    for h, w in zip(channels, starts, strict=True):
        before, multiplier = 0.0, 0.1
        for _ in range(1000):
            r = h.conj().T @ w
            s, total = r.diagonal(), (abs(r) ** 2).sum(-1) + 1
            d = total - abs(s) ** 2
            if (rate := np.log(total / d).sum()) - before < tolerance * rate:
                break
            values, vectors = np.linalg.eigh(h * (abs(s) ** 2 / (d * total)) @ h.conj().T)
            sides = vectors.conj().T @ (h * (s / d))
            sizes = (abs(sides) ** 2).sum(-1)
            for _ in range(3):
                spent, slope = (sizes / (values + multiplier) ** 2).sum(), (sizes / (values + multiplier) ** 3).sum()
                multiplier = max(multiplier + spent * ((spent / POWER) ** 0.5 - 1) / slope, multiplier / 100)
            w, before = vectors @ (sides / (values + multiplier)[:, None]), rate
            w *= (POWER / (abs(w) ** 2).sum()) ** 0.5
        found.append(w)
    return np.stack(found)


def one_cell() -> None:
    net = mm.Network(torch.ones(1, 1, 8, dtype=torch.float64), torch.arange(8).unsqueeze(0), 8, 8)
    channel, budget = mm.RayleighChannel()(net, BLOCKS, seed=0), mm.Budget(station_watts=POWER)
    h, estimate = channel[:, 0, 0].mT, mm.ChannelEstimate.perfect(channel, net)

    def ours(rounds: int) -> torch.Tensor:
        return mm.WeightedMMSE(budget, num_iterations=rounds)(estimate, POWER / 8)[:, 0]

    start = ours(0)  # M-MMSE with equal powers, which by symmetry no other fixed powers beat
    rates = [sum_rates(h, w).mean() for w in (start, ours(50), greedy_rzf(h, POWER))]
    print(f"M-MMSE {rates[0]:.2f}, WMMSE {rates[1] / rates[0] - 1:+.1%}, greedy RZF {rates[2] / rates[0] - 1:+.1%}")
    for tolerance in (1e-4, 1e-5):
        loop = partial(numpy_loop, h.numpy(), start.numpy(), tolerance)
        goal = sum_rates(h, torch.from_numpy(loop())).mean()
        rounds = next(count for count in range(4, 200) if sum_rates(h, ours(count)).mean() >= goal)
        fast, slow = seconds(partial(ours, rounds), loop, rounds=3)
        print(
            f"To {goal / rates[1]:.2%} of that rate: {rounds} rounds in {fast:.2f} s, and the loop {slow / fast:.1f}×"
        )


def usual_network() -> None:
    """M-MMSE has one power for each user, trained on other blocks for the same rate."""
    net = mm.hex_network(4, 1, 32, num_cells=7)
    p = mm.channel_inversion(net, 10.0)
    watts = float(p.sum(-1).mean())
    shares = torch.zeros_like(p, requires_grad=True)
    optimizer = torch.optim.Adam([shares, level := torch.full((7, 1), 3.0, requires_grad=True)], 0.1)
    with torch.enable_grad():
        for step in range(150):
            optimizer.zero_grad()
            rho = watts * level.sigmoid() * shares.softmax(-1)
            (-mm.DownlinkSE("m-mmse", 8, step + 1, bound="genie")(net, p, p, rho).sum()).backward()
            optimizer.step()
    wmmse = mm.WeightedMMSE(mm.Budget(station_watts=watts), num_iterations=100)
    for bound in ("genie", "hardening"):
        fixed, free = (mm.DownlinkSE(one, 100, bound=bound)(net, p, p, x) for one, x in (("m-mmse", rho), (wmmse, 1.0)))
        print(f"7 cells, M = 32, K = 4, reuse 1, 10 dB, by the bound {bound}: {free.sum() / fixed.sum() - 1:+.1%}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    warnings.filterwarnings("ignore", "WeightedMMSE has not converged")
    print(machine())
    one_cell()
    usual_network()
