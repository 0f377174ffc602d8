import csv
import warnings

import numpy as np
import pytest
import torch
from scipy.io import savemat

import mmimo_torch as mm
from tests.commands.jobs import mmimo, refusal
from tests.helpers import book_network, close, small_cell_free

SMALL = ["--config", "cell_free", "--num_stations", 9, "--num_users", 5, "--num_pilots", 2, "--side", 300]


def same(ours, theirs, tolerance=1e-7):
    assert ours.serving.equal(theirs.serving) and ours.pilots.equal(theirs.pilots)
    close(*(mm.MonteCarloSE("p-mmse", 3)(net, 100.0, 100.0) for net in (ours, theirs)), tolerance)


def workspace(path, nets, **changes):
    """With the names and axes that cell-free MATLAB scripts use: setups come last, and pilots count from 1."""
    gains = torch.stack([net.gains[:, 0] / net.noise_power for net in nets], -1)
    matrices = torch.stack([net.correlation[:, 0].permute(2, 3, 0, 1) for net in nets], -1) * gains
    content = {
        "gainOverNoisedB": 10 * gains.log10(),
        "R": matrices,
        "D": torch.stack([net.serving.double() for net in nets], -1),
        "pilotIndex": torch.stack([net.pilots[0] + 1.0 for net in nets], -1),
    }
    content = {name: value.squeeze(-1).numpy() for name, value in content.items()}
    content |= {"tau_p": nets[0].num_pilots, "tau_c": nets[0].coherence_symbols} | changes
    savemat(path, {name: value for name, value in content.items() if value is not None})
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_workspace_gives_its_clusters_and_pilots(tmp_path):
    net, _ = book_network("samples")
    same(mm.load_network(workspace(tmp_path / "a.mat", [net]), cell_free=True), net)
    nets = small_cell_free(correlated=True, drops=(3,))[0].replace(noise_power=1.0)
    same(mm.load_network(workspace(tmp_path / "b.mat", list(nets)), cell_free=True), nets)
    bare = mm.load_network(workspace(tmp_path / "c.mat", [net], D=None, pilotIndex=None), cell_free=True)
    same(bare, net.replace(serving=torch.ones_like(net.serving)))


@pytest.mark.parametrize(("serving", "words"), [(lambda d: d[1:], "who serves whom"), (lambda d: 0 * d, "user")])
def test_a_wrong_serving_matrix_is_refused(tmp_path, serving, words):
    net, data = book_network("samples")
    with pytest.raises(ValueError, match=words):
        mm.load_network(workspace(tmp_path / "a.mat", [net], D=serving(data["serving"].numpy() * 1.0)), cell_free=True)


@pytest.mark.parametrize("options", [{}, {"correlated": True, "drops": (2,)}, {"stations": 1}, {"users": 1}])
def test_a_network_saves_and_loads(tmp_path, options):
    net = small_cell_free(**options)[0]
    mm.save_network(net, tmp_path / "a.npz")
    same(mm.load_network(tmp_path / "a.npz"), net)
    same(mm.load_network(tmp_path / "a.npz", cell_free=True), net)


def test_more_base_stations_than_users_get_a_note_whose_advice_works(tmp_path, capsys):
    net = small_cell_free(stations=7, share=1.0)[0]
    rows = [["user", *"ABCDEFG"], *([f"u{n}", *row] for n, row in enumerate(net.gains[:, 0].mT.tolist()))]
    (path := tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    flags = ["inspect", path, "--unit", "linear", "--num_antennas", 2, "--num_pilots", 2, "--out"]
    assert mmimo(*flags, tmp_path / "a") == 0 and "set cell_free" in capsys.readouterr().out
    assert mmimo(*flags, tmp_path / "b", "--cell_free", "true") == 0
    assert "7 cell-free base stations and 4 users" in capsys.readouterr().out
    with warnings.catch_warnings(action="error"):
        close(mm.load_network(path, cell_free=True, unit="linear", num_antennas=2, num_pilots=2).gains, net.gains)


@pytest.mark.drawn
@pytest.mark.slow
def test_power_opt_raises_the_minimum_and_reopens(tmp_path):
    assert mmimo("power-opt", *SMALL, "--quiet", "--out", tmp_path) == 0
    result = mm.load_result(tmp_path)
    same(result.network.to(torch.float64), mm.cell_free_network(9, 5, 4, 2, 1, side=300.0), 1e-5)
    fresh = mm.MonteCarloSE(num_blocks=1000, seed=99)
    ours, full, fractional = (
        fresh(result.network, one.pilot_power, one.payload_power).min()
        for one in (result, result.baselines["full power"], result.baselines["fractional, best exponent"])
    )
    assert ours > fractional > full and result.payload_power.max() <= 0.1 * (1 + 1e-6)


@pytest.mark.slow
def test_the_search_takes_a_distributed_combiner():
    net, budget = small_cell_free()[0], mm.Budget(peak_watts=3.0)
    result = mm.optimize_power(net, "max-min", combiner="lp-mmse", budget=budget)
    fresh = mm.EmpiricalSE("lp-mmse", num_blocks=4000, seed=99)
    assert fresh(net, result.pilot_power, result.payload_power).min() > fresh(net, 3.0, 3.0).min()


def test_evaluate_takes_every_receiver(tmp_path, capsys):
    flags = ["evaluate", *SMALL[2:], "--layout", "cell-free", "--num_drops", 1, "--power_watts", 0.1]
    assert mmimo(*flags, "--out", tmp_path / "a") == 0
    rows = csv.DictReader((tmp_path / "a" / "sweep.csv").read_text().splitlines())
    found = {row["combiner"]: float(row["sum_se_per_cell"]) for row in rows}
    assert found.keys() == {"m-mmse", "p-mmse", "p-rzf", "mf", "l-mmse", "lp-mmse"}
    net = mm.cell_free_network(9, 5, 4, 2, side=300.0)
    for name, layer in {"m-mmse": mm.MonteCarloSE("m-mmse", 1000), "l-mmse": mm.EmpiricalSE("l-mmse")}.items():
        np.testing.assert_allclose(found[name], layer(net, 0.1, 0.1).sum(), rtol=0.04)
    assert "monte-carlo" in refusal(capsys, *flags, "--method", "exact", "--out", tmp_path / "b")
