"""A known line of sight, against the results of the Rician paper's code and against the plain equations."""

import math

import pytest
import torch

import mmimo_torch as mm
from tests.helpers import LAYERS, block_se, close, mean_is, reference, small, small_cell_free

COMBINERS = ["m-mmse", "s-mmse", "mf", "zf", "rzf"]


def rician(which):
    data = reference(f"rician_{which}")
    keys, size = (
        ("gains", "pilots", "num_pilots", "num_antennas", "coherence_symbols", "noise_power"),
        data["num_antennas"],
    )
    correlation = mm.local_scattering(data["angles"], size, float(data["spread_deg"]), True, compact=True)
    mean = mm.line_of_sight(data["angles"], size, data["k_factor"])
    return (
        mm.Network(*(data[key] for key in keys), correlation=correlation, line_of_sight=mean),
        float(data["power"]),
        data,
    )


def in_sight(net, k_factor=2.0):
    angles = torch.linspace(-1.4, 1.5, net.gains.numel(), dtype=net.dtype).reshape(net.gains.shape)
    return net.replace(line_of_sight=mm.line_of_sight(angles, net.num_antennas, k_factor))


def test_the_papers_code_on_the_same_blocks():
    net, power, data = rician("samples")
    estimate = mm.MMSEEstimator()(data["pilot_signal"], net, power)
    close(estimate.channels, data["estimates"], 1e-9, 1e-12)
    for name in COMBINERS:
        close(block_se(name, estimate, power).mean(0), data[f"se_{name.replace('-', '_')}"])
    close(mm.empirical_se(estimate.served_channels, data["channel"], net, power), data["uatf_mf_on_blocks"])


def test_the_papers_closed_forms():
    net, power, data = rician("samples")
    uplink = mm.EmpiricalSE("mf", num_blocks=4000).estimate(net, power, power)
    with mm.no_shortcuts():
        downlink = mm.DownlinkSE("mf", 4000, normalization="mean").estimate(net, power, power, power)
    for found, name in ((uplink, "uatf_mf"), (downlink, "downlink_mf")):
        assert ((found.se - data[name]).abs() < 4.5 * found.standard_error).all()


def test_the_papers_example():
    net, power, data = rician("example")
    for name, se in zip(COMBINERS, mm.MonteCarloSE(COMBINERS, 40)(net, power, power), strict=True):
        close(se.sum(), data[f"se_{name.replace('-', '_')}"].sum(), 0.01)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_shortcuts_equal_the_plain_forms(correlated):
    net, p, tau = small(correlated=correlated)
    net = in_sight(net)
    signal = mm.PilotSignal()(mm.RicianChannel()(net, 3, seed=0), net, p, seed=0)

    def results():
        estimate = mm.MMSEEstimator()(signal, net, p)
        return [estimate.error_covariance, *(layer()(estimate, tau) for layer in LAYERS.values())]

    with mm.no_shortcuts():
        plain = results()
    for ours, expected in zip(results(), plain, strict=True):
        close(ours, expected, 1e-7, 1e-10)


@pytest.mark.parametrize("doppler", [None, 0.02])
@pytest.mark.parametrize(("make", "names"), [(small, list(LAYERS)), (small_cell_free, ["m-mmse", "p-mmse"])])
@pytest.mark.parametrize("correlated", [False, True])
def test_drawn_estimates_give_the_se_of_the_plain_chain(make, names, correlated, doppler):
    net, p, tau = make(correlated=correlated)
    net, layer = (
        in_sight(net).replace(doppler=doppler, coherence_symbols=net.num_pilots + 2),
        mm.MonteCarloSE(names, 150),
    )
    net = net if doppler is None else net.replace(doppler=7 * doppler)
    with mm.no_shortcuts():
        plain = layer.estimate(net, p, tau)
    fast = layer.estimate(net, p, tau)
    assert ((fast.se - plain.se).abs() <= 4.5 * fast.standard_error.hypot(plain.standard_error)).all()


