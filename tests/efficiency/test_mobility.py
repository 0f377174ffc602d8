"""Moving users, from the exact SE to the link."""

import math
import warnings

import pytest
import torch
from scipy.special import j0
from torch.utils.data import DataLoader

import mmimo_torch as mm
from mmimo_torch.network.mobility import bessel_j0
from tests.efficiency.test_line_of_sight import in_sight
from tests.helpers import LAYERS, close, mean_is, reference, small, small_cell_free


def ageing():
    data = reference("ageing")
    keys = ("gains", "pilots", "num_pilots", "num_antennas", "coherence_symbols", "noise_power")
    return mm.Network(*(data[key] for key in keys), doppler=data["doppler"]), data["pilot_power"], data["payload_power"]


def test_bessels_function():
    x = torch.linspace(0, 200, 4001, dtype=torch.float64)
    close(bessel_j0(x), j0(x.numpy()), 0, 1e-9)


@pytest.mark.parametrize("doppler", [1e-4, 3e-3, 0.03, 0.4])
def test_the_time_basis_has_the_correlation_of_jakes(doppler):
    basis, times = small(symbols=64)[0].replace(doppler=doppler).time_basis()[0, 0], torch.arange(1.0, 61).double()
    close(basis.mT @ basis, j0(2 * math.pi * doppler * (times - times[:, None]).numpy()), 0, 2e-6)
    close(basis[0], j0(2 * math.pi * doppler * times.numpy()), 0, 2e-6)


def test_the_exact_se_against_the_sum_over_every_symbol():
    expected = reference("ageing")["se_m_mmse"]
    close(mm.ExactSE()(*ageing()), expected, 0, 1e-4)
    with mm.no_shortcuts():
        close(mm.ExactSE()(*ageing()), expected, 0, 1e-6)


@pytest.mark.parametrize("snr_db", [0, 30])
@pytest.mark.parametrize("doppler", [5e-4, 1.5e-3, 3e-3, 6e-3])
@pytest.mark.one_in(3)
def test_the_gauss_rule_against_every_symbol(doppler, snr_db):
    net = mm.hex_network(2, 3, 64, num_cells=3, coherence_symbols=126).replace(doppler=doppler)
    p, layer = mm.channel_inversion(net, snr_db), mm.DeterministicSE(short_form=True)
    with mm.no_shortcuts():
        expected = layer(net, p, p)
    close(layer(net, p, p), expected, 0, 1e-3)


def test_the_sampled_layers_agree_with_the_exact_se():
    (net, p, tau), expected = ageing(), reference("ageing")["se_m_mmse"]
    identity = net.replace(correlation=torch.eye(24, dtype=torch.complex128))
    for one in (net, identity):
        found = mm.MonteCarloSE(num_blocks=60).estimate(one, p, tau)
        assert ((found.se - expected).abs() < 4.5 * found.standard_error).all()
    close(mm.DeterministicSE()(identity, p, tau), mm.DeterministicSE(short_form=True)(net, p, tau), 1e-6)


def test_use_and_then_forget_against_its_closed_form():
    net, p, tau = small(symbols=7)
    net = net.replace(doppler=0.08)
    variance = net.gains - mm.MMSEEstimator()(torch.zeros(3, 6, 4, dtype=torch.complex128), net, p).error_variance
    same = net.pilots[:, :, None, None] == net.pilots  # [j, k, l, m]
    coherent = 6 * (same * (tau * variance).unsqueeze(1)).sum((-2, -1))
    own, rest = 6 * tau * variance.diagonal().mT, (tau * net.gains).sum((-2, -1)).unsqueeze(-1) + 0.7
    kept = torch.tensor(j0(2 * math.pi * 0.08 * torch.arange(1, 4).numpy()) ** 2).reshape(3, 1, 1)
    expected = torch.log2(1 + kept * own / (kept * (coherent - own) + rest)).sum(0) / 7
    found = mm.EmpiricalSE("mf", num_blocks=3000).estimate(net, p, tau)
    assert ((found.se - expected).abs() < 4.5 * found.standard_error).all()


def link_loss(receiver=None):
    return lambda *inputs: mm.LinkSimulator(receiver)(*inputs, seed=0).loss()


LAYERS_IN_TIME = [mm.ExactSE(), mm.DeterministicSE(), mm.MonteCarloSE(num_blocks=3), mm.EmpiricalSE(num_blocks=16)]
LAYERS_IN_TIME += [link_loss(), link_loss(mm.DataAidedReceiver(num_rounds=2))]


@pytest.mark.parametrize("layer", LAYERS_IN_TIME)
@pytest.mark.one_in(3)
def test_gradients_in_the_doppler_and_its_extremes(layer):
    net, p, tau = small(cells=2, symbols=9)
    inputs = [x.clone().requires_grad_() for x in (0.015 * p, p, tau)]
    assert torch.autograd.gradcheck(lambda nu, *x: layer(net.replace(doppler=nu), *x), inputs, fast_mode=True, eps=1e-7)
    assert layer(net.replace(doppler=0.0), p, tau).equal(layer(net, p, tau))
    for extreme in (0.0, 1.0):
        doppler = torch.full_like(p, extreme).requires_grad_()
        gradients = torch.autograd.grad(layer(net.replace(doppler=doppler), *inputs[1:]).sum(), [doppler, *inputs[1:]])
        assert all(x.isfinite().all() for x in gradients)


