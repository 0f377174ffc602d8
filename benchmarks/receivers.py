"""Train the learned receiver, and set it against M-MMSE.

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
    net, rows = draw(8, 0), [["dB", "BER", "M-MMSE's", "change", "rate", "M-MMSE's", "gain in rate"]]
    for level in LEVELS_DB:
        p = mm.channel_inversion(net, level)
        ours, linear = (mm.LinkSimulator(one, **test).evaluate(net, p, p, blocks) for one in (receiver, None))
        ratio, gain = ours.ber.mean / linear.ber.mean, ours.samples["rate"] - linear.samples["rate"]
        spread = (ours.samples["ber"] - ratio * linear.samples["ber"]) / linear.ber.mean
        widths = [student.ppf(0.975, len(x) - 1) * x.std() / len(x) ** 0.5 for x in (spread, gain)]
        rows.append(
            [
                str(level),
                f"{ours.ber.mean:.2%}",
                f"{linear.ber.mean:.2%}",
                f"{ratio - 1:+.1%} ± {widths[0]:.1%}",
                f"{ours.rate.mean:.3f}",
                f"{linear.rate.mean:.3f}",
                f"{gain.mean():+.3f} ± {widths[1]:.3f}",
            ]
        )
    print(aligned(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
