"""Draw the paper's three figures, print its published gains beside ours, and check its other claims."""

from functools import cache

from tqdm import tqdm

from mmimo_torch.base import checks
from mmimo_torch.base.intervals import for_table
from mmimo_torch.base.latex import as_latex
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.storage import write_text
from mmimo_torch.base.text import aligned
from mmimo_torch.commands.cluster import say
from mmimo_torch.commands.folders import RESULTS
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.options import Study
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Run
from mmimo_torch.network.layouts import hex_network
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.over_drops import se_of_drops
from mmimo_torch.power.se_choice import Scheme, choose_se
from mmimo_torch.reports import paper
from mmimo_torch.reports.figures import optional_figure, save
from mmimo_torch.reports.tables import write_json, write_records


def main(options: Options, given: Values) -> None:
    run = Run(options, given)
    study = build(Study, run.values)
    antennas = {checks.check_count("num_antennas", size, checks.MAX_ANTENNAS) for size in study.num_antennas}
    checks.check_count("num_drops", study.num_drops, checks.MAX_DROPS, least=2)
    checks.check_count("num_blocks", study.num_blocks, checks.MAX_BLOCKS)
    checks.check_number("shadowing_db", study.shadowing_db, 0, 40)
    derive_seed(study.seed)
    run.start(study)

    sums = _sums(study, paper.points(antennas), study.seam, run)
    gains, claims = paper.gains(sums), paper.claims(sums)
    seamless = paper.gains(_sums(study, paper.quoted_points(), False, run)) if study.seam else gains
    write_records(run.folder / "sum_se.csv", paper.records(sums))
    summary = [
        {
            "pilot_reuse": b,
            "users_per_cell": k,
            "gain": gains[b, k][2],
            "gain_without_seam": seamless[b, k][2],
            "published": published,
        }
        for (b, k), published in paper.PUBLISHED.items()
    ]
    write_json(run.folder / RESULTS, {"gains": summary, "claims": [claim._asdict() for claim in claims]})
    with optional_figure("of the paper"):
        for name, figure in paper.figures(sums).items():
            save(figure, run.folder / name)

    rows = [["at M = 200", "M-MMSE", "S-MMSE", "gain", *["without a seam"] * study.seam, "published"]]
    for key, (ours, theirs, gain) in gains.items():
        figures = [for_table(se, ".1f") for se in (ours, theirs)]
        figures += [for_table(one, ".1%") for one in [gain, *[seamless[key][2]] * study.seam]]
        rows.append(["β = {}, K = {}".format(*key), *figures, f"{paper.PUBLISHED[key]:.0%}"])
    write_text(run.folder / "table.tex", as_latex(rows, "Sum SE per cell in bit/s/Hz."))
    if study.seam:
        say("note: 19 cells have a seam, where neighbours share pilots. For the claims without, use --seam false.")
    say(f"\nSum SE per cell in bit/s/Hz, with {study.shadowing_db:.3g} dB shadowing\n{aligned(rows)}\n")
    for claim in claims:
        say(f"{'holds' if claim.holds else 'FAILS'}: {claim.text}\n       {claim.evidence}")
    run.farewell(tensorboard=False)


def _sums(study: Study, points: list[paper.Point], seam: bool, run: Run) -> paper.Sums:
    @cache
    def drops(reuse: int, users: int) -> Network:
        cells = 19 if seam else 21 if reuse < 4 else 28
        return hex_network(
            users, reuse, 1, study.num_drops, study.seed, num_cells=cells, shadowing_db=study.shadowing_db
        )

    sums: paper.Sums = {}
    for point in tqdm(points, unit="point", disable=run.output.quiet):
        net = drops(point.pilot_reuse, point.users_per_cell).replace(num_antennas=point.num_antennas).to(run.device)
        layer, _ = choose_se(net, Scheme(point.combiner), "sweep", point.method, study.num_blocks, study.seed)
        se = se_of_drops(layer, net, channel_inversion(net))
        sums[point] = se.sum(-1).mean(-1).cpu()
    return sums
