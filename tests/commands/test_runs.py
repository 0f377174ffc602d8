"""No run is lost or mixed with another, and users' names stay text."""

import csv
import sys

import numpy as np
import pytest
import torch
from filelock import FileLock
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_experiment_plugin_data

import mmimo_torch as mm
from mmimo_torch.commands.options import parsed
from mmimo_torch.commands.runs import Output
from mmimo_torch.commands.terminal import command_line
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.helpers import close

JOB = ["power-opt", *SMALL, "--num_drops", 2]
NET = mm.hex_network(2, 1, 8, 2, num_cells=3, dtype=torch.float64)


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def rows_of(folder):
    return list(csv.DictReader((folder / "sweep.csv").open()))


@pytest.mark.slow
def test_a_resumed_sweep_checks_and_completes_its_finished_points(tmp_path, capsys):
    out, file = tmp_path / "run", tmp_path / "net.npz"
    mm.save_network(NET, file)
    assert mmimo("power-opt", "--network", file, "--snr_db", 0, 5, "--quiet", "--out", out) == 0
    table = (out / "sweep.csv").read_text()
    (out / "results.json").unlink()
    (out / "snr_db=0" / "result.npz").write_bytes(b"PK")
    mm.save_network(NET.replace(gains=1.1 * NET.gains), file)
    assert "Since the checkpoint" in refusal(capsys, "power-opt", "--resume", out)
    mm.save_network(NET, file)
    assert mmimo("power-opt", "--resume", out, "--mat", "--quiet") == 0
    assert (out / "sweep.csv").read_text() == table and len(list(out.glob("*/results.mat"))) == 2


@pytest.mark.slow
def test_a_live_run_keeps_its_folder_and_a_failed_first_write_does_not(tmp_path, capsys):
    (tmp_path / "config.yaml").touch()
    assert mmimo(*JOB, "--out", tmp_path) == 0
    (tmp_path / "results.json").unlink()
    with FileLock(tmp_path / ".lock"):
        assert "still alive" in refusal(capsys, "power-opt", "--resume", tmp_path)
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0


def test_a_repeated_list_adds_up_and_a_repeated_number_is_replaced():
    given = parsed("power-opt", ["--baseline", "a:f", "--baseline", "a:g", "--seed", "1", "--seed", "2"])[1]
    assert given == {"baseline": ["a:f", "a:g"], "seed": 2}


@pytest.mark.drawn
@pytest.mark.slow
def test_names_stay_text(tmp_path, capsys):
    names = ["$x_1^$", "_a"] + ["<b>a|b"] * (sys.platform != "win32")
    for name in names:
        np.save(tmp_path / f"{name}.npy", 0.5 * mm.channel_inversion(NET).numpy())
    assert mmimo(*JOB, "--baseline", *(tmp_path / f"{name}.npy" for name in names), "--out", tmp_path / "run") == 0
    assert "left out" not in capsys.readouterr().err and (tmp_path / "run" / "gains.png").exists()
    (text,) = events(tmp_path / "run" / "tensorboard" / "optimised").Tensors("results/text_summary")
    table = text.tensor_proto.string_val[0].decode().split("\n\n")[0]
    assert "<" not in table and len({line.count("|") for line in table.splitlines()}) == 1


@pytest.mark.slow
def test_a_figure_that_fails_costs_no_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: 1 / 0)
    assert mmimo(*JOB, "--out", tmp_path) == 0 and "The figure gains is left out" in capsys.readouterr().err
    assert "1.000 ± 0.000" in repr(mm.load_result(tmp_path))  # The reference's energy, relative to itself


@pytest.mark.slow
def test_any_number_of_the_problem_is_swept_and_all_runs_list_the_same_columns(tmp_path):
    assert mmimo(*JOB, "--seed", 0, 1, "--out", tmp_path / "a") == 0
    rows = {(row["seed"], row["allocation"]): row for row in rows_of(tmp_path / "a")}
    other = mm.optimize_power(mm.hex_network(2, 1, 8, 2, 1, num_cells=3, dtype=torch.float64))
    close(float(rows["1", "optimised"]["objective"]), other.objective.mean())
    assert float(rows["1", "channel inversion"]["relative_energy"]) == 1
    assert mmimo("train-policy", *SMALL, "--num_steps", 1, "--test_drops", 2, "--out", tmp_path / "b") == 0
    columns = []
    for run in ("a/tensorboard/seed=1", "b/tensorboard/policy"):
        found = parse_experiment_plugin_data(
            events(tmp_path / run).PluginTagToContent("hparams")["_hparams_/experiment"]
        )
        columns.append([one.name for one in found.hparam_infos] + [one.name.tag for one in found.metric_infos])
    assert columns[0] == columns[1] and "num_stations" in columns[0]


def test_evaluate_sweeps_any_number_too(tmp_path):
    assert mmimo("evaluate", *JOB[1:], "--combiner", "mf", "--coherence_symbols", 4, 20, "--out", tmp_path) == 0
    short, long = (point["sum_se_per_cell"] for point in results(tmp_path)["points"])
    close(short / long, (1 - 2 / 4) / (1 - 2 / 20))


@pytest.mark.slow
def test_your_own_rule_never_hides_our_best_baseline(tmp_path, capsys):
    best = mm.optimize_power(NET)
    np.savez(tmp_path / "mine.npz", p=best.pilot_power, tau=best.payload_power)
    assert mmimo(*JOB, "--num_antennas", 8, 9, "--baseline", tmp_path / "mine.npz", "--out", tmp_path / "a") == 0
    assert not any(line.endswith("mine") for line in capsys.readouterr().out.splitlines())


def test_small_mistakes_are_named(tmp_path, capsys):
    (tmp_path / "empty.yaml").touch()
    parsed("power-opt", ["--config", str(tmp_path / "empty.yaml")])
    assert "sets no option" in capsys.readouterr().err
    huge = ["--layout", "cell-free", "--num_stations", 4096, "--num_users", 4096, "--num_antennas", 64]
    assert "would" in refusal(capsys, "power-opt", *huge, "--out", tmp_path / "a")
    with pytest.raises(ValueError, match="returned no powers"):
        mm.optimize_power(NET, baselines={"mine": lambda net: None})


@pytest.mark.parametrize(("card", "device"), [((7, 0), "cpu"), ((8, 9), "cuda"), ((13, 0), "cuda")])
def test_a_card_that_torch_has_no_code_for_is_not_chosen(monkeypatch, card, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_86", "sm_90a", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: card)
    assert Output().accelerator() == device


def test_printed_commands_are_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line(["mmimo", "--resume", r"my runs\a"]) == r'mmimo --resume "my runs\a"'
