"""A job means the same when it is trained, reopened, tested and compared."""

import warnings
from types import SimpleNamespace

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging
from torch.utils.data import DataLoader

import mmimo_torch as mm
from mmimo_torch.training import LinkTraining, PolicyTraining, PowerOptimization
from tests.helpers import close

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
WATTS = mm.Budget(peak_watts=0.1, station_watts=0.2)


def trainer(**options):
    return lightning.Trainer(**{"max_epochs": -1, "accelerator": "cpu"} | QUIET | options)


def cells(num_drops, seed):
    return mm.hex_network(2, 1, 16, num_drops, seed, num_cells=3)


def cell_free(num_drops, seed):
    return mm.cell_free_network(6, 4, 2, 2, num_drops, seed, side=200.0, spread_deg=None)


class Scaled(torch.nn.Module):
    """Powers that are a learned multiple of a rule's."""

    def __init__(self, rule=lambda net: [mm.channel_inversion(net)] * 2, level=-1.0):
        super().__init__()
        self.rule, self.level = rule, torch.nn.Parameter(torch.tensor(level, dtype=torch.float64))

    def forward(self, net):
        powers = self.rule(net)
        return powers * self.level.exp() if isinstance(powers, torch.Tensor) else [x * self.level.exp() for x in powers]


def saved(job, path):
    (fitted := trainer()).fit(job)
    fitted.save_checkpoint(path / "job.ckpt")
    return path / "job.ckpt"


@pytest.mark.parametrize(
    "se",
    [mm.ExactSE("mf"), mm.MonteCarloSE("rzf", 5, 3), mm.EmpiricalSE("zf", num_blocks=16, front_end=mm.Quantizer(2))],
    ids=lambda se: type(se).__name__,
)
@pytest.mark.one_in(3)
def test_a_reopened_job_has_its_budget_its_objective_and_its_se(se, tmp_path):
    job = PolicyTraining(Scaled(), cells, objective="sum", se=se, budget=mm.Budget(snr_db=-15.0), num_steps=2, seed=4)
    path = saved(job, tmp_path)
    with warnings.catch_warnings(action="error"):
        again = PolicyTraining.load_from_checkpoint(path, policy=Scaled(), networks=cells, weights_only=True)
    close(torch.stack(again(cells(2, 0))), torch.stack(job(cells(2, 0))))
    assert trainer().validate(again, verbose=False) == trainer().validate(job, verbose=False)
    with pytest.warns(UserWarning, match="budget is not what the checkpoint was trained for"):
        PolicyTraining.load_from_checkpoint(path, policy=Scaled(), budget=mm.Budget())

    torch.save({key: value for key, value in torch.load(path).items() if key not in ("job", "hyper_parameters")}, path)
    with pytest.warns(UserWarning, match="earlier release, and does not say which objective or se or budget"):
        PolicyTraining.load_from_checkpoint(path, policy=Scaled())


def test_what_a_checkpoint_cannot_hold_is_asked_for(tmp_path):
    def least(se, active):
        return se.amin((-2, -1))

    se = mm.MonteCarloSE(lambda estimate, _: estimate.served_channels, 4)
    path = saved(PolicyTraining(Scaled(), cells, objective=least, se=se, num_steps=1), tmp_path)
    for given, missing in (({}, "objective"), ({"objective": least}, "se")):
        with pytest.raises(ValueError, match=f"Pass it again, as {missing}="):
            PolicyTraining.load_from_checkpoint(path, policy=Scaled(), **given)
    with warnings.catch_warnings(action="error"):
        PolicyTraining.load_from_checkpoint(path, policy=Scaled(), objective=least, se=se)


def test_a_reopened_link_has_its_powers_and_its_hardware(tmp_path):
    def link():
        return mm.LinkSimulator(mm.DataAidedReceiver(num_rounds=1, learn=True))

    job = LinkTraining(link(), cells, powers=(-8, -4), front_end=mm.Quantizer(1), num_steps=1, batch_size=1)
    again = LinkTraining.load_from_checkpoint(saved(job, tmp_path), link=link(), networks=cells)
    assert trainer().test(again, verbose=False) == trainer().test(job, verbose=False)
    assert again.link.front_end.bits == 1 and again.powers == (-8, -4)


def test_weight_averaging_that_never_starts_keeps_the_trained_weights():
    jobs = [PolicyTraining(Scaled(level=-4.0), cells, num_steps=20, learning_rate=0.2) for _ in range(2)]
    trainer().fit(jobs[0])
    with pytest.warns(UserWarning, match="put the untrained weights back"):
        trainer(callbacks=[StochasticWeightAveraging(1e-2, swa_epoch_start=10)]).fit(jobs[1])
    assert jobs[1].policy.level == jobs[0].policy.level > -3


def test_validation_and_the_test_count_every_drop_once():
    net, job = cells(7, 1), PolicyTraining(Scaled(), objective="sum", se=mm.ExactSE())
    expected = mm.ExactSE()(net, *job(net)).sum(-1).mean(-1).log().mean().exp()
    for stage, run in (("validation", trainer().validate), ("test", trainer().test)):
        close(run(job, DataLoader(net, batch_size=5), verbose=False)[0][f"{stage}/objective"], expected, 1e-6)


