"""The cell-free layers against the literal equations, the cellular case and finite differences."""

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE
from mmimo_torch.link.combiners.combiner import as_combiner
from tests.helpers import SIGMAS, close, mean_is, observed, small, small_cell_free

CENTRALISED, DISTRIBUTED = ["m-mmse", "p-mmse", "p-rzf", "mf"], ["l-mmse", "lp-mmse"]
# Clusters of all base stations share one system, and those of few are summed by seat.
SIZES = {"some": {}, "all": {"share": 1.0}, "few": {"stations": 60, "users": 40, "pilots": 5, "share": 0.0}}
pytestmark = pytest.mark.filterwarnings("ignore:.*blocks")


def literal(name, estimate, tau):
    """g [A, M, U] of one block, one user and one base station at a time."""
    net, tau = estimate.network, tau[0]
    h, errors, serving = estimate.channels[:, 0], estimate.error_covariance[:, 0], net.serving
    g = torch.zeros_like(h)

    def solved(user, stations, others):
        stacked = h[stations].transpose(0, 1).flatten(1).mT
        noise = torch.block_diag(*(errors[stations] * (tau * others)[:, None, None]).sum(1)) * (name != "p-rzf")
        covariance = (stacked * tau * others) @ stacked.mH + noise + net.noise_power * torch.eye(len(noise)).double()
        vector = stacked[:, user] if name == "mf" else torch.linalg.solve(covariance, stacked[:, user])
        return vector.reshape(len(stations), -1)

    for user, cluster in enumerate(serving.mT):
        stations = cluster.nonzero()[:, 0]
        if name in CENTRALISED:
            g[stations, user] = solved(user, stations, serving[stations].any(0) | (name == "m-mmse"))
        for one in stations.split(1) if name in DISTRIBUTED else ():
            g[one, user] = tau[user] * solved(user, one, serving[one[0]] | (name == "l-mmse"))
    return g.mT


def literal_sinr(g, estimate, tau):
    heard = torch.einsum("amu,avm->uv", g.conj(), estimate.channels[:, 0]).abs().square() * tau
    errors = torch.einsum("amu,avmn,anu,v->u", g.conj(), estimate.error_covariance[:, 0], g, tau[0] + 0j).real
    noise = estimate.network.noise_power * g.abs().square().sum((0, 1))
    return (heard.diagonal() / (heard.sum(-1) - heard.diagonal() + errors + noise))[None]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("correlated", [False, True])
def test_every_combiner_and_its_sinr_follow_the_equations(size, correlated):
    net, p, tau = small_cell_free(1, correlated=correlated, **SIZES[size])
    estimate = observed(net, p)[2]
    for name in (*CENTRALISED, *DISTRIBUTED):
        g, expected = as_combiner(name)(estimate, tau), literal(name, estimate, tau)
        close(g, expected, 1e-8, 1e-12)
        close(mm.sinr(g, estimate, tau), literal_sinr(expected, estimate, tau), 1e-8)


def layer_of(name, **options):
    return (mm.EmpiricalSE if name in DISTRIBUTED else mm.MonteCarloSE)(name, **options)


@pytest.mark.parametrize("name", [*CENTRALISED, *DISTRIBUTED])
@pytest.mark.parametrize("correlated", [False, True])
def test_gradients_in_the_powers_and_the_gains(name, correlated):
    net, p, tau = small_cell_free(2, correlated=correlated)
    layer = layer_of(name, num_blocks=3, **{"lsfd": "partial"} if name == "lp-mmse" else {})
    inputs = [x.clone().requires_grad_() for x in (p, tau, net.gains)]
    assert torch.autograd.gradcheck(lambda p, tau, d: layer(net.replace(gains=d), p, tau), inputs, fast_mode=True)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_search_climbs_the_true_gradient(correlated):
    net, *powers = small_cell_free(2, correlated=correlated)
    inputs = [x.clone().requires_grad_() for x in powers]
    assert torch.autograd.gradcheck(lambda p, tau: FirstOrderMonteCarloSE("m-mmse", 3)(net, p, tau), inputs)


def test_gradients_of_the_downlink():
    net, p, tau = small_cell_free(2, correlated=True)
    layer, inputs = mm.DownlinkSE("p-mmse", 3), [x.clone().requires_grad_() for x in (p, tau, p + tau)]
    assert torch.autograd.gradcheck(lambda *powers: layer(net, *powers), inputs, fast_mode=True)


