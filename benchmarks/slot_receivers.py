"""Receivers on the slot of benchmarks/slot.py: python -m benchmarks.slot_receivers SETTING|speed|memory

Each SETTING trains a `NeuralReceiver`, tunes IRC on other drops, and measures all receivers on the same unseen slots at
one base station, with 16-QAM. The settings are right, profile, neighbours and converters.
"""

import logging
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import lightning
import torch

import mmimo_torch as mm
from benchmarks.slot import FAST, SLOW, peak_gb, setting
from benchmarks.tables import aligned
from benchmarks.timing import machine, seconds
from mmimo_torch import ofdm
from mmimo_torch.training import LinkTraining

STEPS, DROPS = 300, 48


def table(name: str) -> None:
    from benchmarks.sionna_slot import SionnaReceiver

    (grid, net), tuning = setting(DROPS, seed=1), setting(6, seed=2)[1]
    paths, assumed = ofdm.Multipath.tdl("A", *(FAST if name == "profile" else SLOW)), ofdm.Multipath.tdl("A", *SLOW)
    known = ofdm.ResourceGrid(ofdm.combs(4, 48, scrambling_ids=[0, *range(101, 121)])) if name == "neighbours" else grid
    link = partial(ofdm.LinkSimulator, grid, paths, front_end=mm.Quantizer(1) if name == "converters" else None)
    classical = partial(link, estimator=ofdm.MMSEEstimator(known, assumed))

    def measured(one: Any, drops: mm.Network) -> Any:
        return one.evaluate(drops, p := mm.channel_inversion(drops), p, 1, stations=0)

    class AtStationZero(LinkTraining):  # Only that one knows its own pilots in every setting.
        def _listening(self, *_: Any) -> dict[str, int]:
            return {"stations": 0}

    trained = link(ofdm.NeuralReceiver(known, assumed))
    job = AtStationZero(trained, lambda count, seed: setting(count, seed=seed)[1], num_steps=STEPS, batch_size=2)
    quiet: Any = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(max_steps=STEPS, limit_val_batches=0, **quiet).fit(job)

    choices = product((12, 24, 48), (0.3, 0.5, 0.7), (False, True))
    rejections = (ofdm.InterferenceRejection(grid, bundle=b, shrinkage=s, from_data=d) for b, s, d in choices)
    best = min(rejections, key=lambda one: measured(classical(one), tuning).ber.mean)
    links = {
        "Sionna: least squares": link(SionnaReceiver(grid, net, None)),
        "Sionna: LMMSE": link(SionnaReceiver(grid, net, SLOW)),
        f"IRC ({best.bundle}, {best.shrinkage}, from the {'data' if best.from_data else 'pilots'})": classical(best),
        "M-MMSE": classical("m-mmse"),
        "data-aided, 4 rounds": classical("data-aided"),
        "data-aided, 12 rounds": classical(ofdm.DataAidedReceiver(grid, assumed, num_rounds=12)),
        "neural, untrained": link(ofdm.NeuralReceiver(known, assumed)),
        "neural, trained": trained,
    }
    links |= {"data-aided, told the true model": link("data-aided")} if name in ("profile", "neighbours") else {}
    reports = {title: measured(one, net) for title, one in links.items()}
    times = seconds(*(partial(measured, one, net[:4]) for one in links.values()), rounds=1)
    rows, ours = [[name, "BER", "rate", "trained BER against it", "ms for a slot"]], reports["neural, trained"]
    for (title, report), time in zip(reports.items(), times, strict=True):
        change = (ours.samples["ber"] - report.samples["ber"]) / report.ber.mean
        cells = [f"{x.mean:{spec}} ± {x.half_width:{spec}}" for x, spec in ((report.ber, ".2%"), (report.rate, ".3f"))]
        rows.append([title, *cells, f"{change.mean():+.1%} ± {2 * change.std() / DROPS**0.5:.1%}", f"{250 * time:.0f}"])
    print(aligned(rows))


@torch.no_grad()
def speed() -> None:
    """From bits to LLRs. Sionna draws its own TDL channels for all 84 users."""
    from sionna import phy

    from benchmarks.sionna_slot import CARRIER_HZ, LIGHT, SionnaReceiver, sionna_grid

    (grid, net), paths = setting(2), ofdm.Multipath.tdl("A", *SLOW)
    p, speed = mm.channel_inversion(net), SLOW[1] * LIGHT / CARRIER_HZ
    tdl = phy.channel.tr38901.TDL("A", SLOW[0], CARRIER_HZ, min_speed=speed, max_speed=speed, num_rx_ant=32)
    fading, receiver = phy.channel.GenerateOFDMChannel(tdl, sionna_grid(grid, net)), SionnaReceiver(grid, net, SLOW)
    source, mapper, channel = phy.mapping.BinarySource(), phy.mapping.Mapper("qam", 4), phy.channel.ApplyOFDMChannel()

    def theirs() -> torch.Tensor:
        x = grid.fill(grid.sequences(net), mapper(source([2, 21, 4, 4 * grid.num_data]))).flatten(1, 2).unsqueeze(2)
        h = fading(2 * 84).reshape(2, 84, 32, 14, 48) * (net.gains[:, 0] * p).sqrt().reshape(2, 84, 1, 1, 1)
        return receiver(channel(x, h.transpose(1, 2)[:, None, :, :, None], net.noise_power), net, p, p)

    on_our_channel = ofdm.LinkSimulator(grid, paths, receiver)
    links = (partial(one, net, p, p, seed=0, stations=0) for one in (ofdm.LinkSimulator(grid, paths), on_our_channel))
    ours, mixed, whole = seconds(*links, theirs, rounds=3)
    print(f"Ours {500 * ours:.0f} ms. Sionna's link {whole / ours:.1f}×, and on our channel {mixed / ours:.1f}×.")


def _added_gb(slots: int) -> float:
    (grid, net), paths = setting(None), ofdm.Multipath.tdl("A", *SLOW)
    p, before = mm.channel_inversion(net), peak_gb()
    ofdm.LinkSimulator(grid, paths).evaluate(net, p, p, slots, stations=0, memory_gb=0.5)
    return peak_gb() - before


def memory() -> None:
    for slots in (20, 200):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(f"{slots} slots with memory_gb=0.5: {pool.submit(_added_gb, slots).result():.2f} GB")


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", "The symbols' measured error")
    print(machine())
    {"speed": speed, "memory": memory}.get(sys.argv[1], partial(table, sys.argv[1]))()