def test_an_objective_gets_the_same_powers_in_training_and_in_compare():
    seen = []

    def frugal(se, active, p, rho):
        seen.append(rho.detach())
        return se.sum((-2, -1)) / (1 + rho.sum((-2, -1)))

    net, layer = cells(2, 0), mm.DownlinkSE("mf")
    p = mm.channel_inversion(net)
    powers = Scaled(lambda net: [p, p, p.amin((-2, -1), keepdim=True).expand_as(p) / 2], 0.0)
    job = LinkTraining(layer, net, objective=frugal, powers=powers)
    validated = trainer().validate(job, verbose=False)[0]["validation/objective"]
    close(seen[0], powers(net)[2])
    for rule in (job, powers):
        close(mm.compare(net, {"mine": rule}, **job.options).objective.mean(), validated, 1e-6)
    with pytest.raises(ValueError, match="give ρ alone"):
        mm.compare(net, {"mine": (p, 2 * p, p / 100)}, direction="downlink")


JOBS = {
    "cells": (cells, mm.DownlinkSE("m-zf", normalization="mean"), mm.channel_inversion, mm.Budget()),
    "distributed": (cell_free, mm.DownlinkSE("mf", distributed=True), lambda net: torch.ones_like(net.gains), WATTS),
    "centralised": (
        cell_free,
        mm.DownlinkSE("p-mmse", 32, normalization="mean"),
        lambda net: 4 * net.active.double(),
        WATTS,
    ),
    "decoding": (
        cell_free,
        mm.EmpiricalSE("lp-mmse", num_blocks=32),
        lambda net: [net.active.double()] * 2,
        mm.Budget(peak_watts=0.1),
    ),
    "uatf in cells": (cells, mm.ExactSE("mf", bound="uatf"), lambda net: [mm.channel_inversion(net)] * 2, mm.Budget()),
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.one_in(3)
def test_a_job_is_a_rule_for_the_problem_of_its_options(name):
    networks, se, rule, budget = JOBS[name]
    net = networks(2, 7)
    job = PolicyTraining(Scaled(rule, 0.5), net, objective="sum", se=se, budget=budget, num_steps=2)
    trainer().fit(job)
    with warnings.catch_warnings(action="error"):
        result = mm.compare(net, {"mine": job}, **job.options)
    validated = trainer().validate(job, verbose=False)[0]["validation/objective"]
    close(result.objective.log().mean().exp(), validated, 0.1 if name in ("centralised", "decoding") else 1e-6)
    if isinstance(se, mm.DownlinkSE):
        with pytest.raises(ValueError, match=r"not trained for the uplink.*job\.options"):
            mm.compare(net, {"mine": job})
    else:
        with pytest.warns(UserWarning, match=r"trained by the use-and-then-forget .* scored for M-MMSE.*job\.options"):
            mm.compare(net, {"mine": job}, budget=budget)


def test_a_policy_learns_the_energy_efficiency_that_compare_scores(tmp_path):
    def policy():
        return Scaled(lambda net: torch.ones_like(net.gains), -3.5)

    net, use = cell_free(2, 0), mm.Consumption(station_watts=0.1)
    problem = {"se": mm.DownlinkSE("mf", distributed=True), "budget": WATTS, "consumption": use}
    job = PolicyTraining(policy(), net, objective="energy-efficiency", **problem, num_steps=20, learning_rate=0.3)
    before = mm.compare(net, {"mine": job}, **job.options).objective
    again = PolicyTraining.load_from_checkpoint(saved(job, tmp_path), policy=policy(), networks=net, weights_only=True)
    after = mm.compare(net, {"mine": again}, **again.options).objective
    assert again.options["consumption"] == use and (after > 1.1 * before).all()
    close(trainer().validate(again, verbose=False)[0]["validation/objective"], after.log().mean().exp(), 1e-6)
    with pytest.raises(ValueError, match="consumption has no effect"):
        PolicyTraining(policy(), net, **problem)


def test_clip_downlink_keeps_each_limit_and_leaves_the_rest():
    net, budget = cells(2, 0), mm.Budget(station_watts=1.0)
    rho = torch.tensor([[10.0, 10.0], [0.2, 0.3], [-1.0, 3.0]], dtype=net.dtype)
    close(budget.clip_downlink(net, rho)[0], [[0.5, 0.5], [0.2, 0.3], [0.0, 1.0]])
    assert torch.autograd.gradcheck(lambda rho: budget.clip_downlink(net, rho), rho.requires_grad_())
    with pytest.warns(UserWarning, match="use clip_downlink"):
        budget.clip(net, 1.0, 1.0)
    with pytest.raises(ValueError, match="Budget.clip_downlink"):
        mm.compare(net, {"mine": rho.detach().abs()}, direction="downlink", budget=budget)

    net, layer = cell_free(2, 0), mm.DownlinkSE("mf", normalization="mean")
    close(WATTS.clip_downlink(net, torch.ones_like(net.gains)).sum(-1), torch.full((2, 6, 1), 0.2), 1e-6)
    spent = layer.station_power(net, 0.1, 0.1, WATTS.clip_downlink(net, 5.0, se=layer))
    assert 0.15 < spent.max() <= 0.2 + 1e-12
    with pytest.raises(ValueError, match="Pass their DownlinkSE"):
        WATTS.clip_downlink(net, net.serving_gains)


def test_mps_is_refused_by_name():
    for module in (PolicyTraining(Scaled(), cells), PowerOptimization(cells(1, 0))):
        module._trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
        with pytest.raises(ValueError, match='accelerator="cpu"'):
            module.setup("fit")
