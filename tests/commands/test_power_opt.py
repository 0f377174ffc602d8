import csv
import errno
import os

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mmimo_torch as mm
from mmimo_torch.reports.power_figures import power_map
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.files import samples
from tests.helpers import close


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert mmimo("power-opt", *SMALL, "--num_drops", 3, "--out", folder) == 0
    return folder


def test_the_files_hold_what_an_independent_evaluation_gives(run):
    net = mm.hex_network(2, 1, 8, 3, num_cells=3)
    with np.load(run / "powers.npz") as file:
        p, tau, version = (torch.from_numpy(file[key]) for key in ("pilot_power", "payload_power", "format_version"))
    close(tau, mm.optimize_power(net).payload_power)
    summary, inversion = results(run), mm.channel_inversion(net)
    assert version == summary["format_version"] == 1 and summary["converged"]
    for name, powers in {"optimised": (p, tau), "channel inversion": (inversion, inversion)}.items():
        se = mm.ExactSE()(net, *powers).flatten(1).numpy()
        means = {key: figure["mean"] for key, figure in summary["means"][name].items()}
        close(means["geometric_mean"], np.mean(se.prod(1) ** (1 / 6)))
        close(means["percentile_5"], np.percentile(se, 5, axis=1).mean())
        close(means["pooled_percentile_5"], np.percentile(se, 5))
        close(means["energy"], (2 * powers[0] + 298 * powers[1]).mean())
        # 4.303 is Student's t at 97.5% with two degrees of freedom.
        sums = se.sum(1) / 3
        close(
            [*summary["means"][name]["sum_se_per_cell"].values()],
            [sums.mean(), 4.303 * sums.std(ddof=1) / 3**0.5],
            1e-3,
        )


def test_tensorboard_gets_curves_histograms_figures_and_settings(run):
    ours, theirs = (
        EventAccumulator(str(run / "tensorboard" / name)).Reload() for name in ("optimised", "channel inversion")
    )
    assert set(theirs.Tags()["scalars"]) < set(ours.Tags()["scalars"]) and len(theirs.Tags()["scalars"]) == 6
    close(ours.Scalars("comparison/objective")[-1].value, results(run)["means"]["optimised"]["objective"]["mean"], 1e-6)
    assert {"users/pilot_power_db", "users/payload_power_db"} <= set(ours.Tags()["histograms"])
    assert {"figures/se_distribution", "figures/power_map"} <= set(ours.Tags()["images"])
    assert ours.PluginTagToContent("hparams")


@pytest.mark.slow
def test_the_resolved_config_repeats_the_run_and_never_overwrites_it(run, tmp_path, capsys, monkeypatch):
    before = results(run)
    assert "never overwrites" in refusal(capsys, "power-opt", "--config", run / "config.yaml", "--out", run)
    assert "is finished" in refusal(capsys, "power-opt", "--resume", run)
    monkeypatch.chdir(tmp_path)
    assert mmimo("power-opt", "--config", run / "config.yaml") == 0
    (again,) = (tmp_path / "runs").iterdir()
    assert results(again) == results(run) == before
    assert f"--logdir runs{os.sep}{again.name}" in capsys.readouterr().out


def test_results_keep_the_users_labels_as_text(tmp_path):
    rows = [[*row, "weight" if row[0] == "user" else "2"] for row in samples.wide()]
    rows[1][0] = "=A1"
    (tmp_path / "a.csv").write_text(samples.text(rows), "utf-8")
    flags = ["--unit", "db", "--num_antennas", 6, "--noise_dbm", -94, "--peak_dbm", 20, "--weights", "column", "--mat"]
    assert mmimo("power-opt", "--network", tmp_path / "a.csv", *flags, "--out", tmp_path / "run") == 0
    users = list(csv.DictReader((tmp_path / "run" / "users.csv").read_text("utf-8-sig").splitlines()))
    assert [[user[key] for key in ("user", "cell", "pilot")] for user in users] == [
        ["'=A1", *rows[1][1:3]],
        *(row[:3] for row in rows[2:]),
    ]
    saved = loadmat(tmp_path / "run" / "results.mat")
    close(saved["payload_power"].ravel(), [float(user["payload_power"]) for user in users])
    assert saved["user_labels"].flat[0] == "=A1" and 0.099 < saved["payload_power"].max() <= 0.1


@pytest.mark.slow
def test_a_trained_policy_applies_to_another_network(tmp_path, capsys):
    training = ["--num_steps", 60, "--num_rounds", 2, "--variety", 0, "--test_drops", 4]
    assert mmimo("train-policy", *SMALL, *training, "--out", tmp_path / "a") == 0
    shares = results(tmp_path / "a")["share_of_optimum"]
    assert shares["channel inversion"]["mean"] < shares["policy"]["mean"] <= 1
    mm.save_network(samples.NET, tmp_path / "net.npz")
    job = ["power-opt", "--policy", tmp_path / "a" / "policy.pt", "--network", tmp_path / "net.npz"]
    assert "trained for proportional-fair" in refusal(capsys, *job, "--objective", "sum")
    assert mmimo(*job, "--out", tmp_path / "b") == 0
    expected = mm.PowerPolicy.load(tmp_path / "a" / "policy.pt")(samples.NET)[1]
    close(np.load(tmp_path / "b" / "powers.npz")["payload_power"][0], expected)


def test_a_run_that_does_not_converge_says_so(tmp_path, capsys):
    assert mmimo("power-opt", *SMALL, "--num_drops", 1, "--max_iterations", 1, "--out", tmp_path) == 0
    assert "did not converge" in capsys.readouterr().err and not results(tmp_path)["converged"]


def test_an_unwritable_folder_is_refused_before_the_work(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("mmimo_torch.commands.power_opt.fit", lambda *_, **__: pytest.fail("The work began."))
    (tmp_path / "file").touch()
    assert "Cannot write to the output folder" in refusal(capsys, "power-opt", "--out", tmp_path / "file" / "run")


@pytest.mark.slow
def test_a_full_disk_leaves_whole_files_and_a_run_that_resumes(run, tmp_path, capsys, monkeypatch):
    written = []

    def fsync(descriptor):
        written.append(descriptor)
        if len(written) > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        line = refusal(
            capsys,
            "power-opt",
            "--config",
            run / "config.yaml",
            "--checkpoint_seconds",
            0,
            "--quiet",
            "--out",
            tmp_path,
        )
    assert "No space left" in line and "--resume" in line
    assert {path.name for path in tmp_path.iterdir()} <= {
        "config.yaml",
        "checkpoint.ckpt",
        "drops.ckpt",
        "tensorboard",
        "powers.npz",
    }
    assert mmimo("power-opt", "--resume", tmp_path) == 0
    assert results(tmp_path) == results(run)


def test_the_map_shows_powers_over_channel_inversion_inside_their_cells():
    net = mm.hex_network(2, 1, 8, 1, num_cells=7)
    result = mm.optimize_power(net)
    panel = power_map(net, result, result.baselines["channel inversion"]).axes[1]
    borders, _, users = panel.collections
    close(users.get_array().data, 10 * (result.payload_power / mm.channel_inversion(net)).log10().flatten(), atol=1e-9)
    close([np.linalg.norm(b - a) for a, b in borders.get_segments()], [500.0] * 30, rtol=1e-3)
    assert panel.get_xlabel() == "x (m)"
