"""The Lightning trainer as every job sets it up, and checkpoints that are whole and hold no code."""

import logging
import os
import signal
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only
from tqdm import tqdm

from mmimo_torch.base.storage import load_versioned, save_versioned
from mmimo_torch.commands.cluster import is_first_process
from mmimo_torch.commands.folders import CHECKPOINT
from mmimo_torch.commands.options import logged_options
from mmimo_torch.commands.runs import Run
from mmimo_torch.commands.terminal import Terminated, at_exit
from mmimo_torch.power.search.state import DONE
from mmimo_torch.reports.board import Settings, settings_of
from mmimo_torch.training.power import PowerOptimization, search_of


class VersionedCheckpoints(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_versioned(path, "checkpoint", checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return load_versioned(path, "checkpoint")

    def remove_checkpoint(self, path: Any) -> None:
        os.remove(path)


class _Keeper(lightning.Callback):
    """Saves between steps. An interruption saves nothing, since it can come in the middle of one."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.last = path, seconds, time.monotonic()

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        done, total, _unit, _remark = _progress(trainer, module)
        if trainer.strategy.broadcast(done == total or time.monotonic() - self.last >= self.seconds):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.last = time.monotonic()


def _progress(trainer: lightning.Trainer, module: Any) -> tuple[int, int, str, str]:
    """Units done, units in all, the unit, and a remark."""
    if isinstance(module, PowerOptimization):
        state = search_of(module).state
        return len(state.where(DONE)), len(state.status), "drop", f"{int(state.iterations.sum()):,} gradients"
    figures = (f"{name.rpartition('/')[2]} {value:.4f}" for name, value in trainer.progress_bar_metrics.items())
    return trainer.global_step, trainer.max_steps, "step", next(figures, "")


class Bar(lightning.Callback):
    """Counts the job's own units, where Lightning's bar would count the batches of each epoch."""

    def __init__(self, quiet: bool) -> None:
        self.bar: Any = None
        self.quiet, self.jobs, self.finished = quiet or not is_first_process(), 1, 0  # A sweep has several jobs.

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        done, total, unit, _ = _progress(trainer, module)
        if self.bar is None:
            start = self.finished * total + done
            self.bar = tqdm(
                total=self.jobs * total, initial=start, unit=unit, disable=self.quiet, mininterval=0.5, miniters=0
            )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        done, total, _unit, remark = _progress(trainer, module)
        self.bar.total, self.bar.n = self.jobs * total, self.finished * total + done
        self.bar.set_postfix_str(remark, refresh=False)
        self.bar.update(0)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self.finished + 1 >= self.jobs:
            self.on_exception()

    def on_exception(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()


def fit(
    job: lightning.LightningModule,
    folder: Path,
    name: str,
    *,
    device: str,
    devices: int,
    num_nodes: int,
    checkpoint_seconds: float,
    quiet: bool,
    max_steps: int = -1,
    watcher: lightning.Callback | None = None,
    bar: Bar | None = None,
) -> None:
    """Run a job, from the folder's checkpoint if there is one. It logs to the run `name`, or to `watcher`."""
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.WARNING)
    checkpoint, bar = folder / CHECKPOINT, bar or Bar(quiet)
    rank_zero_only.rank = 0 if is_first_process() else 1  # type: ignore[attr-defined]
    # Lightning's own requeueing would save and load checkpoints of its own.
    cluster = [SLURMEnvironment(auto_requeue=False)] if "SLURM_NTASKS" in os.environ else []
    with warnings.catch_warnings():
        # Advice on loaders and logged values, which does not fit jobs that draw their own data.
        for advice in ("You're resuming from a checkpoint", "GPU available but not used"):
            warnings.filterwarnings("ignore", advice)
        trainer = lightning.Trainer(
            accelerator=device,
            devices=devices,
            num_nodes=num_nodes,
            strategy="ddp" if devices * num_nodes > 1 else "auto",
            logger=False if watcher else TensorBoardLogger(folder / "tensorboard", "", name, default_hp_metric=False),
            callbacks=[*filter(None, [watcher]), _Keeper(checkpoint, checkpoint_seconds), bar],
            plugins=[VersionedCheckpoints(), *cluster],
            default_root_dir=folder,
            max_steps=max_steps,
            max_epochs=-1,
            log_every_n_steps=10,
            num_sanity_val_steps=0,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
        )
        # Lightning's handler of SIGTERM waits for the other ranks, and hangs if they are at work. Ours stays.
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        at_exit.push(partial(_pass_on_sigterm, trainer.strategy.launcher))
        try:
            trainer.fit(job, ckpt_path=checkpoint if checkpoint.exists() else None)
        except SystemExit:  # Lightning's answer to Ctrl-C.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
    if bar.finished + 1 >= bar.jobs and torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def _pass_on_sigterm(launcher: Any, raised: type[BaseException] | None, *_: Any) -> None:
    """The ranks that a sweep's first job starts serve its later jobs too, so this holds until the command ends."""
    if raised is Terminated and launcher is not None:
        launcher.kill(signal.SIGTERM)


def shown_settings(run: Run, swept: Sequence[str] = ()) -> Settings:
    return settings_of(run.options.command, run.settings, run.values, swept, logged_options())
