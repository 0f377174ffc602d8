"""Measuring links against the SNR, for `evaluate` and `learned-receiver`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from tqdm import tqdm

from mmimo_torch.base.latex import as_latex
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.storage import write_text
from mmimo_torch.commands.cluster import say
from mmimo_torch.commands.folders import RESULTS
from mmimo_torch.commands.runs import Run
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.reports.figures import drawn
from mmimo_torch.reports.link import LinkCurves
from mmimo_torch.reports.tables import write_json, write_records
from mmimo_torch.simulation.downlink import DownlinkSimulator
from mmimo_torch.simulation.measurement import LinkReport


class Trial(NamedTuple):
    """One curve."""

    link: Any
    net: Network
    num_blocks: int
    seed: int
    code_rate: float | None
    memory_gb: float | None = None

    def at(self, level: float, coded: bool) -> LinkReport:
        link, net = self.link, self.net
        powers = [p := channel_inversion(net, level), p]
        powers += [link._layer()._equal_shares(net, p)] if isinstance(link, DownlinkSimulator) else []
        seed = derive_seed(self.seed, "measurement")  # The same for all, so that comparisons are paired.
        code_rate = self.code_rate if coded else None
        return link.evaluate(net, *powers, self.num_blocks, seed=seed, code_rate=code_rate, memory_gb=self.memory_gb)


def measure(trials: dict[str, Trial], snr_db: Sequence[float], run: Run, always_coded: bool = True) -> LinkCurves:
    """A code is decoded at every SNR, or else only at the middle one."""
    levels = sorted(set(snr_db))
    middle = levels[len(levels) // 2]
    reports: dict[str, dict[float, LinkReport]] = {name: {} for name in trials}
    for name, level in tqdm([(n, level) for level in levels for n in trials], unit="point", disable=run.output.quiet):
        reports[name][level] = trials[name].at(level, always_coded or level == middle)
    return LinkCurves(reports, levels, middle)


def publish(curves: LinkCurves, run: Run, paired: bool = True) -> dict[str, Figure]:
    say(f"\n{curves.text(paired)}")
    write_text(run.folder / "table.tex", "\n".join(as_latex(curves.rows(key), "") for key in curves.keys))
    write_records(run.folder / "link.csv", curves.records())
    write_json(run.folder / RESULTS, {"points": curves.records(), "ber_change": curves.changes() if paired else {}})
    return drawn({"ber_and_rate": curves.figure}, run.folder)
