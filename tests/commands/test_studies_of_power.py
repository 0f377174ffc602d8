"""A user's own rule, sweeps, and runs that are opened again."""

import csv
import shlex
import shutil
import tomllib
from dataclasses import is_dataclass

import pytest
import torch
from scipy.io import savemat

import mmimo_torch as mm
from mmimo_torch.training import PowerOptimization
from mmimo_torch.training.power import search_of
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.helpers import DATA, ROOT, close

NET = mm.hex_network(2, 1, 8, 2, num_cells=3)
JOB = ["power-opt", *SMALL, "--num_drops", 2]


def half(net):
    return mm.channel_inversion(net), mm.channel_inversion(net, -3)


def equal(ours, theirs):
    """Field by field."""
    assert type(ours) is type(theirs)
    if isinstance(ours, torch.Tensor):
        assert ours.dtype == theirs.dtype and ours.equal(theirs)
    elif isinstance(ours, mm.Network):
        for name in ("gains", "pilots", "correlation", "num_pilots", "noise_power", "user_positions", "batch_shape"):
            equal(getattr(ours, name), getattr(theirs, name))
    elif isinstance(ours, dict) or is_dataclass(ours):
        ours, theirs = (x if isinstance(x, dict) else vars(x) for x in (ours, theirs))
        assert list(ours) == list(theirs)
        for name in ours:
            equal(ours[name], theirs[name])
    else:
        assert ours == theirs


@pytest.mark.slow
def test_a_rule_is_scored_on_the_same_blocks_and_never_becomes_the_result():
    best = mm.optimize_power(NET, combiner="s-mmse", scoring_blocks=50)
    rules = {
        "same": lambda net: (mm.channel_inversion(net).numpy(),) * 2,
        "better": (best.pilot_power, best.payload_power),
    }
    result = mm.optimize_power(NET, combiner="s-mmse", scoring_blocks=50, baselines=rules | {"half": half})
    close(result.baselines["same"].se, result.baselines["channel inversion"].se)
    assert "gain over half" in str(result) and "<table>" in result._repr_html_() and len(repr(result)) < 2500
    with pytest.warns(RuntimeWarning):
        short = mm.optimize_power(NET, combiner="s-mmse", scoring_blocks=50, baselines=rules, max_iterations=1)
    assert (short.objective < short.baselines["better"].objective).all() and "is below another row" in str(short)


def test_a_rule_that_breaks_the_budget_is_refused_with_the_user_and_the_excess():
    power = mm.channel_inversion(NET)
    power[1, 2, 0] *= 1.25
    with pytest.raises(ValueError, match="'greedy'.*In drop 1, user 0 of cell 2 is 25.0% over the limit on its energy"):
        mm.optimize_power(NET, baselines={"greedy": (power, power)})
    with pytest.raises(ValueError, match="base station . is 100.0% over"):
        mm.optimize_power(
            NET, direction="downlink", budget=mm.Budget(station_watts=1), baselines={"all": lambda net: 1.0}
        )
    with pytest.raises(ValueError, match="one of our own rows"):
        mm.optimize_power(NET, baselines={"channel inversion": half})


@pytest.mark.slow
def test_the_command_takes_a_function_or_a_file_and_a_config_takes_no_function(tmp_path, capsys):
    p, tau = half(NET)
    savemat(tmp_path / "theirs.mat", {"pilot_power": p.numpy(), "payload_power": tau.numpy()})
    assert (
        mmimo(
            *JOB,
            "--baseline",
            "tests.commands.test_studies_of_power:half",
            tmp_path / "theirs.mat",
            "--out",
            tmp_path / "a",
        )
        == 0
    )
    baselines = mm.load_result(tmp_path / "a").baselines
    for name in ("half", "theirs"):
        close(baselines[name].se, mm.ExactSE()(NET, p, tau))
    line = refusal(capsys, "power-opt", "--config", tmp_path / "a" / "config.yaml")
    advice = shlex.split(line.partition("If you trust it, add ")[2])
    assert (
        mmimo("power-opt", "--config", tmp_path / "a" / "config.yaml", *advice, "--quiet", "--out", tmp_path / "b") == 0
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"direction": "downlink"},
        {"pilot_allocation": "greedy", "pilot_lengths": 3},
        {"objective": "min-energy", "target_se": 0.5},
        {"layout": "square", "scoring_blocks": 16},
    ],
    ids=lambda options: next(iter(options), "uplink"),
)
@pytest.mark.slow
def test_a_run_opens_as_the_result_that_python_returns(options, tmp_path):
    job = JOB if "layout" not in options else ["power-opt", *SMALL[2:]]
    assert mmimo(*job, *(word for name, x in options.items() for word in (f"--{name}", x)), "--out", tmp_path) == 0
    net = mm.square_network(2, 1, 8, 1, dtype=torch.float32) if "layout" in options else NET
    equal(mm.load_result(tmp_path), mm.optimize_power(net, **{k: x for k, x in options.items() if k != "layout"}))


