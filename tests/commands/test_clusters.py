"""Signals, SLURM and terminals."""

import io
import itertools
import os
import signal
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment

import mmimo_torch as mm
from mmimo_torch.commands.cluster import join_cluster
from mmimo_torch.power.search.drops import Drops
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.helpers import close

JOB = [*SMALL, "--num_drops", 1, "--device", "cpu"]


def test_sigterm_stops_a_run_says_how_to_resume_and_keeps_the_checkpoint(tmp_path, capsys, monkeypatch):
    calls, slope = itertools.count(), Drops.slope

    def terminated(*arguments):
        if next(calls) == 15:  # In the middle of the second step.
            signal.raise_signal(signal.SIGTERM)
        return slope(*arguments)

    monkeypatch.setattr(Drops, "slope", terminated)
    assert mmimo("power-opt", *JOB, "--checkpoint_seconds", 0, "--out", tmp_path) == 143
    assert f"mmimo power-opt --resume {tmp_path}" in capsys.readouterr().err and next(calls) == 16
    assert (tmp_path / "checkpoint.ckpt").exists() and mmimo("power-opt", "--resume", tmp_path) == 0


@pytest.mark.parametrize("slurm", [{"NTASKS": 1, "PROCID": 0}, {"NTASKS": 2, "PROCID": 1}, {"NTASKS": 4, "PROCID": 0}])
@pytest.mark.slow
def test_one_device_under_slurm_is_a_run_of_its_own(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another job's")
    for name, value in (slurm | {"JOB_NAME": "study", "LOCALID": 0, "NODEID": 0}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert mmimo("power-opt", *JOB, "--out", "run") == 0 and results(tmp_path / "run")["converged"]
    assert os.environ["SLURM_JOB_NAME"] == "study"


def test_tasks_that_do_not_fit_the_devices_are_refused(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert "--ntasks-per-node=2" in refusal(capsys, "power-opt", *JOB, "--devices", 2, "--out", tmp_path)


def test_srun_needs_no_ntasks_per_node_but_an_even_spread(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", os.environ | {"SLURM_NTASKS": "2", "SLURM_TASKS_PER_NODE": "1(x2)"})
    assert "--ntasks-per-node=2" in refusal(capsys, "power-opt", *JOB, "--devices", 2, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()
    os.environ["SLURM_TASKS_PER_NODE"] = "2"
    join_cluster(2, 1)
    SLURMEnvironment().validate_settings(2, 1)
    assert os.environ["SLURM_NTASKS_PER_NODE"] == "2"


def test_a_terminal_without_greek_letters_gets_their_names(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    with pytest.raises(SystemExit, match="0"):
        mmimo("power-opt", "--help")
    assert b"beta" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(("cells", "said"), [(7, True), (12, False)])
def test_a_seam_is_named_and_each_users_se_is_saved(cells, said, tmp_path, capsys):
    flags = ["--num_cells", cells, "--users_per_cell", 2, "--num_drops", 3, "--combiner", "mf", "--power_watts", 0.2]
    assert mmimo("evaluate", *flags, "--out", tmp_path) == 0
    out, err = capsys.readouterr()
    assert ("a seam" in out) == said and "median user has an SNR of -" in err
    net = mm.hex_network(2, num_drops=3, num_cells=cells)
    se = mm.ExactSE("mf")(net, *[torch.tensor(0.2, dtype=net.dtype)] * 2)
    close(np.load(tmp_path / "users.npz")["se_0"], se)
    close(results(tmp_path)["points"][0]["pooled_percentile_5"], np.percentile(se, 5))
    assert (tmp_path / "se_distribution.png").exists()
