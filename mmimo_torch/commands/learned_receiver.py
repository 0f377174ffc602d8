"""Train the unfolded data-aided receiver, and measure its BER and rate beside the linear receivers."""

from torch import nn
from tqdm import tqdm

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.commands.cluster import is_first_process
from mmimo_torch.commands.fitting import fit
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.networks import Layout, describe
from mmimo_torch.commands.options import ReceiverOptions, Testing
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import RESULTS, Run, say, tell
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.link.coding import LDPC
from mmimo_torch.link.combiners.combiner import COMBINERS, named_combiner
from mmimo_torch.link.measurement import LinkReport
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.link.simulator import LinkSimulator
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import require_iid
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.reports.board import Board, shown_settings
from mmimo_torch.reports.figures import save
from mmimo_torch.reports.link import LinkCurves
from mmimo_torch.reports.tables import write_json, write_records
from mmimo_torch.training.learning import LinkTraining


def main(options: Options, given: Values) -> None:
    run = Run(options, given, free=("test_drops", "code_rate"))
    defaults = {"num_antennas": 64} | ({} if run.values.get("layout") == "square" else {"pilot_reuse": 3})
    how, testing = build(ReceiverOptions, run.values), build(Testing, run.values)
    layout = build(Layout, defaults | run.values).resolved()
    for level in how.snr_db:
        checks.check_number("snr_db", level, -60, 60)

    def untrained() -> LearnedReceiver:
        return LearnedReceiver(how.bits_per_symbol, num_rounds=how.num_rounds, width=how.width, seed=how.seed)

    receiver, snr_range = untrained(), (min(how.snr_db), max(how.snr_db))
    schedule = {name: getattr(how, name) for name in ("num_steps", "batch_size", "learning_rate", "seed")}
    job = LinkTraining(LinkSimulator(receiver, how.bits_per_symbol), layout.draw, powers=snr_range, **schedule)
    require_iid(layout.draw(1, 0), "The learned receiver", "correlated: false")
    count = checks.check_count("test_drops", testing.test_drops, checks.MAX_DROPS, least=2)
    test = layout.draw(count, derive_seed(how.seed, "test"))
    if testing.code_rate is not None:  # Fail before the training, not after it.
        length = (test.coherence_symbols - test.num_pilots) * how.bits_per_symbol
        LDPC(length, testing.code_rate, how.bits_per_symbol, test.gains)
    run.start(how, testing, layout)

    tell(Remarks(layout.seams()))
    say(f"Training on {run.device}. The test has {describe(test)}.")
    fit(job, run.folder, "learned", **run.fit_arguments(), max_steps=how.num_steps)
    if not is_first_process():
        return
    receiver.cpu().save(run.folder / "receiver.pt")
    say(f"Saved {run.folder / 'receiver.pt'}. Measuring.")
    receivers: dict[str, nn.Module] = {"learned": receiver, "untrained": untrained()}
    for name in ("m-mmse", "s-mmse", "m-zf", "mf"):
        if name != "m-zf" or test.num_antennas > test.num_pilots:
            receivers[COMBINERS[name].title] = Equalizer(named_combiner(name))
        else:
            say("M-ZF is left out: it needs more antennas than pilots.")
    links = {name: LinkSimulator(layer, how.bits_per_symbol) for name, layer in receivers.items()}
    links["M-MMSE, perfect CSI"] = LinkSimulator(None, how.bits_per_symbol, perfect_csi=True)
    curves = _measure(
        {name: link.to(run.device) for name, link in links.items()}, test.to(run.device), how, testing, run
    )

    say(f"\n{curves.text()}")
    figure = curves.figure()
    with Board(run.folder / "tensorboard") as board:
        middle = curves.reports["learned"][curves.middle]
        scores = {"ber": middle.ber.mean, "rate": middle.rate.mean}
        board.show("learned", how.num_steps, {"ber_and_rate": figure}, curves.rows("ber"))
        board.summarise("learned", how.num_steps, shown_settings(run.settings, run.values), scores)
    save(figure, run.folder / "ber_and_rate")
    write_records(run.folder / "link.csv", curves.records())
    write_json(run.folder / RESULTS, {"points": curves.records(), "ber_change": curves.changes()})
    run.farewell()


def _measure(
    links: dict[str, LinkSimulator], net: Network, how: ReceiverOptions, testing: Testing, run: Run
) -> LinkCurves:
    levels = sorted(set(how.snr_db))
    middle = levels[len(levels) // 2]
    reports: dict[str, dict[float, LinkReport]] = {name: {} for name in links}
    for name, level in tqdm([(n, level) for level in levels for n in links], unit="point", disable=run.output.quiet):
        power = channel_inversion(net, level)
        code_rate = testing.code_rate if level == middle else None
        seed = derive_seed(how.seed, "measurement")  # The same for all, so that comparisons are paired.
        reports[name][level] = links[name].evaluate(net, power, power, 1, seed=seed, code_rate=code_rate)
    return LinkCurves(reports, levels, middle)
