import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.fast.gram_factors import blocks_per_sample
from tests.helpers import DATA, LAYERS, SIGMAS, block_se, close, mean_is, observed, reference, small


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("antennas", [7, 3])
@pytest.mark.one_in(3)
def test_agrees_with_simulation_at_the_antennas(correlated, antennas):
    net, p, tau = small(1, pilots=5, antennas=antennas, correlated=correlated)
    net = net.replace(pilots=torch.tensor([[0, 0], [1, 2], [0, 4]]))
    estimate = observed(net, p, 8000)[2]
    for name in LAYERS.keys() - ({"m-zf"} if antennas < 5 else set()):
        sampled = mm.MonteCarloSE(name, 8000).estimate(net, p, tau)
        mean_is(block_se(name, estimate, tau), sampled.se, sampled.standard_error)


@pytest.mark.parametrize("reuse", [1, 4])
@pytest.mark.parametrize("name", ["m-mmse", "m-zf", "mf"])
def test_agrees_with_the_exact_references_within_its_own_error(reuse, name):
    net = mm.load_network(DATA / f"hex_reuse{reuse}.npz")
    p = mm.channel_inversion(net)
    sampled = mm.MonteCarloSE(name, 400).estimate(net, p, p)
    error = sampled.se - reference(f"hex_reuse{reuse}_expected")[f"se_{name.replace('-', '_')}"]
    assert (error.abs() < SIGMAS * sampled.standard_error).all()
    assert error.sum().abs() < SIGMAS * sampled.cell_standard_error.square().sum().sqrt()


def test_standard_errors_are_the_spread_over_seeds():
    net, p, tau = small(2)
    runs = [mm.MonteCarloSE("m-mmse", 50, seed).estimate(net, p, tau) for seed in range(300)]
    errors = torch.stack([run.se for run in runs]) - mm.ExactSE()(net, p, tau)
    mean_is(errors.square() - torch.stack([run.standard_error for run in runs]).square(), 0.0)
    mean_is(errors.sum((1, 2)).square() - torch.stack([run.cell_standard_error for run in runs]).square().sum(1), 0.0)


@pytest.mark.slow
def test_textbook_example():
    data = reference("textbook_example_reuse4")
    correlation = mm.local_scattering(data["angles"].float(), 100, approximate=True)
    net = mm.Network(data["gains"].float(), data["pilots"], 40, 100, 200, correlation=correlation)
    names = ["m-mmse", "s-mmse", "mf", "zf", "rzf"]
    for name, se in zip(names, mm.MonteCarloSE(names, 40)(net, 100.0, 100.0), strict=True):
        close(se.sum(), data[f"se_{name.replace('-', '_')}"].sum(), rtol=0.01)


def test_seeds_and_generators():
    net, p, tau = small()
    fixed, moving = mm.MonteCarloSE(num_blocks=5), mm.MonteCarloSE(num_blocks=5, seed=torch.Generator().manual_seed(0))
    assert torch.equal(fixed(net, p, tau), fixed(net, p, tau))
    assert not torch.equal(moving(net, p, tau), moving(net, p, tau))
    assert not torch.equal(fixed(net, p, tau), mm.MonteCarloSE(num_blocks=5, seed=1)(net, p, tau))


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("name", ["m-mmse", "s-mmse"])
@pytest.mark.one_in(4)
def test_gradients_through_many_chunks(name, correlated):
    net, p, tau = small(cells=2, antennas=3, correlated=correlated, drops=(2,))
    inputs = (p.requires_grad_(), tau.requires_grad_())
    assert torch.autograd.gradcheck(
        lambda p, tau: mm.MonteCarloSE(name, 7, memory_gb=2e-5)(net, p, tau), inputs, fast_mode=True
    )


def test_blocks_that_share_far_directions_keep_the_mean_the_error_and_the_gradient():
    net, p, tau = small(3, cells=8, users=1, pilots=13, antennas=13)
    p, tau = 30 * p, 30 * tau
    assert blocks_per_sample(13, 13, 1, 128) == 4
    runs = [mm.MonteCarloSE("m-mmse", 128, seed).estimate(net, p, tau) for seed in range(200)]
    errors = torch.stack([run.se for run in runs]) - mm.ExactSE()(net, p, tau)
    mean_is(errors, 0.0)
    mean_is(errors.square() - torch.stack([run.standard_error for run in runs]).square(), 0.0)
    layer, inputs = mm.MonteCarloSE("m-mmse", 128), (p.clone().requires_grad_(), tau.clone().requires_grad_())
    close(layer(net, *inputs), runs[0].se)
    assert torch.autograd.gradcheck(lambda p, tau: layer(net, p, tau), inputs)
