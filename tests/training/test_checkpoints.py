"""A checkpoint knows its problem, and survives a move."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.commands import networks
from mmimo_torch.training import LinkTraining, PowerOptimization
from tests.commands.jobs import mmimo, refusal, results
from tests.helpers import DATA, close, small, trained_alike
from tests.training.test_own_trainer import drops, trainer

pytestmark = pytest.mark.filterwarnings("ignore")
RUNS = DATA / "format2_runs"
SEARCHES = {name: RUNS / name for name in ("powers", "pilots", "targets", "downlink", "correlated")}
SEARCHES |= {name: DATA / name for name in ("format1", "format2", "format3")}


def last_bit(net):
    return net.replace(gains=torch.where(net.gains > net.gains.median(), net.gains.nextafter(2 * net.gains), net.gains))


def one_link(net):
    gains = net.gains.clone()
    gains[..., 0, 1, 0] *= 1.01
    return net.replace(gains=gains)


def all_links(net):
    return net.replace(gains=1.01 * net.gains)


@pytest.fixture
def regenerate(monkeypatch):
    def through(change):
        def changed(*arguments, **options):
            loaded = networks.open_network(*arguments, **options)
            return replace(loaded, net=change(loaded.net))

        monkeypatch.setattr("mmimo_torch.commands.power_job.open_network", changed)

    return through


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.slow
@pytest.mark.stored
def test_a_stored_search_resumes_on_another_cpu_but_not_on_another_network(name, regenerate, tmp_path, capsys):
    shutil.copytree(SEARCHES[name] / "interrupted", tmp_path, dirs_exist_ok=True)
    sampled = name in ("downlink", "correlated")
    regenerate(all_links if sampled else one_link)
    assert "Since the checkpoint, the network" in refusal(capsys, "power-opt", "--resume", tmp_path, "--quiet")
    regenerate(last_bit)
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    if (finished := SEARCHES[name] / "finished").exists():
        now, then = (results(folder)["per_drop"]["optimised"]["objective"] for folder in (tmp_path, finished))
        close(now, then, rtol=0.05 if sampled else 5e-4)  # Those are scored on other blocks.


@pytest.mark.stored
@pytest.mark.parametrize(("name", "command"), [("policy", "train-policy"), ("receiver", "learned-receiver")])
@pytest.mark.slow
def test_stored_training_resumes_to_the_same_weights(name, command, tmp_path):
    shutil.copytree(RUNS / name / "interrupted", tmp_path, dirs_exist_ok=True)
    assert mmimo(command, "--resume", tmp_path, "--quiet") == 0
    now, then = (torch.load(folder / f"{name}.pt")["weights"] for folder in (tmp_path, RUNS / name / "finished"))
    trained_alike(now, then)


@pytest.mark.stored
@pytest.mark.slow
def test_checkpoints_of_a_users_trainer_from_the_release():
    net, path = last_bit(mm.hex_network(2, 1, 16, num_cells=3)), RUNS / "own_trainer" / "search.ckpt"
    for objective, combiner in [("max-min", "m-mmse"), ("sum", "mf")]:
        with pytest.raises(ValueError, match="Since the checkpoint"):
            trainer(max_epochs=-1).fit(PowerOptimization(net, objective, combiner=combiner), ckpt_path=path)
    trainer(max_epochs=-1).fit(module := PowerOptimization(net, "max-min", combiner="mf"), ckpt_path=path)
    close(module.result().objective, mm.optimize_power(net, "max-min", combiner="mf").objective, rtol=1e-3)
    link = mm.LinkSimulator(pilot_book=torch.nn.Parameter(torch.eye(2, dtype=torch.complex64)))
    (own := trainer(max_steps=4)).fit(LinkTraining(link, drops), ckpt_path=RUNS / "own_trainer" / "pilots.ckpt")
    assert own.global_step == 4 and link.pilots.pilot_book.trained.imag.min() > 0.2


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.slow
def test_the_state_dict_is_the_whole_search_and_refuses_another_problem(correlated):
    net, options = small(correlated=correlated, drops=(2,))[0], {"combiner": "mf", "budget": mm.Budget(peak_dbm=30)}
    trainer(max_steps=1).fit(first := PowerOptimization(net, **options))
    state = copy.deepcopy(first.state_dict())
    for other, changes, named in [
        (net, {"objective": "sum"}, "objective is sum, but the checkpoint has proportional-fair"),
        (net, {"combiner": "m-mmse"}, "combiner is m-mmse"),
        (net, {"budget": mm.Budget(peak_dbm=20)}, "peak_dbm is 20"),
        (one_link(net), {}, "gains changed"),
        (net.replace(pilots=net.pilots.flip(-2)), {}, "pilots changed"),
        (net.replace(correlation=small(1, correlated=True)[0].correlation), {}, "correlation changed|fading is"),
    ]:
        with pytest.raises(ValueError, match=named):
            PowerOptimization(other, **options | changes).load_state_dict(state)
    PowerOptimization(last_bit(net), **options).load_state_dict(state)
    (second := PowerOptimization(net, **options, max_iterations=900)).load_state_dict(state)
    trainer(max_epochs=-1).fit(second)
    unbroken = mm.optimize_power(net, **options)
    close(second.result().se, unbroken.se)
    assert second.result().iterations.equal(unbroken.iterations)


@pytest.mark.slow
def test_a_search_that_moves_to_other_draws_keeps_its_schemes_paired():
    net, options = small()[0], {"combiner": "s-mmse", "scoring_blocks": 50}
    trainer(max_steps=1).fit(first := PowerOptimization(net, **options))
    (second := PowerOptimization(net, **options, memory_gb=1e-4)).load_state_dict(first.state_dict())
    moved, native = (
        one.baselines["channel inversion"].se
        for one in (second.result(), mm.optimize_power(net, **options, memory_gb=1e-4))
    )
    close(moved, native)
    assert (moved - first.result().baselines["channel inversion"].se).abs().max() > 1e-3


@pytest.mark.slow
def test_the_result_of_forked_ranks_reaches_the_parent():
    script = """
import lightning, mmimo_torch as mm, torch
from mmimo_torch.training import PowerOptimization
net = mm.hex_network(2, 1, 16, 3, num_cells=3)
module, off = PowerOptimization(net), dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp_fork", max_epochs=-1, **off).fit(module)
torch.testing.assert_close(module.result().se, mm.optimize_power(net).se, rtol=1e-4, atol=0)
assert module.result().converged.all()
"""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_search_pickles_as_a_spawned_process_needs():
    net, options = mm.cell_free_network(6, 4, 2, 2, side=300.0), {"direction": "downlink", "combiner": "p-mmse"}
    module = PowerOptimization(net, budget=mm.Budget(peak_watts=0.1), **options)
    assert pickle.loads(pickle.dumps(module)).state_dict().keys() == module.state_dict().keys()
