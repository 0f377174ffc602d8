"""A policy and a precoder of the user's own, and the constants of the classical receiver."""

import lightning
import pytest
import torch
from torch import nn

import mmimo_torch as mm
from mmimo_torch.training import LinkTraining, PolicyTraining
from tests.helpers import close, small_cell_free

NET = mm.hex_network(2, 1, 8, 4, num_cells=3, dtype=torch.float32)
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def fit(job):
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(accelerator="cpu", max_epochs=-1, limit_val_batches=0, **off).fit(job)


class Levels(nn.Module):
    def __init__(self):
        super().__init__()
        self.levels = nn.Parameter(torch.full((2, 3, 2), -1.0))

    def forward(self, net):
        return [mm.channel_inversion(net) * level.exp() for level in self.levels]


@pytest.mark.parametrize("objective", ["sum", "max-min", lambda se, active: se.sqrt().sum((-2, -1))])
@pytest.mark.slow
def test_any_module_learns_any_objective_within_the_budget(objective):
    options = {"objective": objective, "budget": mm.Budget(snr_db=3)}
    job = PolicyTraining(Levels(), NET[0], se=mm.ExactSE("mf"), num_steps=100, learning_rate=0.1, **options)
    before = mm.compare(NET[0], {"mine": job}, combiner="mf", **options)
    fit(job)
    after = mm.compare(NET[0], {"mine": job}, combiner="mf", search=True, **options)
    assert after.objective > 1.05 * before.objective and after.gain_over("optimised").mean > -0.1


class Regularised(mm.Combiner):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(5.0))

    def forward(self, estimate, payload_power):
        net, covariance = estimate.network, estimate.outer_sum(payload_power.unsqueeze(-3))
        loaded = covariance + net.noise_power * self.level.exp() * torch.eye(net.num_antennas)
        return torch.cholesky_solve(estimate.served_channels, torch.linalg.cholesky(loaded))


@pytest.mark.parametrize("distributed", [False, True])
def test_a_precoder_learns_through_the_downlink(distributed):
    net = small_cell_free(antennas=4)[0].to(torch.float32) if distributed else NET[0]
    layer, p = mm.DownlinkSE(Regularised(), 32, distributed=distributed), mm.channel_inversion(net, 10.0)
    before = layer(net, p, p, layer._equal_shares(net, p)).sum()
    fit(LinkTraining(layer, net, objective="sum", powers=10.0, num_steps=25, batch_size=1, learning_rate=0.3))
    assert layer(net, p, p, rho := layer._equal_shares(net, p)).sum() > 1.03 * before
    close(rho.sum(), p.sum(), 1e-5)


def test_the_classical_receivers_constants_are_weights_only_when_asked():
    assert not list(mm.DataAidedReceiver().parameters())
    net = mm.hex_network(2, 1, 6, num_cells=3, coherence_symbols=14)
    p, link = mm.channel_inversion(net), mm.LinkSimulator(mm.DataAidedReceiver(num_rounds=2, learn=True).double())
    close(link(net, p, p, seed=0).llr, mm.LinkSimulator(mm.DataAidedReceiver(num_rounds=2))(net, p, p, seed=0).llr)

    def loss(constants, level):
        arguments = net, p, p * level.exp()
        return torch.func.functional_call(link, {"receiver.constants": constants}, arguments, {"seed": 0}).loss()

    assert torch.autograd.gradcheck(loss, [torch.zeros(n).double().requires_grad_() for n in ((2, 4), (3, 2))])
