import csv

import pytest
import torch

import mmimo_torch as mm
from tests.commands.jobs import SMALL, mmimo, results
from tests.files import samples
from tests.helpers import DATA, close, reference


def records(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.drawn
@pytest.mark.slow
def test_evaluate_sweeps_a_layout_and_leaves_out_what_cannot_exist(tmp_path, capsys):
    sweep = ["--num_antennas", 4, 16, "--users_per_cell", 1, 2, "--pilot_reuse", 1, 3, "--snr_db", -10, 0]
    assert (
        mmimo("evaluate", *sweep, "--combiner", "mf", "m-zf", "--num_cells", 7, "--num_drops", 2, "--out", tmp_path)
        == 0
    )
    rows = records(tmp_path / "sweep.csv")
    assert len(rows) == 30 and "Left out: M-ZF" in capsys.readouterr().err and (tmp_path / "sweep.png").exists()
    for row in rows:
        net = mm.hex_network(
            *(int(row[key]) for key in ("users_per_cell", "pilot_reuse", "num_antennas")), 2, num_cells=7
        )
        power = mm.channel_inversion(net, float(row["snr_db"]))
        close(float(row["sum_se_per_cell"]), mm.ExactSE(row["combiner"])(net, power, power).sum(-1).mean())


def test_evaluate_sweeps_a_file(tmp_path):
    flags = ["--network", DATA / "hex_reuse4.npz", "--num_antennas", 50, 100, "--combiner", "m-mmse"]
    assert mmimo("evaluate", *flags, "--out", tmp_path) == 0
    fewer, stated = (float(row["sum_se_per_cell"]) for row in records(tmp_path / "sweep.csv"))
    close(stated, reference("hex_reuse4_expected")["se_m_mmse"].sum(-1).mean(), 1e-6)
    assert fewer < stated


@pytest.mark.drawn
@pytest.mark.slow
def test_reproduce_gives_the_known_gains(tmp_path):
    assert mmimo("reproduce", "--num_drops", 6, "--num_antennas", 10, "--quiet", "--out", tmp_path) == 0
    for row, known in zip(results(tmp_path)["gains"], (0.16, 0.24, 0.26, 0.42), strict=True):
        assert abs(row["gain"]["mean"] - known) < 2 * row["gain"]["half_width"] + 0.01
    for row, known in zip(results(tmp_path)["gains"], (0.19, 0.30, 0.27, 0.43), strict=True):
        assert abs(row["gain_without_seam"]["mean"] - known) < 2 * row["gain_without_seam"]["half_width"] + 0.01
    assert len(list(tmp_path.glob("*.pdf"))) == 3 and records(tmp_path / "sum_se.csv")


@pytest.mark.drawn
def test_inspect_shows_what_was_understood(tmp_path, capsys):
    path = samples.written(tmp_path, "loss.csv")[0]
    assert mmimo("inspect", path, "--unit", "db", "--num_antennas", 6, "--out", tmp_path / "a") == 0
    out, err = capsys.readouterr()
    assert "3 cells and 12 users" in out and "South" in out and "like path losses" in err
    assert (tmp_path / "a" / "network.png").exists()


@pytest.mark.slow
def test_learned_receiver_trains_and_is_measured_beside_the_others(tmp_path):
    flags = ["--num_steps", 80, "--num_rounds", 1, "--snr_db", 0, "--test_drops", 60, "--coherence_symbols", 60]
    assert mmimo("learned-receiver", *SMALL, *flags, "--out", tmp_path) == 0
    rates = {row["receiver"]: float(row["rate"]) for row in records(tmp_path / "link.csv")}
    assert rates["M-MMSE, perfect CSI"] > rates["learned"] > max(rates["untrained"], rates["M-MMSE"])
    assert rates["M-MMSE"] > rates["MF"] and {"S-MMSE", "M-ZF"} < set(rates)
    receiver = mm.LearnedReceiver.load(tmp_path / "receiver.pt")
    assert not torch.equal(receiver.after[0][-1].weight, mm.LearnedReceiver().after[0][-1].weight)
