"""The equivalents under correlation, and the forms in which correlation is held."""

import itertools

import pytest
import torch

import mmimo_torch as mm
from tests.helpers import close, reference, small


@pytest.mark.parametrize("key", ["se_equivalent", "se_beamspace"])
@pytest.mark.slow
def test_textbook_example(key):
    data = reference("textbook_example_reuse4")
    correlation = mm.local_scattering(data["angles"], 100, approximate=True, compact=True)
    net = mm.Network(data["gains"], data["pilots"], 40, 100, 200, correlation=correlation)
    se = mm.DeterministicSE(beamspace=key == "se_beamspace")(net, 100.0, 100.0)
    close(se, reference("textbook_example_reuse4_more")[key], 0, 1e-5)


@pytest.mark.parametrize("beamspace", [False, True])
@pytest.mark.parametrize("name", ["m-mmse", "mf"])
def test_identity_correlation_gives_the_short_form(name, beamspace):
    net, p, tau = small(1)
    se = mm.DeterministicSE(name, beamspace=beamspace)(net.replace(correlation=torch.eye(6).double()), p, tau)
    close(se, mm.DeterministicSE(name, short_form=name == "m-mmse")(net, p, tau), rtol=1e-8)


@pytest.mark.parametrize("name", ["m-mmse", "mf"])
def test_the_equivalents_approach_monte_carlo(name):
    net, p, tau = small(2, antennas=96, correlated=True)
    close(mm.DeterministicSE(name)(net, p, tau).sum(), mm.MonteCarloSE(name, 300)(net, p, tau).sum(), rtol=0.02)


@pytest.mark.parametrize("beamspace", [False, True])
def test_gradcheck_in_complex_matrices_and_no_silent_failure(beamspace):
    net, p, tau = small(3, cells=2, antennas=3, pilots=2)
    factors = torch.randn(2, 2, 2, 3, 3, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))

    def se(factors, p, **settings):
        matrices = 3 * factors @ factors.mH / factors.abs().square().sum((-2, -1), keepdim=True)
        return mm.DeterministicSE(beamspace=beamspace, **settings)(net.replace(correlation=matrices), p, tau)

    assert torch.autograd.gradcheck(se, (factors.requires_grad_(), p.requires_grad_()), fast_mode=True)
    with pytest.raises(mm.ConvergenceError, match="max_iterations"):
        se(factors, p, max_iterations=2)


def test_compact_and_whole_matrices_agree_and_real_arithmetic_changes_nothing():
    net, p, tau = small(4, antennas=5)
    angles = torch.linspace(-1, 1, 18, dtype=torch.float64).reshape(3, 3, 2)
    rows, whole = (net.replace(correlation=mm.local_scattering(angles, 5, compact=flag)) for flag in (True, False))
    turn = torch.diag(torch.exp(1j * angles.flatten()[:5] ** 3))  # No longer Toeplitz, with the same SE.
    turned = net.replace(correlation=turn @ whole.correlation @ turn.mH)
    close(rows.correlation, whole.correlation)
    for layer in (mm.DeterministicSE(beamspace=True), mm.MonteCarloSE(num_blocks=3)):
        close(layer(rows, p, tau), layer(whole, p, tau), rtol=1e-8)
    close(mm.DeterministicSE()(turned, p, tau), mm.DeterministicSE()(rows, p, tau), rtol=1e-8)


def test_beamspace_builds_no_matrix_for_a_link():
    net = mm.square_network(1, 1, 4096, dtype=torch.float32)  # Its matrices would take 34 GB.
    p = torch.full((16, 1), 0.1, requires_grad=True)
    assert torch.autograd.grad(mm.DeterministicSE("mf", beamspace=True)(net, p, p).sum(), p)[0].isfinite().all()


@pytest.mark.slow
def test_the_pilot_search_pairs_users_whose_angles_differ():
    angles = torch.tensor([-1.0, -0.95, 0.0, 0.05, 0.9, 0.95] * 2).double().reshape(1, 1, 12)
    net = mm.Network(
        torch.ones(1, 1, 12).double(),
        torch.arange(12)[None] // 3,
        4,
        24,
        correlation=mm.local_scattering(angles, 24, 4.0),
    )
    pilots = mm.optimize_power(net, pilot_allocation="optimize", scoring_blocks=50).network.pilots[0]
    for pilot in range(4):
        assert sorted(angles[0, 0, pilots == pilot].round().tolist()) == [-1, 0, 1]


@pytest.mark.parametrize("snr_db", [15, 20, 23, 30, 45])
@pytest.mark.one_in(3)
def test_float32_keeps_the_gradient_of_a_loud_user(snr_db):
    """An explicit inverse of the pilot covariance loses it, just below the SNR at which float64 takes over."""
    data = reference("textbook_example_reuse4")
    gains, angles = (data[name][:2, :2] for name in ("gains", "angles"))
    gains = gains.clone()
    gains[1, 1, 7] = 10 ** (snr_db / 10) / 100
    pilots = torch.arange(20).reshape(2, 10)
    net = mm.Network(gains, pilots, 40, 100, 200, correlation=mm.local_scattering(angles, 100))

    def elasticities(dtype):
        powers = torch.full((2, 2, 10), 100.0, dtype=dtype, requires_grad=True)
        mm.MonteCarloSE("m-mmse", 4)(net.to(dtype), *powers).sum().backward()
        return 100 * powers.grad.double()

    close(elasticities(torch.float32), elasticities(torch.float64), 0, 5e-3)


def test_drops_with_different_loud_users_match_the_literal_estimate_in_float32():
    generator = torch.Generator().manual_seed(0)
    gains = 0.1 + torch.rand(2, 2, 2, 3, generator=generator)
    gains[0, 0, 0, 1] = gains[1, 1, 1, 2] = 1e5
    pilots = torch.tensor([[[0, 1, 2], [0, 1, 3]], [[3, 1, 0], [2, 1, 0]]])
    correlation = mm.exponential_correlation(torch.rand(gains.shape, generator=generator), 8, 0.7)
    net = mm.Network(gains, pilots, 4, 8, correlation=correlation, warn=False)
    signal = mm.PilotSignal("identity")(mm.RayleighChannel()(net, 3, seed=0), net, 1.0, seed=0)
    estimate = mm.MMSEEstimator("identity")(signal, net, 1.0)
    for drop, station, cell, user in itertools.product(*map(range, gains.shape)):
        matrices = gains[drop, station, :, :, None, None] * correlation[drop, station].cdouble()
        pilot, own = pilots[drop, cell, user], matrices[cell, user]
        filtered = own @ (4 * matrices[pilots[drop] == pilot].sum(0) + torch.eye(8)).inverse()
        wanted = 2 * signal[:, drop, station, :, pilot].cdouble() @ filtered.mT
        close(estimate.channels[:, drop, station, cell, user].cdouble(), wanted, 0, 1e-4 * float(wanted.abs().max()))
        close(estimate.error_covariance[drop, station, cell, user].cdouble(), own - 4 * filtered @ own, 0, 1e-4)
