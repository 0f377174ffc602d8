"""Train the learned receiver, and set it against M-MMSE and the classical data-aided receiver.

python -m benchmarks.receivers iid|square|2-bit|uma [STEPS [LOWEST_DB HIGHEST_DB]]
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import lightning
import torch
from scipy.stats import t as student

import mmimo_torch as mm
from benchmarks.tables import aligned
from mmimo_torch.training import LinkTraining

LEVELS_DB = (-10, 0, 10, 20)
STEPS = {"iid": 1400, "square": 500, "2-bit": 700, "uma": 250}


def setting(name: str) -> tuple[Callable[[int, int], mm.Network], dict[str, Any], dict[str, Any], int]:
    """The drops, the parts for training and for the test, and the test's blocks. No layout has a seam."""
    if name == "uma":
        net, samples = mm.tr38901_network()
        training, test = ({"channel": half, "bits_per_symbol": 2} for half in samples.chunk(2))
        return lambda count, seed: net.flatten()[[0] * (1 if seed == 0 else count)], training, test, 12
    if name == "square":
        return lambda count, seed: mm.square_network(10, 1, 64, count, seed, dtype=torch.float32), {}, {}, 1
    parts = {"front_end": mm.Quantizer(2)} if name == "2-bit" else {}
    return (
        lambda count, seed: mm.hex_network(10, 3, 64, count, seed, num_cells=21, dtype=torch.float32),
        parts,
        parts,
        1,
    )


def change(one: Any, other: Any) -> str:
    """Of the BER, with a paired interval."""
    ratio = one.ber.mean / other.ber.mean
    spread = (one.samples["ber"] - ratio * other.samples["ber"]) / other.ber.mean
    return f"{ratio - 1:+.1%} ± {student.ppf(0.975, len(spread) - 1) * spread.std() / len(spread) ** 0.5:.1%}"


def main(name: str, steps: str | None = None, low: str = "-15", high: str = "25") -> None:
    warnings.simplefilter("ignore")
    draw, training, test, blocks = setting(name)
    receiver, start = mm.LearnedReceiver(training.get("bits_per_symbol", 4), num_rounds=8), time.process_time()
    if count := STEPS[name] if steps is None else int(steps):
        job = LinkTraining(
            mm.LinkSimulator(receiver, **training),
            draw,
            powers=(float(low), float(high)),
            num_steps=count,
            batch_size=4,
        )
        off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        lightning.Trainer(accelerator="cpu", max_epochs=-1, limit_val_batches=0, **off).fit(job)
    print(f"{name}: {count} steps in {time.process_time() - start:.0f} s of processor time")
    net, classical = draw(8, 0), [mm.DataAidedReceiver(receiver.bits_per_symbol, num_interferers=n) for n in (0, 4)]
    rows = [["dB", "M-MMSE's BER", "classical", "with 4 interferers", "learned", "against the better", "gain in rate"]]
    for level in LEVELS_DB:
        p, links = mm.channel_inversion(net, level), (mm.LinkSimulator(x, **test) for x in (None, *classical, receiver))
        linear, *rivals, ours = (link.evaluate(net, p, p, blocks) for link in links)
        changes = [change(one, linear) for one in (*rivals, ours)]
        changes.append(change(ours, min(rivals, key=lambda one: one.ber.mean)))
        gain = ours.rate.mean - max(one.rate.mean for one in rivals)
        rows.append([str(level), f"{linear.ber.mean:.2%}", *changes, f"{gain:+.3f}"])
    print(aligned(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
