import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import mmimo_torch as mm
from tests.helpers import DATA, EXACT, LAYERS, SIGMAS, close, mean_is, observed, reference, small


@pytest.mark.parametrize("reuse", [1, 4])
@pytest.mark.parametrize("name", ["m-mmse", "m-zf", "mf"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_references(reuse, name, dtype, tolerance):
    net = mm.load_network(DATA / f"hex_reuse{reuse}.npz", dtype=dtype)
    p = mm.channel_inversion(net)
    se = mm.ExactSE(name)(net, p, p)
    assert se.dtype == dtype
    close(se, reference(f"hex_reuse{reuse}_expected")[f"se_{name.replace('-', '_')}"], 0, tolerance)


@pytest.mark.parametrize("antennas", [1, 2, 5, 6, 7, 64, 1024])
@pytest.mark.parametrize("snr_db", [-30, 0, 30, 60])
def test_agrees_with_monte_carlo(antennas, snr_db):
    net, p, tau = small(antennas, cells=4, pilots=6, antennas=antennas)
    p, tau = p * 10 ** (snr_db / 10), tau * 10 ** (snr_db / 10)
    names = [name for name in EXACT if antennas >= {"m-zf": 7, "zf": 2}.get(name, 1)]
    sampled = mm.MonteCarloSE(names, 3000).estimate(net, p, tau)
    exact = torch.stack([mm.ExactSE(name)(net, p, tau) for name in names])
    # Under strong contamination at high SNR, rare deep fades carry the mean, and the sampled error misses them.
    assert ((sampled.se - exact).abs() <= SIGMAS * sampled.standard_error + (exact / 3000 if snr_db >= 30 else 0)).all()


@pytest.mark.parametrize("antennas", [1, 2, 5, 6, 40, 4096])
@pytest.mark.parametrize("snr_db", [-40, 0, 40, 80])
def test_error_against_adaptive_quadrature(antennas, snr_db):
    gains = 10 ** np.random.default_rng(antennas).uniform(-3, 0, 6)
    net, power = mm.Network(gains.reshape(1, 1, 6), [range(6)], 6, antennas), 10 ** (snr_db / 10)
    snr = power * gains
    loads = snr * 6 * snr / (1 + 6 * snr) / (1 + (snr / (1 + 6 * snr)).sum())

    def survival(z):
        counts = np.ones(1)
        for load in loads[1:]:
            counts = np.convolve(counts, np.array([1, load * z]) / (1 + load * z))
        return counts @ stats.poisson.cdf(antennas - 1 - np.arange(6), z)

    def integrand(u):
        return survival(math.exp(u)) / (1 + math.exp(-u) / loads[0])

    top = math.log(antennas)
    nats = integrate.quad(
        integrand, -60, top + 4, points=[top - 9, top - 0.2, top, top + 0.2], epsabs=1e-11, limit=200
    )[0]
    close(mm.ExactSE()(net, power, power)[0, 0], net.prelog * nats / math.log(2), 0, 1e-7)
    z = 0.97 * antennas
    close(mm.ExactSE().outage(net, power, power, z * loads[0])[0, 0], 1 - survival(z), 0, 1e-8)


@pytest.mark.parametrize(("name", "antennas"), [("m-mmse", 2), ("m-mmse", 6), ("m-zf", 6)])
def test_outage_is_the_share_of_blocks_below(name, antennas):
    net, p, tau = small(3, antennas=antennas)
    estimate = observed(net, p, 20_000)[2]
    sinr = mm.sinr(LAYERS[name]()(estimate, tau), estimate, tau)
    threshold = sinr.mean(0) * torch.tensor([0.6, 1.0], dtype=torch.float64)[:, None, None]
    mean_is((sinr.unsqueeze(1) < threshold).double(), mm.ExactSE(name).outage(net, p, tau, threshold))
    assert not mm.ExactSE(name).outage(net, p, tau, 0.0).any()
    close(mm.ExactSE(name).outage(net, p, tau, 1e9), torch.ones(3, 2))
    inputs = (p.requires_grad_(), tau.requires_grad_())
    assert torch.autograd.gradcheck(lambda p, tau: mm.ExactSE(name).outage(net, p, tau, threshold), inputs)


def test_methods_for_iid_fading_name_the_alternative():
    with pytest.raises(ValueError, match="Monte Carlo"):
        mm.ExactSE("s-mmse")
    net, p, tau = small(correlated=True)
    for layer in (mm.ExactSE(), mm.DeterministicSE("s-mmse"), lambda *given: mm.ExactSE().outage(*given, 1.0)):
        with pytest.raises(ValueError, match="correlation. Use MonteCarloSE"):
            layer(net, p, tau)
