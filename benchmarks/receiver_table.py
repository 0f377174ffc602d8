"""The receivers side by side, on the drops of configs/receiver.yaml at 0 dB and on the same blocks.

python -m benchmarks.receiver_table RUN/receiver.pt, for a run of `mmimo learned-receiver --config receiver`
"""

import sys
from functools import partial
from itertools import product

import lightning
import torch

import mmimo_torch as mm
from benchmarks.tables import aligned
from benchmarks.timing import machine, seconds
from mmimo_torch.training import LinkTraining

STEPS = 400


def drops(count: int, seed: int) -> mm.Network:
    return mm.hex_network(10, 3, 64, count, seed, dtype=torch.float32)


def with_learned_constants(num_rounds: int) -> mm.DataAidedReceiver:
    """On the range of SNRs that the command trains on."""
    receiver = mm.DataAidedReceiver(num_rounds=num_rounds, learn=True, num_interferers=4)
    job = LinkTraining(mm.LinkSimulator(receiver), drops, powers=(-10.0, 10.0), num_steps=STEPS, learning_rate=0.03)
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(accelerator="cpu", max_epochs=-1, limit_val_batches=0, **off).fit(job)
    return receiver


def main(path: str) -> None:
    receivers = {"M-MMSE": mm.Equalizer("m-mmse")}
    for count, rounds in [(0, 12), *product([4], (4, 8, 12, 30))]:
        receivers[f"{count} interferers, {rounds} rounds"] = mm.DataAidedReceiver(4, rounds, num_interferers=count)
    for rounds in (4, 8):
        receivers[f"4 interferers and learned constants, {rounds} rounds"] = with_learned_constants(rounds)
    receivers["`LearnedReceiver`, untrained, 4 rounds"] = mm.LearnedReceiver(fallback=False)
    receivers["`LearnedReceiver`, trained, 4 rounds"] = mm.LearnedReceiver.load(path)

    net = drops(40, 1)
    p, links = mm.channel_inversion(net), [mm.LinkSimulator(one) for one in receivers.values()]
    with torch.no_grad():
        times = seconds(*(partial(link, net[0], p[0], p[0], seed=0) for link in links))
    rows = [["receiver", "BER", "rate", "ms for a drop"]]
    for name, link, time in zip(receivers, links, times, strict=True):
        report = link.evaluate(net, p, p, 1)
        rows.append([name, f"{report.ber:.2%}", f"{report.rate:.3f}", f"{1e3 * time:.0f}"])
    print(f"{machine()}\n\n{aligned(rows)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