@pytest.mark.parametrize("correlated", [False, True])
def test_one_serving_base_station_gives_the_cellular_se(correlated):
    cells, p, tau = small(3, correlated=correlated)
    net = mm.Network.cell_free(
        cells.gains.flatten(1),
        cells.pilots.flatten(),
        *(cells.num_pilots, cells.num_antennas, cells.coherence_symbols, cells.noise_power),
        correlation=cells.correlation.flatten(1, 2) if correlated else None,
        serving=torch.eye(3).repeat_interleave(2, -1),
    )
    channel, signal, estimate = observed(cells, p, 30)
    p1, tau1, channel1 = p.reshape(1, -1), tau.reshape(1, -1), channel.flatten(-3, -2).unsqueeze(-3)
    pooled = mm.MMSEEstimator()(signal, net, p1)
    for ours, theirs in {"m-mmse": "m-mmse", "l-mmse": "m-mmse", "mf": "mf"}.items():
        g1, g = as_combiner(ours)(pooled, tau1), as_combiner(theirs)(estimate, tau)
        close(mm.sinr(g1, pooled, tau1).flatten(1), mm.sinr(g, estimate, tau).flatten(1))
        expected = mm.empirical_se(g, channel, cells, tau).reshape(1, -1)
        for lsfd in (None, "optimal", "partial", "none"):
            close(mm.empirical_se(g1, channel1, net, tau1, lsfd=lsfd), expected)
        close(mm.downlink_se(g1, channel1, net, p1).flatten(), mm.downlink_se(g, channel, cells, p).flatten())
    ours, theirs = (mm.MonteCarloSE(num_blocks=2000).estimate(*x) for x in ((net, p1, tau1), (cells, p, tau)))
    error = torch.hypot(ours.standard_error.flatten(), theirs.standard_error.flatten())
    assert ((ours.se.flatten() - theirs.se.flatten()).abs() < SIGMAS * error).all()


@pytest.mark.parametrize("correlated", [False, True])
def test_a_drop_does_not_depend_on_its_batch(correlated):
    net, p, tau = small_cell_free(4, correlated=correlated, drops=(3,))
    for layer in (mm.MonteCarloSE(CENTRALISED, 4), mm.EmpiricalSE([*DISTRIBUTED, "p-mmse"], num_blocks=4)):
        close(layer(net, p, tau), torch.stack([layer(net[n], p[n], tau[n]) for n in range(3)], 1))


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.one_in(2)
def test_the_se_layers_agree_with_the_chain_by_hand_at_any_chunk_size(correlated):
    net, p, tau = small_cell_free(5, correlated=correlated)
    channel, _, estimate = observed(net, p, 3000)
    g = as_combiner("p-mmse")(estimate, tau)
    found = mm.MonteCarloSE("p-mmse", 1000, memory_gb=3e-3).estimate(net, p, tau)
    mean_is(net.prelog * torch.log2(1 + mm.sinr(g, estimate, tau)), found.se, found.standard_error)
    g = as_combiner("lp-mmse")(estimate, tau)
    se, error, _ = mm.empirical_se(g, channel, net, tau, lsfd="optimal", standard_errors=True)
    found = mm.EmpiricalSE("lp-mmse", num_blocks=1000, memory_gb=3e-4).estimate(net, p, tau)
    assert ((se - found.se).abs() < SIGMAS * torch.hypot(error, found.standard_error)).all()


def test_optimal_decoding_is_the_best():
    net, p, tau = small_cell_free(6, stations=9, users=7, share=0.2)
    best, *others = (mm.EmpiricalSE("l-mmse", lsfd=x)(net, p, tau) for x in ("optimal", "partial", "none"))
    assert all((best >= se - 1e-12).all() and (best > se + 1e-4).any() for se in others)


def test_the_downlink_has_the_uplinks_se_at_the_powers_of_duality():
    net, p, tau = small_cell_free(7, correlated=True)
    layer = mm.DownlinkSE("p-rzf", 4000, normalization="mean")
    found = layer.estimate(net, p, tau, layer.duality_powers(net, p, tau))
    up = mm.EmpiricalSE("p-rzf", num_blocks=4000).estimate(net, p, tau)
    assert ((up.se - found.se).abs() < SIGMAS * torch.hypot(up.standard_error, found.standard_error)).all()


@pytest.mark.parametrize("name", ["p-mmse", "lp-mmse"])
def test_the_equalizer_is_unbiased_and_knows_its_noise(name):
    net, p, tau = small_cell_free(8, correlated=True)
    channel, _, estimate = observed(net, p, 4000)
    sent = torch.randn(4000, 1, 4, 1, dtype=channel.dtype, generator=torch.Generator().manual_seed(0))
    symbols, noise = mm.Equalizer(name)(mm.PayloadSignal()(channel, sent, net, tau, seed=1), estimate, tau)
    mean_is((symbols - sent).abs().square().squeeze(-1) / noise.reshape(4000, 1, 4), 1)


