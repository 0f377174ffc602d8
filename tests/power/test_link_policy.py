"""Our policy in the downlink, without cells, and for max-min."""

import warnings

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.training import PolicyTraining
from tests.commands.jobs import mmimo, refusal, results
from tests.helpers import close
from tests.training.test_own_trainer import trainer

DOWNLINK = {"direction": "downlink", "budget": mm.Budget(peak_watts=0.1, station_watts=0.2)}
FREE, CELLS = mm.cell_free_network(6, 5, 2, 3, num_drops=2, side=300.0), mm.hex_network(2, 1, 8, 2, num_cells=3)
PROBLEMS = {
    "distributed MF": (FREE, DOWNLINK | {"combiner": "mf", "distributed": True}),
    "LP-MMSE": (FREE, DOWNLINK | {"combiner": "lp-mmse"}),
    "centralised MF": (FREE, DOWNLINK | {"combiner": "mf", "cell_free": True}),
    "cell-free uplink": (FREE, {"combiner": "p-mmse", "budget": mm.Budget(peak_watts=0.1)}),
    "cells, downlink": (CELLS, {"direction": "downlink"}),
    "cells, uplink": (CELLS, {}),
}


def shaken(objective, **options):
    policy, generator = mm.PowerPolicy(objective, num_rounds=2, **options).double(), torch.Generator().manual_seed(0)
    for weight in policy.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
    return policy


def payload(powers):
    return powers[1] if isinstance(powers, tuple) else powers


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.one_in(3)
def test_it_is_feasible_and_depends_on_neither_order_nor_batch_nor_file(name, tmp_path):
    net, options = PROBLEMS[name]
    policy = shaken("max-min", **options)
    found, job = payload(policy(net)), PolicyTraining(policy)
    blocks = {"training_blocks": 32, "scoring_blocks": 32} if name in ("LP-MMSE", "cell-free uplink") else {}
    with warnings.catch_warnings(action="error"):
        close(mm.compare(net, {"ours": job}, **job.options, **blocks).payload_power, found, 1e-6)
    close(payload(policy(net[1])), found[1], 1e-6, 1e-12)
    policy.save(tmp_path / "policy.pt")
    close(payload(mm.PowerPolicy.load(tmp_path / "policy.pt")(net)), found)

    axes = (-3, -1) if net is FREE else (-3, -2, -1)
    changes = {"gains": net.gains.flip(axes), "pilots": net.num_pilots - 1 - net.pilots.flip(-2, -1)}
    if net is FREE:
        changes |= {"serving": net.serving.flip(-2, -1), "correlation": net.correlation.flip(-5, -3)}
    close(payload(policy(net.replace(**changes))), found.flip(axes if found.ndim == 4 else (-2, -1)), 1e-5, 1e-10)


@pytest.mark.parametrize("objective", ["proportional-fair", "sum", "max-min"])
def test_absent_users_and_idle_base_stations_send_nothing_and_leave_a_gradient(objective):
    gains = FREE.gains.clone()
    gains[..., 2] = 0
    net = mm.select_stations(FREE.replace(gains=gains), strongest=1)
    policy = shaken(objective, **PROBLEMS["distributed MF"][1])
    rho = policy(net)
    assert not rho[~net.serving.unsqueeze(-2)].any() and (rho.sum(-1) <= 0.2).all()
    mm.DownlinkSE("mf", distributed=True)(net, 0.1, 0.1, rho).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in policy.parameters()) and next(policy.parameters()).grad.any()


@pytest.mark.slow
def test_a_short_training_nears_the_search_on_larger_networks_too():
    def drops(count, seed):
        return mm.cell_free_network(9, 5, 2, 3, count, seed, side=300.0, spread_deg=None)

    job = PolicyTraining(mm.PowerPolicy(**PROBLEMS["distributed MF"][1]), drops, num_steps=100)
    trainer(max_epochs=-1).fit(job)
    for net in (drops(4, 1), mm.cell_free_network(36, 20, 2, 5, side=600.0, spread_deg=None)):
        result = mm.compare(net, {"ours": job}, **job.options)
        assert result.gain_over("weighted MMSE").mean > -0.02 and result.gain_over("fractional, best exponent").mean > 0


@pytest.mark.slow
@pytest.mark.parametrize("link", [["--combiner", "mf", "--distributed"], ["--combiner", "p-mmse"]])
def test_the_commands_train_and_apply_it(link, tmp_path, capsys):
    layout = ["--layout", "cell-free", "--num_stations", 4, "--num_users", 3, "--num_pilots", 2, "--side", 200]
    job = [
        *layout,
        *link,
        "--direction",
        "downlink",
        "--peak_watts",
        0.1,
        "--station_watts",
        0.2,
        "--objective",
        "max-min",
    ]
    assert mmimo("train-policy", *job, "--num_steps", 3, "--test_drops", 2, "--out", tmp_path / "a") == 0
    assert 0.5 < results(tmp_path / "a")["share_of_optimum"]["policy"]["mean"] < 1.05
    policy = ["--policy", tmp_path / "a" / "policy.pt"]
    assert mmimo("power-opt", *layout, *policy, "--out", tmp_path / "b") == 0
    assert results(tmp_path / "b")["direction"] == "downlink"
    assert "is for cell-free networks" in refusal(capsys, "power-opt", *policy) or link[1] == "p-mmse"
