"""Train the learned receiver of a flat block or of a slot, and measure its BER and rate beside the classical ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch import ofdm
from mmimo_torch.base import checks
from mmimo_torch.base.random import cpu_generator, derive_seed
from mmimo_torch.commands.cluster import is_first_process, say
from mmimo_torch.commands.fitting import fit, shown_settings
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.kept_drops import keep_drops
from mmimo_torch.commands.link_curves import Trial, measure, publish
from mmimo_torch.commands.networks import Layout, NetworkOptions, describe, open_network, resolve
from mmimo_torch.commands.options import ReceiverOptions, Testing
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Run, tell
from mmimo_torch.commands.slots import Slot, slot_for, slot_options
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
from mmimo_torch.ofdm.neural import NeuralReceiver
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.reports.board import Board
from mmimo_torch.reports.figures import drawn
from mmimo_torch.reports.link import error_picture
from mmimo_torch.simulation.coding import LDPC
from mmimo_torch.simulation.uplink import LinkSimulator
from mmimo_torch.training.link import LinkTraining

_ON_A_SLOT = {"num_steps": 400, "batch_size": 2, "width": 16, "test_drops": 4}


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


class _Study(NamedTuple):
    """What is trained, and what it is measured beside."""

    receiver: LearnedReceiver | NeuralReceiver
    link: LinkSimulator
    links: Callable[[], dict[str, LinkSimulator]]


def main(options: Options, given: Values) -> None:
    run = Run(options, given, free=("test_drops", "code_rate"))
    on_slot = slot_options(run.values, with_link=True)
    values = (_ON_A_SLOT if on_slot.slot else {}) | {name: x for name, x in run.values.items() if x is not None}
    how, testing = build(ReceiverOptions, values), build(Testing, values)
    if values.get("layout") == "cell-free":
        raise ValueError(
            "The learned receiver is for networks of cells, and layout is cell-free. Without cells, train a receiver "
            "of your own with LinkTraining, beside DataAidedReceiver."
        )
    usual = {"num_antennas": 64} | ({} if values.get("layout") == "square" else {"pilot_reuse": 3})
    source, layout, file = resolve(({} if how.network or on_slot.slot else usual) | values)
    parts = hardware_of(how.adc_bits, how.evm)
    for level in how.snr_db:
        checks.check_number("snr_db", level, -60, 60)

    schedule = {name: getattr(how, name) for name in ("num_steps", "batch_size", "learning_rate", "seed")}
    count = checks.check_count("test_drops", testing.test_drops, checks.MAX_DROPS, least=2)
    data = _data(replace(source, precision="float32"), layout, file, count, run)
    if (slot := slot_for(on_slot, data.test)) is not None:
        data = _fitted(data, slot)
    study, test = _flat(how, data, parts) if slot is None else _on_slot(how, slot, parts), data.test
    job = LinkTraining(study.link, data.draw, powers=(min(how.snr_db), max(how.snr_db)), **schedule)
    if testing.code_rate is not None:  # Fail before the training, not after it.
        LDPC(study.link._num_bits(test), testing.code_rate, how.bits_per_symbol, test.gains)
    run.start(how, testing, layout, on_slot, file)
    if data.loaded is not None:
        keep_drops(data.loaded, run.folder)

    tell(data.remarks)
    say(f"Training on {run.device}. The test has {describe(test)}.")
    fit(job, run.folder, "learned", **run.fit_arguments(), max_steps=how.num_steps)
    if not is_first_process():
        return
    study.receiver.cpu().save(run.folder / "receiver.pt")
    say(f"Saved {run.folder / 'receiver.pt'}. Measuring.")
    on = test.to(run.device), data.test_blocks, how.seed, testing.code_rate
    trials = {name: Trial(link.to(run.device), *on) for name, link in study.links().items()}
    figures = publish(curves := measure(trials, how.snr_db, run, always_coded=slot is not None), run)
    if slot is not None:
        figures |= drawn({"estimation_error": lambda: error_picture(_errors(slot, test[0], curves.middle))}, run.folder)
    with Board(run.folder / "tensorboard") as board:
        middle = curves.reports["learned"][curves.middle]
        scores = {"ber": middle.ber.mean, "rate": middle.rate.mean}
        board.show("learned", how.num_steps, figures, curves.rows("ber"))
        board.summarise("learned", how.num_steps, shown_settings(run), scores)
    run.farewell()


def _flat(how: ReceiverOptions, data: _Data, parts: dict[str, Any]) -> _Study:
    untrained = partial(LearnedReceiver, how.bits_per_symbol, num_rounds=how.num_rounds, width=how.width, seed=how.seed)
    receiver, test = untrained(fallback=bool(parts) or not is_iid(data.test)), data.test

    def links() -> dict[str, LinkSimulator]:
        receivers: dict[str, Any] = {"learned": receiver, "untrained": untrained()}
        receivers["untrained"]._seen = receiver._seen  # Its row says that it saw nothing.
        receivers["classical data-aided"] = DataAidedReceiver(how.bits_per_symbol)
        receivers["classical, with 4 interferers"] = DataAidedReceiver(how.bits_per_symbol, num_interferers=4)
        for name in ("m-mmse", "s-mmse", "m-zf", "mf"):
            if name != "m-zf" or test.num_antennas > test.num_pilots:
                receivers[COMBINERS[name].title] = Equalizer(name)
            else:
                say("M-ZF is left out: it needs more antennas than pilots.")
        simulator: Any = partial(LinkSimulator, bits_per_symbol=how.bits_per_symbol, channel=data.test_samples, **parts)
        found = {name: simulator(layer) for name, layer in receivers.items()}
        return found | {"M-MMSE, perfect CSI": simulator(perfect_csi=True)}

    return _Study(receiver, LinkSimulator(receiver, how.bits_per_symbol, channel=data.training_samples, **parts), links)


def _on_slot(how: ReceiverOptions, slot: Slot, parts: dict[str, Any]) -> _Study:
    sizes: Any = {"num_rounds": how.num_rounds, "width": how.width, "seed": how.seed}
    untrained = partial(NeuralReceiver, slot.grid, slot.assumed, how.bits_per_symbol, **sizes)
    link: Any = partial(slot.link, bits_per_symbol=how.bits_per_symbol, **parts)
    receiver = untrained()

    def links() -> dict[str, LinkSimulator]:
        receivers = {"learned": receiver, "untrained": untrained(), "classical data-aided": "data-aided"}
        receivers |= {"M-MMSE": "m-mmse", "IRC": "irc", "S-MMSE": "s-mmse"}
        found: dict[str, LinkSimulator] = {name: link(one) for name, one in receivers.items()}
        return found | {"M-MMSE, perfect CSI": link("m-mmse", perfect_csi=True)}

    return _Study(receiver, link(receiver), links)


def _fitted(data: _Data, slot: Slot) -> _Data:
    if data.test_samples is not None:
        data.remarks.warnings.append("The slot takes the Gaussian model of the samples, and not the samples.")
    return data._replace(draw=lambda *drawn: slot.grid.fit(data.draw(*drawn)), test=slot.grid.fit(data.test))


@torch.no_grad()
def _errors(slot: Slot, net: Network, level: float) -> dict[str, Any]:
    """Of the first base station's own users on each element, with ideal hardware."""
    p, grid, own = channel_inversion(net, level), slot.grid, net.active[0]
    h = ofdm.RayleighChannel(grid, slot.paths)(net, 4, seed=0, stations=0)
    y = ofdm.Signal(grid)(h, h.new_zeros(*p.shape, grid.num_data), net, p, p, seed=0)
    estimate, gains = ofdm.MMSEEstimator(grid, slot.assumed)(y, net, p, stations=0), net.gains[0, 0]
    measured = (estimate.served_channels[..., 0, :, :] - h[:, 0, 0].permute(3, 4, 0, 2, 1)).abs().square().mean((2, 3))
    errors = {"measured": measured, "reported": estimate.error_variance[:, :, 0, 0, 0]}
    return {
        f"MMSE estimate at {level:g} dB: {name}": (x / gains)[..., own].mean(-1).numpy() for name, x in errors.items()
    }
