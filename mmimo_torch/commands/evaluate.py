"""Sweep the ergodic SE over antennas, users, reuse, SNR and combiners, into a table and a plot."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, cast

import numpy as np
from tqdm import tqdm

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.base.latex import as_latex
from mmimo_torch.base.storage import FORMAT_VERSION, replacing, write_text
from mmimo_torch.commands.cluster import say, warn
from mmimo_torch.commands.folders import RESULTS
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.link_curves import Trial, measure, publish
from mmimo_torch.commands.networks import open_network, resolve, with_doppler
from mmimo_torch.commands.own_code import combiner_of
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Run, tell
from mmimo_torch.commands.slots import Slot, slot_for, slot_options
from mmimo_torch.commands.sweep_options import MAX_POINTS, SIZES, Sweep
from mmimo_torch.efficiency.lsfd import decoding_of
from mmimo_torch.files.load import read_network
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.link.combiners.combiner import check_combiners, title_of
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.link.receivers.classical import DataAidedReceiver
from mmimo_torch.network.links import power_warnings
from mmimo_torch.network.network import Network
from mmimo_torch.network.pilot_rules import greedy_drop
from mmimo_torch.network.views import require_cells, require_still, sum_name
from mmimo_torch.ofdm.link import RECEIVERS
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.over_drops import figures_of_drops
from mmimo_torch.power.se_choice import Choice, Scheme, choose_se
from mmimo_torch.reports.figures import drawn
from mmimo_torch.reports.sweep import (
    AXES,
    axis_names,
    shown_value,
    sweep_caption,
    sweep_distribution,
    sweep_figure,
    sweep_rows,
    sweep_table,
)
from mmimo_torch.reports.tables import write_json, write_records
from mmimo_torch.simulation.downlink import DownlinkSimulator
from mmimo_torch.simulation.uplink import LinkSimulator


class _Networks:
    """The network at each point of the sweep."""

    def __init__(self, sweep: Sweep, values: dict[str, Any]) -> None:
        fixed = {name: value for name, value in values.items() if name not in SIZES}
        self.on_slot = slot_options(values, with_link=sweep.bits_per_symbol is not None)
        self.source, self.layout, self.file = resolve(fixed)
        self.from_file, self.sampled_file = None, False
        if self.source.network is not None:
            file = replace(self.file, num_antennas=sweep.num_antennas[0] if sweep.num_antennas else None)
            if sweep.pilot_reuse and file.num_pilots:
                raise ValueError("Give the number of pilots once: as num_pilots or as pilot_reuse.")
            loaded = read_network(self.source.network, file, with_pilots=not sweep.pilot_reuse)
            if sweep.power_watts is not None:
                loaded.require_noise()
            tell(loaded.remarks)
            self.sampled_file = loaded.from_samples
            self.from_file = with_doppler(loaded.net.to(self.source.dtype).flatten(), self.layout)

    def seams(self, sweep: Sweep) -> list[str]:
        reuses: Sequence[Any] = [] if self.from_file is not None else sweep.pilot_reuse or [self.layout.pilot_reuse]
        return [note for reuse in reuses for note in replace(self.layout, pilot_reuse=reuse).seams()]

    def at(self, sizes: dict[str, Any], first_only: bool = False) -> Network:
        given: dict[str, Any] = {name: size for name, size in sizes.items() if size is not None}
        if self.from_file is None:
            source = replace(self.source, num_drops=1) if first_only else self.source
            return open_network(source, replace(self.layout, **given), self.file).net
        net = self.from_file[:1] if first_only else self.from_file
        if given.keys() - {"num_antennas"}:
            require_cells(net, "A sweep of users_per_cell or pilot_reuse", "sample_users or num_pilots")
        users = given.get("users_per_cell", net.users_per_cell)
        if users > net.users_per_cell:
            raise ValueError(f"users_per_cell is {users}, and no cell of the file has more than {net.users_per_cell}.")
        changes: dict[str, Any] = {"gains": net.gains[..., :users], "pilots": net.pilots[..., :users]}
        if net.correlation is not None:
            changes["correlation"] = net.correlation[..., :users, :, :]
        if net.line_of_sight is not None:
            changes["line_of_sight"] = net.line_of_sight[..., :users, :]
        if net.doppler is not None:
            changes["doppler"] = net.doppler[..., :users]
        if "pilot_reuse" in given:
            count = changes["num_pilots"] = checks.check_count(
                "num_pilots", given["pilot_reuse"] * users, checks.MAX_PILOTS
            )
            changes["pilots"] = np.stack([greedy_drop(gains, count) for gains in changes["gains"].numpy()])
        antennas = given.get("num_antennas", net.num_antennas)
        return net.replace(**changes, num_antennas=antennas, labels=None, user_positions=None)


def main(options: Options, given: Values) -> None:
    run = Run(options, given)
    lists = options.swept(run.values)
    checks.check_count("The number of points", math.prod(map(len, lists.values())), MAX_POINTS)
    settings = [dict(zip(lists, chosen, strict=True)) for chosen in product(*lists.values())]
    draws: list[bool] = []
    # A point that cannot exist should fail now.
    studies = [_study(run.values | setting, draws) for setting in settings]
    if run.values.get("num_blocks") is not None and not any(draws):
        raise ValueError("num_blocks has no effect, since nothing is sampled. Set method to monte-carlo.")
    networks, sweep, _ = studies[0]
    work = [(setting, *study[:2], size) for setting, study in zip(settings, studies, strict=True) for size in study[2]]
    trials = _trials(work, run.device) if sweep.bits_per_symbol is not None else None
    run.start(
        *(
            [run.problem_values()]
            if lists
            else [networks.source, networks.layout, networks.on_slot, networks.file, sweep]
        )
    )

    notes = [note for networks, sweep, _ in studies for note in networks.seams(sweep)]
    tell(Remarks(list(dict.fromkeys(notes))))
    if any(networks.layout.sampled or networks.sampled_file for networks, *_ in studies):
        warn(
            "The sweep is on the Gaussian model of the samples. For the SE on the samples themselves, use EmpiricalSE."
        )
    if trials is not None:
        publish(measure(trials, sweep.snr_db or [0.0], run), run, paired=False)
        run.farewell(tensorboard=False)
        return
    records: list[dict[str, Any]] = []
    for setting, networks, sweep, size in tqdm(work, unit="network", disable=run.output.quiet):
        net = networks.at(size).to(run.device)
        reuse, slot = size["pilot_reuse"] or networks.layout.pilot_reuse, slot_for(networks.on_slot, net)
        points = _points(slot.grid.fit(net) if slot else net, slot, reuse, sweep, networks.source.seed)
        records += [setting | point for point in points]
    if not records:
        raise ValueError("No point of the sweep exists.")
    users, axes = [record.pop("users") for record in records], [*AXES, *lists]
    arrays: dict[str, Any] = {f"se_{row}": se for row, se in enumerate(users)}
    with replacing(run.folder / "users.npz") as file:
        np.savez(file, **arrays, format_version=FORMAT_VERSION)
    say(f"\n{sweep_table(records, axes, sum_name(net))}")
    write_records(run.folder / "sweep.csv", records)
    write_text(run.folder / "table.tex", as_latex(sweep_rows(records, axes, sum_name(net)), "", sweep_caption(records)))
    write_json(run.folder / RESULTS, {"points": records})
    figures = {
        "se_distribution": partial(sweep_distribution, records, axes, users),
        "sweep": partial(sweep_figure, records, axes, sum_name(net)),
    }
    drawn(figures, run.folder)
    run.farewell(tensorboard=False)


def _study(values: Values, draws: list[bool]) -> tuple[_Networks, Sweep, list[dict[str, Any]]]:
    """The networks, the checked options, and the sizes to go through. `draws` gets whether each size takes blocks."""
    sweep = build(Sweep, values)
    networks = _Networks(sweep, values)
    sizes = [dict(zip(SIZES, point, strict=True)) for point in product(*(getattr(sweep, n) or [None] for n in SIZES))]
    for size in sizes:
        sweep = sweep.resolved(net := networks.at(size, first_only=True))
        slot = slot_for(networks.on_slot, net)
        draws.append(
            sweep.bits_per_symbol is not None or _takes_blocks(sweep, slot.grid.fit(net) if slot else net, slot)
        )
    return networks, sweep, sizes


def _trials(work: list[tuple[Values, _Networks, Sweep, Values]], device: str) -> dict[str, Trial]:
    """A curve for each receiver and each point of the other options, named by what varies."""
    points: list[tuple[Values, _Networks, Sweep, Network]] = [
        (setting | size | {"adc_bits": bits, "evm": evm}, networks, sweep, networks.at(size).to(device))
        for setting, networks, sweep, size in work
        for bits, evm in sweep.hardware()
    ]
    varying, trials = [key for key in points[0][0] if len({str(point[0][key]) for point in points}) > 1], {}
    for values, networks, sweep, net in points:
        slot, blocks = slot_for(networks.on_slot, net), 4 if sweep.num_blocks is None else sweep.num_blocks
        for name in sweep.combiner or ():
            if name in RECEIVERS or _exists(combiner_of(name), net, slot):
                link = _link(name, sweep, slot, hardware_of(values["adc_bits"], values["evm"])).to(device)
                title = RECEIVERS.get(name) or title_of(combiner_of(name))
                label = ", ".join([title, *(f"{axis_names(key)[0]} {shown_value(values[key])}" for key in varying)])
                fitted = slot.grid.fit(net) if slot else net
                trials[label] = Trial(link, fitted, blocks, networks.source.seed, sweep.code_rate, sweep.memory_gb)
    if not trials:
        raise ValueError("No point of the sweep exists.")
    return trials


def _link(name: str, sweep: Sweep, slot: Slot | None, parts: dict[str, Any]) -> Any:
    bits, receiver = cast(int, sweep.bits_per_symbol), name if name in RECEIVERS else combiner_of(name)
    if slot is not None:
        return slot.link(receiver, bits, **parts)
    if sweep.direction == "downlink":
        knows, normalization = (
            "gain" if sweep.bound == "genie" else "mean",
            sweep.scheme(receiver, None, None).normalization,
        )
        return DownlinkSimulator(
            receiver, bits, user_knows=knows, normalization=normalization, distributed=sweep.distributed
        )
    if name == "irc":
        raise ValueError("irc is a receiver of an OFDM slot. Add --slot dmrs, or leave it out.")
    return LinkSimulator(DataAidedReceiver(bits) if name == "data-aided" else receiver, bits, lsfd=sweep.lsfd, **parts)


def _exists(combiner: Any, net: Network, slot: Slot | None) -> bool:
    try:
        check_combiners([combiner], net) if slot is None else slot.check(combiner, net)
    except ValueError as error:
        warn(f"Left out: {error}")
        return False
    return True


def _choice(net: Network, slot: Slot | None, scheme: Scheme, sweep: Sweep, seed: int = 0) -> Choice:
    if slot is None:
        return choose_se(net, scheme, "sweep", sweep.method, sweep.num_blocks, seed)
    return slot.se(net, scheme.combiner, sweep.method, 4 if sweep.num_blocks is None else sweep.num_blocks, seed)


def _takes_blocks(sweep: Sweep, net: Network, slot: Slot | None) -> bool:
    """Whether num_blocks applies. It refuses now what a layer would refuse later."""
    schemes = [sweep.scheme(combiner_of(name), *sweep.hardware()[0]) for name in sweep.combiner or ()]
    if sweep.method in ("exact", "deterministic") and any(one.bound_name == "side-information" for one in schemes):
        require_cells(net, f"The method {sweep.method}, without lsfd,", "monte-carlo")
    chosen = [_choice(net, slot, scheme, sweep) for scheme in schemes]
    if sweep.num_blocks is not None:
        checks.check_count("num_blocks", sweep.num_blocks, checks.MAX_BLOCKS)
    if sweep.bound == "estimation":
        require_still(net, "The estimation bound", "the hardening bound")
    for layer, method in chosen:
        if method != "monte-carlo" and slot is None:
            cast(Any, layer)._require(net, f"The method {method}", "monte-carlo")
    # Released calls give it for bounds that have a closed form.
    usual = sweep.method == "auto" and any(scheme.bound_name != "side-information" for scheme in schemes)
    return usual or any(one.method == "monte-carlo" for one in chosen)


def _method_name(scheme: Scheme, method: str) -> str:
    """As the records have it: a simulation on the true channels goes by its layer."""
    if method != "monte-carlo" or scheme.bound_name == "side-information":
        return method
    return "downlink" if scheme.direction == "downlink" else "empirical"


def _bound_name(scheme: Scheme) -> str:
    if scheme.direction == "downlink":
        return scheme.bound_name + ", distributed" * scheme.by_link
    return scheme.bound_name + f", lsfd {decoding_of(scheme.combiner, scheme.lsfd)}" * scheme.by_link


def _points(net: Network, slot: Slot | None, reuse: int | None, sweep: Sweep, seed: int) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for name in sweep.combiner or ():
        if not _exists(combiner := combiner_of(name), net, slot):
            continue
        for level, (bits, evm) in product([None] if sweep.power_watts else sweep.snr_db or [0.0], sweep.hardware()):
            power = (
                net.active.to(net.dtype) * (sweep.power_watts or 0) if level is None else channel_inversion(net, level)
            )
            for warning in (
                power_warnings(net, power, f"At {sweep.power_watts} W") if level is None and not records else ()
            ):
                warn(warning)
            scheme = sweep.scheme(combiner, bits, evm)
            layer, method = _choice(net, slot, scheme, sweep, seed)
            with memory_bound(sweep.memory_gb):
                se, figures = figures_of_drops(layer, net, power)
            record = {"num_antennas": net.num_antennas, "users_per_cell": net.users_per_cell, "pilot_reuse": reuse}
            point: dict[str, Any] = record | {
                "num_pilots": net.num_pilots,
                "snr_db": level,
                "combiner": name,
                "method": _method_name(scheme, method),
            }
            for key, figure in figures.items():
                point[key], point[f"{key}_half_width"] = figure
            point |= {"adc_bits": bits, "evm": evm, "bound_name": _bound_name(scheme)}
            point["normalization"] = scheme.normalization
            records.append(point | {"users": se.masked_fill(~net.active, math.nan).numpy(force=True)})
    return records
