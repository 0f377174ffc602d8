"""Train the unfolded data-aided receiver, and measure its BER and rate beside the linear receivers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from mmimo_torch.base import checks
from mmimo_torch.base.latex import as_latex
from mmimo_torch.base.random import cpu_generator, derive_seed
from mmimo_torch.base.storage import write_text
from mmimo_torch.commands.cluster import is_first_process, say
from mmimo_torch.commands.fitting import fit, shown_settings
from mmimo_torch.commands.folders import RESULTS
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.kept_drops import keep_drops
from mmimo_torch.commands.networks import Layout, NetworkOptions, describe, open_network, resolve
from mmimo_torch.commands.options import ReceiverOptions, Testing
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Run, tell
from mmimo_torch.files.load import Loaded
from mmimo_torch.files.options import FileOptions
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.link.combiners.combiner import COMBINERS
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.link.receivers.classical import DataAidedReceiver
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.network.legacy.configs import networks_of_config
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_iid
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.reports.board import Board
from mmimo_torch.reports.figures import drawn
from mmimo_torch.reports.link import LinkCurves
from mmimo_torch.reports.tables import write_json, write_records
from mmimo_torch.simulation.coding import LDPC
from mmimo_torch.simulation.measurement import LinkReport
from mmimo_torch.simulation.uplink import LinkSimulator
from mmimo_torch.training.link import LinkTraining


class _Data(NamedTuple):
    draw: Callable[[int, int], Network]
    test: Network
    test_blocks: int
    remarks: Remarks
    loaded: Loaded | None = None  # The one network, where there is one
    training_samples: Tensor | None = None
    test_samples: Tensor | None = None


def _data(source: NetworkOptions, layout: Layout, file: FileOptions, count: int, run: Run) -> _Data:
    """Fresh drops of a layout. Or those of one network, where training and the test share no channel sample."""
    if source.network is None and not layout.sampled:
        return _Data(layout.draw, layout.draw(count, derive_seed(source.seed, "test")), 1, Remarks(layout.seams()))
    with networks_of_config(run.version):
        loaded = open_network(source, layout, file, hold_out=True, folder=run.own_folder)
    net = loaded.net

    def draw(num_drops: int, seed: int) -> Network:
        return net[torch.randint(len(net), (num_drops,), generator=cpu_generator(seed, "drops"))]

    if loaded.unseen is None:
        return _Data(draw, net, max(1, count // len(net)), loaded.remarks, loaded)
    training, test = loaded.unseen.tensor_split(2)
    return _Data(draw, net, min(count, len(test)), loaded.remarks, loaded, training, test)


def main(options: Options, given: Values) -> None:
    run = Run(options, given, free=("test_drops", "code_rate"))
    how, testing = build(ReceiverOptions, run.values), build(Testing, run.values)
    if run.values.get("layout") == "cell-free":
        raise ValueError(
            "The learned receiver is for networks of cells, and layout is cell-free. Without cells, train a receiver "
            "of your own with LinkTraining, beside DataAidedReceiver."
        )
    usual = {"num_antennas": 64} | ({} if run.values.get("layout") == "square" else {"pilot_reuse": 3})
    source, layout, file = resolve(({} if how.network else usual) | run.values)
    parts = hardware_of(how.adc_bits, how.evm)
    for level in how.snr_db:
        checks.check_number("snr_db", level, -60, 60)

    untrained = partial(LearnedReceiver, how.bits_per_symbol, num_rounds=how.num_rounds, width=how.width, seed=how.seed)
    snr_range = (min(how.snr_db), max(how.snr_db))
    schedule = {name: getattr(how, name) for name in ("num_steps", "batch_size", "learning_rate", "seed")}
    count = checks.check_count("test_drops", testing.test_drops, checks.MAX_DROPS, least=2)
    data = _data(replace(source, precision="float32"), layout, file, count, run)
    receiver = untrained(fallback=bool(parts) or not is_iid(data.test))
    link = LinkSimulator(receiver, how.bits_per_symbol, channel=data.training_samples, **parts)
    job, test = LinkTraining(link, data.draw, powers=snr_range, **schedule), data.test
    if testing.code_rate is not None:  # Fail before the training, not after it.
        length = (test.coherence_symbols - test.num_pilots) * how.bits_per_symbol
        LDPC(length, testing.code_rate, how.bits_per_symbol, test.gains)
    run.start(how, testing, layout, file)
    if data.loaded is not None:
        keep_drops(data.loaded, run.folder)

    tell(data.remarks)
    say(f"Training on {run.device}. The test has {describe(test)}.")
    fit(job, run.folder, "learned", **run.fit_arguments(), max_steps=how.num_steps)
    if not is_first_process():
        return
    receiver.cpu().save(run.folder / "receiver.pt")
    say(f"Saved {run.folder / 'receiver.pt'}. Measuring.")
    receivers: dict[str, nn.Module] = {"learned": receiver, "untrained": untrained()}
    receivers["classical data-aided"] = DataAidedReceiver(how.bits_per_symbol)
    receivers["classical, with 4 interferers"] = DataAidedReceiver(how.bits_per_symbol, num_interferers=4)
    for name in ("m-mmse", "s-mmse", "m-zf", "mf"):
        if name != "m-zf" or test.num_antennas > test.num_pilots:
            receivers[COMBINERS[name].title] = Equalizer(name)
        else:
            say("M-ZF is left out: it needs more antennas than pilots.")
    simulator: Any = partial(LinkSimulator, bits_per_symbol=how.bits_per_symbol, channel=data.test_samples, **parts)
    links = {name: simulator(layer) for name, layer in receivers.items()}
    links["M-MMSE, perfect CSI"] = simulator(perfect_csi=True)
    untrained_one: Any = receivers["untrained"]
    untrained_one._seen = receiver._seen  # Its row says that it saw nothing.
    curves = _measure(
        {name: link.to(run.device) for name, link in links.items()},
        test.to(run.device),
        data.test_blocks,
        how,
        testing,
        run,
    )

    say(f"\n{curves.text()}")
    write_text(run.folder / "table.tex", "\n".join(as_latex(curves.rows(key), "") for key in ("ber", "rate")))
    write_records(run.folder / "link.csv", curves.records())
    write_json(run.folder / RESULTS, {"points": curves.records(), "ber_change": curves.changes()})
    figures = drawn({"ber_and_rate": curves.figure}, run.folder)
    with Board(run.folder / "tensorboard") as board:
        middle = curves.reports["learned"][curves.middle]
        scores = {"ber": middle.ber.mean, "rate": middle.rate.mean}
        board.show("learned", how.num_steps, figures, curves.rows("ber"))
        board.summarise("learned", how.num_steps, shown_settings(run), scores)
    run.farewell()


def _measure(
    links: dict[str, LinkSimulator], net: Network, blocks: int, how: ReceiverOptions, testing: Testing, run: Run
) -> LinkCurves:
    levels = sorted(set(how.snr_db))
    middle = levels[len(levels) // 2]
    reports: dict[str, dict[float, LinkReport]] = {name: {} for name in links}
    for name, level in tqdm([(n, level) for level in levels for n in links], unit="point", disable=run.output.quiet):
        power = channel_inversion(net, level)
        code_rate = testing.code_rate if level == middle else None
        seed = derive_seed(how.seed, "measurement")  # The same for all, so that comparisons are paired.
        reports[name][level] = links[name].evaluate(net, power, power, blocks, seed=seed, code_rate=code_rate)
    return LinkCurves(reports, levels, middle)