def test_the_payloads_channel_changes_as_j0_says():
    net = mm.Network(torch.ones(1, 1, 1, dtype=torch.float64), [[0]], 1, 4000, 41, 1e-12, doppler=0.02)
    channel = mm.RayleighChannel()(net, seed=0)
    heard = mm.PayloadSignal()(
        channel, torch.ones(1, 1, 40, dtype=torch.complex128), net, torch.ones(()).double(), seed=0
    )[0]
    path, times = torch.cat([channel[0, 0].mT, heard], -1), torch.arange(41)
    for start in (0, 25):
        mean_is(
            (path * path[:, start, None].conj()).real, torch.tensor(j0(2 * math.pi * 0.02 * (times - start).numpy()))
        )


@pytest.mark.parametrize(
    ("make", "correlated", "sight"), [(small, False, False), (small, True, True), (small_cell_free, True, True)]
)
def test_the_equaliser_knows_its_noise_early_and_late(make, correlated, sight):
    net, p, tau = make(correlated=correlated)
    net, seen = (in_sight(net) if sight else net).replace(doppler=0.01 * p.clamp_max(1.5)), []
    link = mm.LinkSimulator()
    link.demapper.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    sent = link.mapper(link(net, p, tau, 1500, seed=0).bits)
    mean_is(((seen[0] - sent).abs().square() / seen[1])[..., [0, -1]], 1)


def every_layer(net, p, tau):
    """By name, what each public layer gives on a network. The signals are the same for every network."""
    plain = net.replace(doppler=None, line_of_sight=None)
    channel = mm.RayleighChannel()(plain, 16, seed=0)
    pilots, symbols = mm.PilotSignal()(channel, plain, p, seed=0), torch.ones(*p.shape, 16, dtype=channel.dtype)
    payload = mm.PayloadSignal()(channel, symbols, plain, tau, seed=0)
    estimate = mm.MMSEEstimator()(pilots, net, p)
    works = {name: lambda layer=layer: layer()(estimate, tau) for name, layer in LAYERS.items()}
    for layer in (mm.ExactSE(), mm.DeterministicSE(), mm.MonteCarloSE(num_blocks=2), mm.EmpiricalSE(num_blocks=16)):
        works[repr(layer)] = lambda layer=layer: layer(net, p, tau)
    for layer in (mm.Equalizer("mf"), mm.DataAidedReceiver(num_rounds=1), mm.LearnedReceiver(num_rounds=1).double()):
        works[type(layer).__name__] = lambda layer=layer: layer(payload, estimate, tau)[0]
    return works | {
        "outage": lambda: mm.ExactSE().outage(net, p, tau, 1.0),
        "sinr": lambda: mm.sinr(estimate.served_channels, estimate, tau),
        "downlink": lambda: mm.DownlinkSE(num_blocks=16)(net, p, tau, tau),
        "on samples": lambda: mm.empirical_se(estimate.served_channels, channel, net, tau),
        "downlink on samples": lambda: mm.downlink_se(estimate.served_channels, channel, net, tau),
        "duality": lambda: mm.duality_powers(estimate.served_channels, channel, net, tau),
        "payload": lambda: mm.PayloadSignal()(mm.RayleighChannel()(net, seed=0), symbols, net, tau, seed=0),
        "link": lambda: mm.LinkSimulator(estimator=mm.LeastSquaresEstimator())(net, p, tau, seed=0).llr,
        "policy": lambda: mm.PowerPolicy(num_rounds=1)(net)[0],
        "compare": lambda: mm.compare(net, {"mine": (0.01 * p, 0.01 * tau)}).se,
    }


@pytest.mark.parametrize("word", ["line of sight", "Doppler"])
@pytest.mark.one_in(2)
def test_no_layer_ignores_either_property_in_silence(word):
    net, p, tau = small()
    before = every_layer(net, p, tau)
    for name, work in every_layer(net.replace(doppler=0.01) if word == "Doppler" else in_sight(net), p, tau).items():
        with warnings.catch_warnings(action="error", category=UserWarning):
            try:
                found = work()
            except (ValueError, UserWarning) as told:
                assert word in str(told), name
                continue
        assert not torch.allclose(found, before[name](), rtol=1e-3), name


def test_both_follow_the_drops_through_files_and_batches(tmp_path):
    net, p, tau = small(drops=(3,))
    net, layer = in_sight(net).replace(doppler=0.01 * p), mm.MonteCarloSE(num_blocks=2)
    mm.save_network(net, tmp_path / "a.npz")
    expected = layer(net, p, tau)
    for other in (mm.load_network(tmp_path / "a.npz"), next(iter(DataLoader(net, 3)))):
        close(layer(other, p, tau), expected)
    close(layer(net[1], p[1], tau[1]), expected[1], 1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"doppler": 50.0}, "symbol time"),
        ({"doppler": -1e-3}, "without a sign"),
        ({"line_of_sight": torch.full((3, 3, 2, 6), 2.0, dtype=torch.complex128)}, "leaves out the gain"),
    ],
)
def test_wrong_units_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        small()[0].replace(**changes)


@pytest.mark.slow
def test_optimising_with_the_doppler_beats_optimising_without():
    still = mm.hex_network(3, 1, 16, num_cells=3, coherence_symbols=100)
    net, blind = (
        still.replace(doppler=torch.tensor([0, 1e-3, 3e-3]).double().expand(3, 3)),
        mm.optimize_power(still, "max-min"),
    )
    result = mm.optimize_power(net, "max-min", baselines={"blind": (blind.pilot_power, blind.payload_power)})
    close(result.se, mm.ExactSE()(net, result.pilot_power, result.payload_power), 1e-6)
    assert result.gain_over("blind").mean > 0.05
