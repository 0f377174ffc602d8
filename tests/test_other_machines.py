"""A run resumes where its drops cannot be drawn again exactly. `make test-kernels` runs these on other kernels too."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.commands import networks
from mmimo_torch.network import sionna_drops
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.helpers import DATA, ROOT, close

pytestmark = pytest.mark.stored
STOP = """
import sys
from mmimo_torch.cli import main
from mmimo_torch.commands.fitting import _Keeper
save = _Keeper.on_train_batch_end
def stop(*arguments):
    save(*arguments)
    raise KeyboardInterrupt
_Keeper.on_train_batch_end = stop
main(sys.argv[1:])
"""


def cannot_draw(monkeypatch):
    monkeypatch.setattr(networks.Layout, "draw_with_samples", None)


@pytest.mark.slow
def test_a_run_resumes_from_the_drop_that_it_kept(tmp_path, monkeypatch, capsys):
    shutil.copytree(DATA / "format8" / "uma" / "interrupted", tmp_path, dirs_exist_ok=True)
    cannot_draw(monkeypatch)
    kept = (tmp_path / "drops.ckpt").read_bytes()
    (tmp_path / "drops.ckpt").write_bytes(kept[:1000])
    assert "drops.ckpt is damaged" in refusal(capsys, "power-opt", "--resume", tmp_path, "--quiet")
    (tmp_path / "drops.ckpt").write_bytes(kept)
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    with np.load(tmp_path / "drops.ckpt") as file:
        close(mm.load_result(tmp_path).network.gains, file["gains"], 0)


@pytest.mark.slow
def test_each_point_of_a_sweep_keeps_its_drops(tmp_path, monkeypatch):
    assert mmimo("power-opt", *SMALL, "--num_drops", 2, "--snr_db", 0, 5, "--out", tmp_path) == 0
    before, draw = results(tmp_path), networks.Layout.draw_with_samples
    for path in (tmp_path / "results.json", tmp_path / "snr_db=5" / "results.json"):
        path.unlink()
    monkeypatch.setattr(networks.Layout, "draw_with_samples", lambda self, n, seed, dtype: draw(self, n, 7, dtype))
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    assert results(tmp_path) == before


@pytest.mark.slow
def test_a_38901_run_that_began_on_other_kernels_has_the_same_users_in_the_same_places(tmp_path):
    pytest.importorskip("sionna")
    options = ["--layout", "uma", "--users_per_cell", "5", "--num_antennas", "8", "--num_samples", "16", "--quiet"]
    others = {"ATEN_CPU_CAPABILITY": "default"} if torch.backends.cpu.get_cpu_capability() != "DEFAULT" else {}
    environment = {name: x for name, x in os.environ.items() if name != "ATEN_CPU_CAPABILITY"} | others
    command = [sys.executable, "-c", STOP, "power-opt", *options, "--checkpoint_seconds", "0", "--out", tmp_path]
    subprocess.run(command, env=environment, cwd=ROOT, check=True, capture_output=True)
    assert (tmp_path / "checkpoint.ckpt").exists() and mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    resumed, drawn = mm.load_result(tmp_path).network[0], mm.tr38901_network("uma", 5, 3, 8, num_samples=16)[0]
    close(resumed.user_positions, drawn.user_positions, 1e-9)
    close(resumed.gains, drawn.gains, 1e-6)
    assert resumed.pilots.equal(drawn.pilots)


@pytest.mark.slow
def test_an_old_38901_run_gets_its_users_back_into_their_stored_order(tmp_path, monkeypatch, capsys):
    pytest.importorskip("sionna")
    shutil.copytree(DATA / "format7_runs" / "uma" / "interrupted", tmp_path, dirs_exist_ok=True)
    stored, matched = torch.load(tmp_path / "checkpoint.ckpt")["state_dict"], sionna_drops.matched_users
    monkeypatch.setattr(sionna_drops, "matched_users", lambda *given: matched(*given).reshape(-1, 5).flip(-1).flatten())
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    assert "did not keep its 38.901 drop" in capsys.readouterr().err
    net = mm.load_result(tmp_path).network
    assert net.pilots.equal(stored["pilots"][:, 0].long())
    close(mm.channel_inversion(net).clamp_max(10**-0.7), stored["powers"][:, 0, 0], 0.1)
    (tmp_path / "results.json").unlink()
    (tmp_path / "config.yaml").write_text((tmp_path / "config.yaml").read_text().replace("uma", "umi"))
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") != 0
    assert "Since the checkpoint, the network" in capsys.readouterr().err


def test_an_older_checkpoint_gives_the_order_by_its_powers():
    from mmimo_torch.commands.legacy.redrawn import _by_powers

    net = mm.hex_network(5, 3, 16, 1, num_cells=3)
    p = mm.channel_inversion(net).clamp_max(mm.channel_inversion(net).median())
    tables = {"powers": p[:, None, None], "se": (p * net.serving_gains)[:, None]}
    shuffled = net.replace(gains=net.gains[..., [3, 0, 4, 1, 2]])
    close(shuffled.gains.flatten(-2)[..., _by_powers(shuffled, tables)], net.gains.flatten(-2))


@pytest.mark.slow
def test_an_old_finished_38901_run_opens():
    pytest.importorskip("sionna")
    with pytest.warns(UserWarning, match="did not keep its 38.901 drop"):
        result = mm.load_result(DATA / "format2_runs" / "uma" / "finished")
    close(
        result.objective,
        results(DATA / "format2_runs" / "uma" / "finished")["per_drop"]["optimised"]["objective"],
        1e-5,
    )