@pytest.mark.filterwarnings("ignore:The network differs")
@pytest.mark.parametrize("name", ["powers", "pilots", "targets", "downlink", "correlated"])
def test_a_run_of_the_last_release_opens_with_every_baseline(name):
    folder = DATA / "format2_runs" / name / "finished"
    result, stored = mm.load_result(folder), results(folder)["per_drop"]
    assert list(result.baselines) == list(stored)[1:]
    for label, one in (result.baselines | {"optimised": result}).items():
        close(one.objective, stored[label]["objective"], rtol=1e-6)


@pytest.mark.slow
def test_a_run_without_its_checkpoint_is_rebuilt_or_says_why_not(tmp_path):
    for path in (
        DATA / "format1" / name
        for name in ("results.json", "powers.npz", "interrupted/config.yaml", "interrupted/network.npz")
    ):
        shutil.copy(path, tmp_path)
    result, stored = mm.load_result(tmp_path), results(tmp_path)["per_drop"]
    for label, one in (result.baselines | {"optimised": result}).items():
        close(one.objective, stored[label]["objective"], rtol=1e-4)
    assert len(result.baselines) == len(stored) - 1
    mm.save_network(result.network[0].replace(gains=1.01 * result.network[0].gains), tmp_path / "network.npz")
    with pytest.raises(ValueError, match="cannot be rebuilt. Since the run, the network"):
        mm.load_result(tmp_path)


@pytest.mark.slow
def test_a_sweep_has_a_run_for_each_point_and_resumes_to_the_same_table(tmp_path, monkeypatch, capsys):
    job = [*JOB, "--num_antennas", 2, 8, "--combiner", "mf", "m-zf", "--checkpoint_seconds", 0]
    assert mmimo(*job, "--out", tmp_path / "whole") == 0 and "Left out: M-ZF" in capsys.readouterr().err
    rows = [
        row for row in csv.DictReader((tmp_path / "whole" / "sweep.csv").open()) if row["allocation"] == "optimised"
    ]
    assert len(rows) == 3
    for row in rows:
        alone = mm.optimize_power(NET.replace(num_antennas=int(row["num_antennas"])), combiner=row["combiner"])
        close(float(row["objective"]), alone.objective.mean())
    step = PowerOptimization.training_step

    def killed(module, *arguments):
        if search_of(module).task.net.num_antennas == 8 and module.global_step == 1:
            raise KeyboardInterrupt
        return step(module, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(PowerOptimization, "training_step", killed)
        assert mmimo(*job, "--out", tmp_path / "broken") == 130
    assert f"--resume {tmp_path / 'broken'}\n" in capsys.readouterr().err
    assert mmimo("power-opt", "--resume", tmp_path / "broken", "--quiet") == 0
    assert len({(tmp_path / name / "sweep.csv").read_text() for name in ("whole", "broken")}) == 1
    with pytest.raises(ValueError, match="Open one of them: num_antennas=2,combiner=mf"):
        mm.load_result(tmp_path / "whole")


def test_a_wheel_gets_every_folder_and_the_configs():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "mmimo_torch").rglob("__init__.py")}
    assert set(listed) == found | {"mmimo_torch.configs"}
