"""What every SE layer and every combiner must hold, also at the extremes."""

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from tests.helpers import LAYERS, block_se, close, observed, se_layers, small

CASES = [(layer, False) for layer in se_layers()] + [(layer, True) for layer in se_layers(correlated=True)]
each_layer = pytest.mark.parametrize(("layer", "correlated"), CASES, ids=repr)


@each_layer
def test_gradcheck(layer, correlated):
    net, p, tau = small(1, correlated=correlated)
    inputs = [tensor.clone().requires_grad_() for tensor in (net.gains, p, tau)]
    assert torch.autograd.gradcheck(lambda d, p, tau: layer(net.replace(gains=d), p, tau), inputs, fast_mode=True)


@pytest.mark.parametrize("layer", [mm.ExactSE(), mm.DeterministicSE(), mm.MonteCarloSE(num_blocks=3)], ids=repr)
def test_gradcheck_with_fewer_antennas_than_pilots(layer):
    net, p, tau = small(2, antennas=2)
    assert torch.autograd.gradcheck(lambda p, tau: layer(net, p, tau), (p.requires_grad_(), tau.requires_grad_()))


@each_layer
def test_absent_users_zero_gains_and_silent_users(layer, correlated):
    net, p, tau = small(3, correlated=correlated)
    gains = net.gains.clone()
    gains[0, 0], gains[1, 2, 0] = 0, 0
    p[1, 0], tau[1, 1] = 0, 0
    inputs = [tensor.requires_grad_() for tensor in (gains, p, tau)]
    se = layer(net.replace(gains=gains), p, tau)
    assert not se[:2].any() and (se[2] > 0).all()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(se.sum(), inputs))
    quiet = p.detach().clone()
    quiet[0] = 0
    close(layer(net.replace(gains=gains), quiet, tau), se)


@each_layer
def test_batches_broadcast_and_may_be_empty(layer, correlated):
    net, p, tau = small(4, correlated=correlated, drops=(2,))
    powers = torch.stack([p, 2 * p, 3 * p])
    se = layer(net, powers, tau)
    assert se.shape == (3, 2, 3, 2)
    close(se[2, 1], layer(net[1], powers[2, 1], tau[1]), rtol=1e-7)
    assert layer(net[:0], p[:0], tau[:0]).shape == (0, 3, 2)


def test_an_empty_batch_passes_the_link_layers():
    net, p, tau = small()
    estimate = observed(net, p, 0)[2]
    assert {block_se(name, estimate, tau).shape for name in LAYERS} == {(0, 3, 2)}


@each_layer
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_the_unit_of_power_does_not_matter(layer, correlated, dtype, rtol):
    net, p, tau = small(5, correlated=correlated)
    net, p, tau = net.to(dtype), p.to(dtype), tau.to(dtype)
    se = layer(net, p, tau)
    close(layer(net.replace(gains=net.gains * 1e-12, noise_power=0.7e-12), p, tau), se, rtol)
    close(layer(net.replace(gains=net.gains * 1e-20), p * 1e20, tau * 1e20), se, rtol)


def extreme(seed, correlated=False):
    """Gains over 160 dB, an SNR from −40 to 80 dB, and from 1 to 4096 antennas."""
    rng = np.random.default_rng(seed)
    cells, users, pilots = rng.integers(1, 5), rng.integers(1, 4), rng.integers(1, 8)
    antennas = int(rng.choice([1, 2, 3, 8, 32] if correlated else [1, 2, 4, 7, 64, 512, 4096]))
    gains = 10 ** rng.uniform(-16, 0, (cells, cells, users))
    own = np.arange(cells)
    gains[own, own] = np.maximum(gains[own, own], gains.max(0) * 10 ** rng.uniform(-1, 1, (cells, users)))
    correlation = None
    if correlated:
        angles = torch.from_numpy(rng.uniform(-3, 3, gains.shape))
        correlation = mm.local_scattering(angles, antennas, rng.choice([0.0, 2.0, 20.0]))
    net = mm.Network(
        gains, rng.integers(pilots, size=(cells, users)), pilots, antennas, 50, 1e-13, correlation=correlation
    )
    p, tau = (mm.channel_inversion(net, rng.choice([-40, 80, *rng.uniform(-40, 80, 3)])) for _ in range(2))
    return net, p, tau, [name for name in LAYERS if antennas > {"m-zf": pilots, "zf": users}.get(name, 0)]


def results(net, p, tau, names, signal):
    """The SE by every method, and finite gradients of it."""
    p, tau = p.to(net.dtype).requires_grad_(), tau.to(net.dtype).requires_grad_()
    layers = [layer for layer in se_layers(net.correlation is not None) if layer.combiner in names]
    estimate = mm.MMSEEstimator()(signal.to(net.dtype.to_complex()), net, p)
    found = {repr(layer): layer(net, p, tau) for layer in layers} | {
        name: block_se(name, estimate, tau) for name in names
    }
    for name, se in found.items():
        assert se.isfinite().all() and (se >= 0).all(), name
        assert all(slope.isfinite().all() for slope in torch.autograd.grad(se.sum(), (p, tau), retain_graph=True)), name
    return {name: se.detach() for name, se in found.items()}


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.one_in(7)
def test_extreme_networks(seed):
    net, p, tau, names = extreme(seed)
    signal = observed(net, p, 3)[1]
    double, single = (results(net.to(dtype), p, tau, names, signal) for dtype in (torch.float64, torch.float32))
    for name, se in double.items():
        close(single[name], se, rtol=1e-3, atol=1e-3 * (se.max() > 1e-3) + 1e-30)
    for name in names:
        assert (double["m-mmse"] >= double[name] * (1 - 1e-7)).all()

    cells, users = (torch.randperm(n, generator=torch.Generator().manual_seed(seed)) for n in p.shape)
    moved = net.replace(
        gains=1e6 * net.gains[cells][:, cells][..., users], pilots=net.pilots[cells][:, users], noise_power=1e-4
    )
    other = results(
        moved,
        1e3 * p[cells][:, users].detach(),
        1e3 * tau[cells][:, users].detach(),
        names,
        signal[:, cells] * 1e9**0.5,
    )
    for name, se in double.items():
        if "MonteCarlo" not in name:  # Its draws belong to the slots.
            close(other[name], se[..., cells, :][..., users], rtol=1e-6)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_extreme_correlated_networks(seed):
    net, p, tau, names = extreme(seed, correlated=True)
    signal = observed(net, p, 3)[1]
    double = results(net, p, tau, names, signal)
    results(net.to(torch.float32), p, tau, names, signal)
    for name in names:
        assert (double["m-mmse"] >= double[name] * (1 - 1e-5)).all()


def test_thousands_of_antennas_need_no_square_matrix():
    net, p, tau = small(antennas=65_536)  # One M × M matrix would take 69 GB.
    estimate = observed(net, p.requires_grad_())[2]
    for name in LAYERS:
        se = block_se(name, estimate, tau)
        close(se, mm.MonteCarloSE(name, 20)(net, p, tau), rtol=0.2)
        assert torch.autograd.grad(se.sum(), p, retain_graph=True)[0].isfinite().all()