def test_the_link_decodes():
    net, p, tau = small_cell_free(9, stations=12, antennas=4, pilots=4, share=0.8)
    best, plain = (mm.LinkSimulator(mm.Equalizer(x), 2).evaluate(net, 9 * p, 9 * tau, 40) for x in ("m-mmse", "mf"))
    assert best.ber.mean < min(0.01, plain.ber.mean)


@pytest.mark.parametrize("name", ["m-mmse", "lp-mmse"])
def test_fine_converters_change_nothing_and_coarse_ones_cost(name):
    net, p, tau = small_cell_free(10)
    ideal, fine, coarse = (
        mm.EmpiricalSE(name, num_blocks=1500, front_end=part).estimate(net, p, tau)
        for part in (None, mm.Quantizer(12), mm.Quantizer(1))
    )
    assert ((ideal.se - fine.se).abs() < SIGMAS * torch.hypot(ideal.standard_error, fine.standard_error)).all()
    assert (coarse.se < ideal.se).all()


def test_own_parts_go_through_the_same_calls():
    net, p, tau = small_cell_free(11, drops=(2,))

    def everywhere(estimate, tau):  # The layers use a vector only where its base station serves.
        return estimate.channels.squeeze(-3).mT

    def estimator(signal, net, p, stations=None):
        ours = mm.MMSEEstimator()(signal, net, p, stations=stations)
        error = ours.error_variance
        return mm.ChannelEstimate.from_channels(ours.channels, net, error_variance=error, stations=stations)

    for lsfd in (None, "optimal"):
        close(*(mm.EmpiricalSE(one, lsfd=lsfd, num_blocks=8)(net, p, tau) for one in (everywhere, "mf")))
    close(*(mm.MonteCarloSE(one, 8)(net, p, tau) for one in (everywhere, lambda e, _: e.served_channels)))
    names = ["m-mmse", "p-mmse", *DISTRIBUTED]
    close(*(mm.EmpiricalSE(names, estimator=one, num_blocks=8)(net, p, tau) for one in (estimator, None)))


def test_a_silent_user_gets_nothing_and_spoils_nothing():
    net, p, tau = small_cell_free(12, correlated=True)
    p, tau = (x.index_fill(-1, torch.tensor(1), 0).requires_grad_() for x in (p, tau))
    for layer in (mm.MonteCarloSE(CENTRALISED, 4), mm.EmpiricalSE(DISTRIBUTED, num_blocks=8)):
        se = layer(net, p, tau)
        assert (se[..., 1] == 0).all() and (se[..., [0, 2, 3]] > 0).all()
        assert all(part.isfinite().all() for part in torch.autograd.grad(se.sum(), (p, tau)))


NET, CELLS = small_cell_free()[0], small()[0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mm.ExactSE()(NET, 1.0, 1.0), "cell-free. Use MonteCarloSE"),
        (lambda: mm.DeterministicSE()(NET, 1.0, 1.0), "cell-free. Use MonteCarloSE"),
        (lambda: mm.MonteCarloSE("s-mmse")(NET, 1.0, 1.0), "no form for cell-free.*p-mmse"),
        (lambda: mm.MonteCarloSE("p-mmse")(CELLS, 1.0, 1.0), "no form for networks of cells.*m-mmse"),
        (lambda: mm.MonteCarloSE("l-mmse")(NET, 1.0, 1.0), "EmpiricalSE"),
        (lambda: mm.DownlinkSE("l-mmse").duality_powers(NET, 1.0, 1.0), "centralised"),
        (lambda: mm.EmpiricalSE("m-mmse", lsfd="optimal"), "l-mmse"),
        (lambda: mm.EmpiricalSE("mf", lsfd="optimal")(CELLS, 1.0, 1.0), "in cells there is one"),
        (lambda: NET.replace(serving=NET.serving & (torch.arange(4) != 2)), "counted from 0: 2"),
        (lambda: NET.replace(serving=NET.serving.mT), "serving"),
        (lambda: NET.replace(serving=NET.serving * 0.5), "serving"),
        (lambda: mm.optimize_power(NET, direction="downlink", bound="estimation"), "hardening"),
        (lambda: mm.select_stations(CELLS), "for cell-free"),
        (lambda: mm.PowerPolicy()(NET), "cell_free=True"),
        (lambda: mm.LinkSimulator(mm.LearnedReceiver().double())(NET, 1.0, 1.0, seed=0), "DataAidedReceiver"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_alternative(call, words):
    with pytest.raises(ValueError, match=words):
        call()