@pytest.mark.parametrize(
    "layer", [mm.MonteCarloSE("s-mmse", 3), mm.EmpiricalSE(num_blocks=16, transmitter=mm.Distortion(0.1))]
)
@pytest.mark.parametrize("correlated", [False, True])
def test_gradients_in_the_rician_factor(layer, correlated):
    net, p, tau = small(cells=2, correlated=correlated)
    inputs = [x.clone().requires_grad_() for x in (1 + net.gains, p, tau)]
    assert torch.autograd.gradcheck(lambda k, *x: layer(in_sight(net, k), *x), inputs, fast_mode=True)


@pytest.mark.parametrize("correlated", [False, True])
def test_no_line_of_sight_and_nothing_else(correlated):
    net, p, tau = small(correlated=correlated)
    assert mm.MonteCarloSE(num_blocks=3)(in_sight(net, 0.0), p, tau).equal(mm.MonteCarloSE(num_blocks=3)(net, p, tau))
    pure, k = in_sight(net, math.inf), torch.full_like(net.gains, math.inf).requires_grad_()
    known = mm.ChannelEstimate.perfect(pure.line_of_sight * pure.gains.sqrt().unsqueeze(-1), pure)
    close(mm.MonteCarloSE(num_blocks=2)(pure, p, tau), block_se("m-mmse", known, tau), 1e-6)
    p.requires_grad_()
    for layer in (mm.MonteCarloSE(list(LAYERS), 2), mm.EmpiricalSE(num_blocks=16)):
        assert all(x.isfinite().all() for x in torch.autograd.grad(layer(in_sight(net, k), p, tau).sum(), (k, p)))


def test_layouts_keep_their_drops_and_draw_the_3gpp_rule():
    plain, net = (mm.square_network(5, 1, 4, 6, k_factor=k) for k in (0, "3gpp"))
    assert net.gains.equal(plain.gains) and net[2].line_of_sight.equal(
        mm.square_network(5, 1, 4, 3, k_factor="3gpp")[2].line_of_sight
    )
    share = net.line_of_sight.abs().square().mean(-1).diagonal(0, 1, 2).mT
    distance = (net.user_positions - net.station_positions.unsqueeze(-2)).norm(dim=-1)
    mean_is(((share > 0).double() - (1 - distance / 300)).flatten(), 0)
    close((share / (1 - share))[share > 0], 10 ** (1.3 - 0.003 * distance[share > 0]), 1e-6)
    narrow = mm.cell_free_network(5, 3, 4, 2, spread_deg=0.0, k_factor=math.inf)
    close(
        narrow.line_of_sight.unsqueeze(-1) * narrow.line_of_sight.conj().unsqueeze(-2), narrow.correlation, 1e-6, 1e-9
    )


def test_the_mean_of_samples_is_fitted_or_said_to_be_missing():
    net = in_sight(small(correlated=True)[0])
    samples = mm.RicianChannel()(net, 2000, seed=0)
    fitted = mm.Network.from_channels(samples, line_of_sight=True)
    close(fitted.line_of_sight, net.line_of_sight, 0, 4.5 / 2000**0.5)
    close(fitted.correlation, net.correlation, 0, 9 / 2000**0.5)
    turning = samples * torch.exp(1j * torch.arange(2000.0)).reshape(-1, 1, 1, 1, 1)
    with pytest.warns(UserWarning, match="no mean beyond chance"):
        assert mm.Network.from_channels(turning, line_of_sight=True).line_of_sight is None


@pytest.mark.parametrize("options", [{}, {"direction": "downlink"}, {"pilot_allocation": "optimize"}])
@pytest.mark.slow
def test_the_search_is_scored_with_the_line_of_sight(options):
    net = mm.hex_network(2, 1, 6, num_cells=3, k_factor=5.0)
    result = mm.optimize_power(net, max_iterations=60, **options)
    p, tau = result.pilot_power, result.payload_power
    downlink = "direction" in options
    fresh = (
        mm.DownlinkSE(num_blocks=200).estimate(net, p, p, tau)
        if downlink
        else mm.MonteCarloSE(num_blocks=200).estimate(result.network, p, tau)
    )
    assert ((result.se - fresh.se).abs() < 4.5 * 2**0.5 * fresh.standard_error).all()
