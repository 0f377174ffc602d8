"""Draw the paper's three figures, print its published gains beside ours, and check its other claims."""

from collections.abc import Sequence
from dataclasses import dataclass

from tqdm import tqdm

from mmimo_torch.base import checks
from mmimo_torch.commands.parsing import Options, build
from mmimo_torch.commands.runs import RESULTS, Output, Run, say
from mmimo_torch.efficiency.methods import se_of_drops
from mmimo_torch.network.layouts import hex_network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.reports import paper
from mmimo_torch.reports.figures import save
from mmimo_torch.reports.tables import aligned, write_json, write_records


@dataclass(frozen=True, kw_only=True)
class Study:
    """The study.

    Args:
        shadowing_db: the standard deviation of shadowing. The paper states a variance of 5.
        num_antennas: the values of M. The gains are quoted at 200, which is always added.
        num_drops: for each curve.
        num_blocks: for Monte Carlo, in each drop.
        seed: of the drops and the blocks.
    """

    shadowing_db: float = 5**0.5
    num_antennas: Sequence[int] = (10, 25, 50, 75, 100, 150, 200, 250, 300, 400, 500)
    num_drops: int = 100
    num_blocks: int = 4
    seed: int = 0


def main(arguments: Sequence[str]) -> None:
    options = Options("reproduce", __doc__, Study, Output)
    run = Run(options, options.parse(arguments))
    study = build(Study, run.values)
    antennas = {checks.check_count("num_antennas", size, checks.MAX_ANTENNAS) for size in study.num_antennas}
    checks.check_count("num_drops", study.num_drops, checks.MAX_DROPS, least=2)
    checks.check_count("num_blocks", study.num_blocks, checks.MAX_BLOCKS)
    drops = {
        (reuse, users): hex_network(users, reuse, 1, study.num_drops, study.seed, shadowing_db=study.shadowing_db)
        for reuse, users in paper.NETWORKS
    }
    run.start(study)

    sums: paper.Sums = {}
    for point in tqdm(paper.points(antennas), unit="point", disable=run.output.quiet):
        net = drops[point.pilot_reuse, point.users_per_cell].replace(num_antennas=point.num_antennas).to(run.device)
        se = se_of_drops(net, channel_inversion(net), point.combiner, point.method, study.num_blocks, study.seed)
        sums[point] = se.sum(-1).mean(-1).cpu()

    gains, claims = paper.gains(sums), paper.claims(sums)
    rows = [["at M = 200", "M-MMSE", "S-MMSE", "gain", "published"]]
    for (reuse, users), (ours, theirs, gain) in gains.items():
        rows.append(
            [
                f"β = {reuse}, K = {users}",
                f"{ours:.1f}",
                f"{theirs:.1f}",
                f"{gain:.1%}",
                f"{paper.PUBLISHED[reuse, users]:.0%}",
            ]
        )
    say(f"\nSum SE per cell in bit/s/Hz, with {study.shadowing_db:.3g} dB shadowing\n{aligned(rows)}\n")
    for claim in claims:
        say(f"{'holds' if claim.holds else 'FAILS'}: {claim.text}\n       {claim.evidence}")
    for name, figure in paper.figures(sums).items():
        save(figure, run.folder / name)
    write_records(run.folder / "sum_se.csv", paper.records(sums))
    summary = [
        {"pilot_reuse": b, "users_per_cell": k, "gain": g[2], "published": paper.PUBLISHED[b, k]}
        for (b, k), g in gains.items()
    ]
    write_json(run.folder / RESULTS, {"gains": summary, "claims": [claim._asdict() for claim in claims]})
    run.farewell(tensorboard=False)
