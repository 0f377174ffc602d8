"""Our kernels against Sionna 2.2, in one run, at one precision and thread count: python -m benchmarks.against_sionna

Sionna makes one batched `lmmse_matrix` call for all base stations and symbols, at its best batch size, with the other
cells' estimates folded into the covariance. It is timed whole, "helped" by folding in only the pilots' B
directions, and as that call alone on a ready covariance. The limit is the machine's best rate for complex
matrix products.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from sionna.phy import config, mapping
from sionna.phy.mimo import lmmse_matrix, rzf_precoding_matrix
from torch import Tensor

import mmimo_torch as mm
from benchmarks.tables import aligned
from benchmarks.timing import chosen_device, machine, matmul_rate, seconds

PAPER_BLOCKS = 10_000
SYMBOLS = 260
Work = Callable[[], Any]
Result = tuple[str, list[float], float]


class Sionna:
    """M-MMSE from unit-variance pilot directions U [blocks, L, M, B], scaled so that the white floor is 1.

    If `helped`, it folds in the B directions instead of each foreign user's estimate, which is our own shortcut.
    """

    def __init__(self, net: mm.Network, power: Tensor, helped: bool) -> None:
        self.net, self.helped = net, helped
        self.precision = "single" if net.dtype == torch.float32 else "double"
        pilots = net.pilots.flatten().expand(net.num_cells, -1)

        def by_pilot(per_user: Tensor) -> Tensor:
            return per_user.new_zeros(net.num_cells, net.num_pilots).scatter_add(-1, pilots, per_user)

        snr = (power * net.gains / net.noise_power).flatten(1)
        self.received = 1 + net.num_pilots * by_pilot(snr)
        known = net.num_pilots * snr / self.received.gather(-1, pilots)
        self.floor = 1 + (snr * (1 - known)).sum(-1, keepdim=True)
        loads = snr * known / self.floor
        own = torch.eye(net.num_cells, dtype=torch.bool).repeat_interleave(net.users_per_cell, 1)
        self.signal, self.by_direction = loads[own].reshape(net.pilots.shape), by_pilot(loads * ~own)
        self.by_user, self.pilots = (values[~own].reshape(net.num_cells, -1) for values in (loads, pilots))

    def directions(self, pilot_signal: Tensor) -> Tensor:
        """From a signal that was sent with the identity pilot book."""
        return pilot_signal / (self.received * self.net.noise_power).sqrt().unsqueeze(-2)

    def estimates(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """√τ·ĥ of the served users, and of the rest."""

        def along(pilots: Tensor, loads: Tensor) -> Tensor:
            return directions.gather(
                -1, pilots.unsqueeze(-2).expand(*directions.shape[:-1], -1)
            ) * loads.sqrt().unsqueeze(-2)

        others = (
            directions * self.by_direction.sqrt().unsqueeze(-2) if self.helped else along(self.pilots, self.by_user)
        )
        return along(self.net.pilots, self.signal), others

    def fold(self, others: Tensor) -> Tensor:
        covariance = others @ others.mH
        covariance.diagonal(dim1=-2, dim2=-1).add_(1)
        return covariance

    def equalize(self, served: Tensor, others: Tensor, received: Tensor | None = None) -> tuple[Tensor | None, Tensor]:
        """Unbiased symbols and the SINR."""
        matrix = lmmse_matrix(served, self.fold(others), precision=self.precision)
        gain = (matrix * served.mT).sum(-1).real
        scale = gain * (self.floor * self.net.noise_power).sqrt()
        return None if received is None else (matrix / scale.unsqueeze(-1)) @ received, gain / (1 - gain)

    def draw(self, blocks: int) -> tuple[Tensor, Tensor]:
        shape = (blocks, self.net.num_cells, self.net.num_antennas, self.net.num_pilots)
        return self.estimates(torch.randn(shape, dtype=torch.complex64).to(self.net.dtype.to_complex()))

    def se(self, blocks: int) -> Tensor:
        return self.net.prelog * torch.log1p(self.equalize(*self.draw(blocks))[1]) / math.log(2)

    def call_alone(self, blocks: int) -> Work:
        served, others = self.draw(blocks)
        return partial(lmmse_matrix, served, self.fold(others), precision=self.precision)


def best_batch(make: Callable[[int], Work]) -> tuple[Work, int]:
    works = {blocks: make(blocks) for blocks in (1, 2, 4, 8)}
    times = dict(zip(works, seconds(*works.values(), rounds=3), strict=True))
    blocks = min(works, key=lambda count: times[count] / count)
    return works[blocks], blocks


def per_block(*timed: tuple[Work, int]) -> list[float]:
    works, counts = zip(*timed, strict=True)
    return [time / count for time, count in zip(seconds(*works, rounds=21), counts, strict=True)]


def ergodic(dtype: torch.dtype) -> list[Result]:
    drops = mm.hex_network(10, 4, 200, 32, dtype=dtype)
    powers = mm.channel_inversion(drops)
    net, power = drops[0], powers[0]
    exact, sampled = mm.ExactSE(), mm.MonteCarloSE(num_blocks=1000)
    rivals = [Sionna(net, power, helped) for helped in (False, True)]
    truth, ours = exact(net, power, power), sampled.estimate(net, power, power)
    assert ((ours.se - truth).abs() < 5 * ours.standard_error).all()
    for rival in rivals:
        theirs = torch.cat([rival.se(4) for _ in range(25)])
        assert ((theirs.mean(0) - truth).abs() < 5 * theirs.std(0) / 10).all()
    needed = (ours.standard_error / truth / 1e-3).square() * 1000
    print(f"Blocks for a standard error of 0.1%: median user {needed.median():.0f}, worst {needed.max():.0f}")

    theirs_timed = [best_batch(lambda blocks, rival=rival: partial(rival.se, blocks)) for rival in rivals]
    ours_timed = [(partial(exact, drops, powers, powers), 32), (partial(sampled, net, power, power), 1000)]
    drop, block, *others = per_block(*ours_timed, *theirs_timed, best_batch(rivals[1].call_alone))
    # The exact SE: two real products [25 nodes, B + 1] × [B + 1, K]. A block: whitening, then a 40 × 10 Gram matrix.
    return [
        ("exact SE, per drop", [drop, *(time * PAPER_BLOCKS for time in others)], 19 * 4 * 25 * 41 * 10),
        ("Monte Carlo, per block", [block, *others], 19 * 8 * (30 * 30 * 10 + 40 * 10 * 10 + 30**3 / 10)),
    ]


def combiner(label: str, users: int, reuse: int, dtype: torch.dtype) -> Result:
    net = mm.hex_network(users, reuse, 200, dtype=dtype)
    power = mm.channel_inversion(net)
    rivals = [Sionna(net, power, helped) for helped in (False, True)]

    def work(rival: Sionna | None, blocks: int) -> Work:
        channel = mm.RayleighChannel()(net, blocks, seed=0)
        bits = torch.randint(2, (blocks, 19, users, 2 * SYMBOLS), generator=torch.Generator(net.device).manual_seed(0))
        pilot_signal = mm.PilotSignal("identity")(channel, net, power, seed=0)
        estimate = mm.MMSEEstimator("identity")(pilot_signal, net, power)
        received = mm.PayloadSignal()(channel, mm.Mapper(2)(bits.to(dtype)), net, power, seed=0)
        if rival is None:
            return partial(mm.Equalizer(mm.MultiCellMMSE()), received, estimate, power)
        return partial(rival.equalize, *rival.estimates(rival.directions(pilot_signal)), received)

    symbols, noise = work(None, 1)()
    tolerance = 2e-3 if dtype == torch.float32 else 1e-9
    for rival in rivals:
        torch.testing.assert_close((symbols, 1 / noise), work(rival, 1)(), rtol=tolerance, atol=tolerance)
    times = per_block(
        *(best_batch(partial(work, rival)) for rival in (None, *rivals)), best_batch(rivals[1].call_alone)
    )
    small, large = sorted((net.num_pilots, 200))
    products = small**2 * large + small**3 / 6 + users * (small**2 + small * large + 200 * SYMBOLS)
    return label, times, 19 * 8 * products


def whole_link(dtype: torch.dtype) -> Result:
    """From bits to LLRs at β = 3, K = 10, M = 64 and 16-QAM. Sionna has no multi-cell estimator, so it gets ours."""
    net = mm.hex_network(10, 3, 64, dtype=dtype)
    power, link = mm.channel_inversion(net), mm.LinkSimulator(pilot_book="identity")
    rivals = [Sionna(net, power, helped) for helped in (False, True)]
    mapper, demapper = (
        mapping.Mapper("qam", 4, precision=rivals[0].precision),
        mapping.Demapper("app", "qam", 4, precision=rivals[0].precision),
    )

    def theirs(rival: Sionna, blocks: int) -> Tensor:
        channel = link.channel(net, blocks, seed=0)
        estimates = rival.estimates(rival.directions(link.pilots(channel, net, power, seed=0)))
        bits = torch.randint(2, (blocks, 19, 10, 1080), dtype=dtype)
        symbols, sinr = rival.equalize(*estimates, link.payload(channel, mapper(bits), net, power, seed=0))
        return (demapper(symbols, 1 / sinr.unsqueeze(-1)) > 0) != bits

    ours = link(net, power, power, 4, seed=0).errors().mean()
    assert all(abs(theirs(rival, 4).to(dtype).mean() / ours - 1) < 0.02 for rival in rivals)
    works = [lambda blocks: partial(link, net, power, power, blocks, seed=0)]
    works += [lambda blocks, rival=rival: partial(theirs, rival, blocks) for rival in rivals]
    times = per_block(*map(best_batch, works), best_batch(rivals[1].call_alone))
    return "bits to LLRs, per block", times, 19 * 8 * 64 * (190 * 300 + 10 * 270 + 30 * 70)


def downlink(dtype: torch.dtype, precoder: str) -> Result:
    """The same in the downlink, with unit-norm precoders, for users who know their gains.

    Sionna's own precoder is RZF, and M-MMSE is its `lmmse_matrix` again. It gets the channel and the pilots from us,
    and the mean interference for free. Our time has that mean in each call, which for RZF is one for every 64 blocks.
    """
    net, count = mm.hex_network(10, 3, 64, dtype=dtype), 19 * 10
    power = mm.channel_inversion(net)
    rho = power.mean().expand_as(power)
    link = mm.DownlinkSimulator(precoder, user_knows="gain", pilot_book="identity")
    rivals = [Sionna(net, power, helped) for helped in (False, True)]
    precision = rivals[0].precision
    mapper, demapper = (
        mapping.Mapper("qam", 4, precision=precision),
        mapping.Demapper("app", "qam", 4, precision=precision),
    )

    def responses(rival: Sionna, blocks: int) -> Tensor:
        channel = link.channel(net, blocks, seed=0)
        served, others = rival.estimates(rival.directions(link.pilots(channel, net, power, seed=0)))
        if precoder == "rzf":
            w = rzf_precoding_matrix(
                served.mH.resolve_conj(), (1 / rival.floor.mT).expand(blocks, -1), precision=precision
            )
        else:
            w = lmmse_matrix(served, rival.fold(others), precision=precision).mH
            w = w / w.norm(dim=-2, keepdim=True)
        return (channel.flatten(2, 3).conj() @ (w * rho.sqrt().unsqueeze(-2))).transpose(1, 2).flatten(2)

    rest = 1 + (responses(rivals[1], 100).abs().square() * (1 - torch.eye(count))).sum(-1).mean(0).unsqueeze(-1)

    def theirs(rival: Sionna, blocks: int) -> Tensor:
        r, bits = responses(rival, blocks), torch.randint(2, (blocks, count, 1080), dtype=dtype)
        y, gain = r @ mapper(bits) + torch.randn(blocks, count, 270, dtype=r.dtype), r.diagonal(0, 1, 2).unsqueeze(-1)
        return (demapper(y / gain, rest / gain.abs().square()) > 0) != bits

    ours = link(net, power, power, rho, 8, seed=0).errors().mean()
    assert all(abs(theirs(rival, 8).to(dtype).mean() / ours - 1) < 0.03 for rival in rivals)
    if precoder == "rzf":
        timed = partial(link.evaluate, net, power, power, rho, 64), 64
    else:
        timed = best_batch(lambda blocks: partial(link, net, power, power, rho, blocks, seed=0))
    works = [lambda blocks, rival=rival: partial(theirs, rival, blocks) for rival in rivals]
    times = per_block(timed, *map(best_batch, works), best_batch(rivals[1].call_alone))
    return f"the downlink with {precoder.upper()}, per block", times, 19 * 8 * (64 * 190 * 40 + 10 * 190 * 270)


@torch.no_grad()
def main() -> None:
    torch.manual_seed(0)
    chosen_device(__doc__)
    config.device = str(torch.empty(0).device)
    print(machine())
    for dtype in (torch.float32, torch.float64):
        rate = matmul_rate(dtype)
        print(f"\n{dtype}: complex matrix products run at {rate / 1e9:.0f} GFLOP/s")
        results = [
            *ergodic(dtype),
            combiner("combiner, per block", 10, 4, dtype),
            combiner("the same, B = 210", 30, 7, dtype),
            whole_link(dtype),
            downlink(dtype, "m-mmse"),
            downlink(dtype, "rzf"),
        ]
        rows = [["work", "ours (ms)", "Sionna", "Sionna, helped", "its call alone", "share of the product rate"]]
        for label, (ours, *theirs), operations in results:
            ratios = (f"{time / ours:,.{0 if time > 20 * ours else 1}f}×" for time in theirs)
            rows.append([label, f"{ours * 1e3:.3g}", *ratios, f"{operations / ours / rate:.1%}"])
        print(aligned(rows))


if __name__ == "__main__":
    main()
