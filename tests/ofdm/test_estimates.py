"""The slot's estimators and equaliser, against reference values, the flat block and what is measured."""

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch import ofdm
from mmimo_torch.link.combiners.combiner import as_combiner, combiners_for
from tests.helpers import close, mean_is, reference, silenced, small, small_cell_free
from tests.ofdm.slots import correlation_of, sent, tiny

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("kind", ["", "_correlated"])
def test_the_reference_slot(kind):
    data = reference("slot_samples")
    grid = ofdm.ResourceGrid(data["book"], float(data["spacing_hz"]))
    paths = ofdm.Multipath(data["delays_s"], data["path_powers"], data["doppler_hz"][(0, 0) if kind else ...])
    net = grid.fit(mm.Network(data["gains"], data["pilots"], 5, 4, correlation=data["correlation"] if kind else None))
    tau = data["payload_power"]

    def compare(tolerance):
        estimate = ofdm.MMSEEstimator(grid, paths)(data[f"signal{kind}"], net, data["pilot_power"])
        close(estimate.channels, data[f"estimates{kind}"], tolerance, tolerance / 10)
        close(estimate.error_variance, data[f"error_variance{kind}"], tolerance)
        for name in ("m-mmse", "s-mmse"):
            expected = data[f"sinr_{name.replace('-', '_')}{kind}"]
            close(mm.sinr(as_combiner(name)(estimate, tau), estimate, tau), expected, tolerance)
            noise = ofdm.Equalizer(grid, name)(data[f"signal{kind}"], estimate, tau)[1]
            close(1 / noise, grid.data(expected.movedim((0, 1), (-2, -1))), tolerance)

    compare(1e-3)
    with mm.no_shortcuts():
        compare(1e-8)


@pytest.mark.parametrize("correlated", [False, True])
def test_with_all_pilots_at_time_0_it_is_the_flat_prediction(correlated):
    flat, p, _ = small(correlated=correlated)
    book = torch.zeros(4, 6, 4, dtype=torch.complex128)
    book[:, 0] = torch.fft.fft(torch.eye(4, dtype=torch.float64))
    grid, doppler = ofdm.ResourceGrid(book), torch.linspace(100, 1500, 6, dtype=torch.float64).reshape(3, 2)
    paths, net = ofdm.Multipath([0.0], [1.0], doppler), grid.fit(flat)
    y = sent(grid, paths, net, p, p)[2]
    with mm.no_shortcuts():
        ours = ofdm.MMSEEstimator(grid, paths)(y, net, p)
    theirs = mm.MMSEEstimator()(y[..., 0, :], flat.replace(doppler=doppler * grid.symbol_s), p)
    for symbol in range(6):
        close(ours.channels[symbol, 2], theirs.predicted(symbol).channels, 1e-8, 1e-9)
        close(ours.error_covariance[symbol, 2], theirs.predicted(symbol).error_covariance, 1e-7, 1e-9)


def test_the_drawn_channel_has_the_formulas_covariance_also_across_dc():
    grid = ofdm.ResourceGrid(ofdm.combs(1, 6, [1], num_symbols=4), 15e3, guards=(2, 1), dc_null=True)
    doppler, net = torch.tensor([[200.0, 1400.0]]), small(cells=1, pilots=1, antennas=2, correlated=True)[0]
    paths = ofdm.Multipath.tdl("C", 1e-6, doppler)
    h = ofdm.RayleighChannel(grid, paths)(grid.fit(net), 4000, seed=0)[:, 0, 0].flatten(-2)
    for user in range(2):
        expected = (
            net.gains[0, 0, user]
            * net.correlation[0, 0, user, 0, 1]
            * torch.from_numpy(correlation_of(grid, paths, float(doppler[0, user])))
        )
        mean_is(torch.view_as_real(h[:, user, 0, :1] * h[:, user, 1].conj()), torch.view_as_real(expected[0]))


BOOKS = {
    "cover codes": lambda: ofdm.dmrs(4, 24),
    "scrambled double symbols": lambda: ofdm.dmrs(8, 24, length=2, scrambling_ids=range(3))[:, [0, 1, 4, 5]],
    "combs": lambda: ofdm.combs(4, 24),
    "random": lambda: ofdm.combs(1, 24) * torch.randn(4, 1, 24, generator=torch.Generator().manual_seed(0)),
}


@pytest.mark.parametrize("estimator", [ofdm.MMSEEstimator, ofdm.LeastSquaresEstimator])
@pytest.mark.parametrize(
    ("book", "correlated", "bundle"), [*((name, False, None) for name in BOOKS), ("cover codes", True, 12)]
)
def test_the_reported_error_is_the_measured_one(estimator, book, correlated, bundle):
    grid, _, net, p, _ = tiny(correlated, book=BOOKS[book](), antennas=4)
    net, p = net.replace(pilots=torch.tensor([[0, 1], [2, 3], [0, 2]])).to(torch.float32), 100 * p.float()
    paths = ofdm.Multipath.tdl("A", 1e-6, torch.linspace(0, 600, 6).reshape(3, 2))
    h, _, y = sent(grid, paths, net, p, p, 300, stations=0)
    estimate = estimator(grid, paths, bundle=bundle)(y, net, p, stations=0)
    error = estimate.channels - h.movedim((-2, -1), (0, 1))
    ratio = error.abs().square().mean(-1) / estimate.error_variance
    for elements in (ratio, ratio[:1], ratio[:, :1]):
        mean_is(elements.mean((0, 1)), 1.0)
    assert abs(ratio.mean() - 1) < 0.03
    if correlated:
        product = (error[..., 0] * error[..., 1].conj()).mean((0, 1))
        mean_is(torch.view_as_real(product), torch.view_as_real(estimate.error_covariance[..., 0, 1].mean((0, 1))[0]))
        close(estimate.error_sum(p), (p[..., None, None] * estimate.error_covariance).sum((-4, -3)), 1e-4, 1e-3)


def test_least_squares_is_exact_for_a_channel_that_is_linear_in_time_and_frequency():
    grid, paths, net, p, _ = tiny(book=ofdm.combs(3, 24), cells=1, users=3, pilots=3, antennas=1)
    net = net.replace(pilots=torch.arange(3)[None], noise_power=1e-14)
    h = (
        (1 + 0.1j * torch.arange(14.0)[:, None] - 0.03 * torch.arange(24.0))
        .to(torch.complex128)
        .expand(1, 1, 3, 1, 14, 24)
    )
    y = ofdm.Signal(grid)(h, torch.ones(1, 3, grid.num_data, dtype=h.dtype), net, p, p, seed=0)
    close(ofdm.LeastSquaresEstimator(grid, paths)(y, net, p).channels, h.movedim((-2, -1), (0, 1)), 1e-5)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("make", [small, small_cell_free])
def test_the_equaliser_is_the_flat_one_on_each_element_for_every_combiner(make, correlated):
    grid, paths, *users = tiny(correlated, make, ofdm.dmrs(4, 12)[:, [1, 2, 5, 11]], drops=(2,))
    net, p, tau = silenced(*users)
    y = sent(grid, paths, net, p, tau, 2)[2]
    estimate = ofdm.MMSEEstimator(grid, paths)(y, net, p)
    flat = mm.ChannelEstimate.from_channels(estimate.channels, net, error_covariance=estimate.error_covariance)
    for name in (name for name in combiners_for(net) if name != "m-zf"):
        symbols, noise = mm.Equalizer(name)(y.movedim((-2, -1), (0, 1)).unsqueeze(-1), flat, tau)
        for given in (estimate, flat):
            ours = ofdm.Equalizer(grid, name)(y, given, tau)
            close(ours[0], grid.data(symbols[..., 0].movedim((0, 1), (-2, -1))), 1e-6, 1e-9)
            close(ours[1], grid.data(noise.movedim((0, 1), (-2, -1))), 1e-6)


@pytest.mark.parametrize(
    ("estimator", "name"),
    [(ofdm.MMSEEstimator, "m-mmse"), (ofdm.MMSEEstimator, "m-zf"), (ofdm.LeastSquaresEstimator, "s-mmse")],
)
def test_the_symbols_have_the_reported_noise(estimator, name):
    grid, paths, net, p, tau = tiny(book=ofdm.dmrs(4, 12))
    _, x, y = sent(grid, paths, net, p, tau, 200)
    symbols, noise = ofdm.Equalizer(grid, name)(y, estimator(grid, paths)(y, net, p), tau)
    mean_is(((symbols - x).abs().square() / noise).mean(-1), 1.0)


def test_m_zf_nulls_the_ports_or_refuses():
    grid, paths, net, p, tau = tiny(book=ofdm.combs(4, 12))
    y, seen = sent(grid, paths, net, p, tau)[2], []
    combiner = mm.MultiCellZF()
    combiner.register_forward_hook(
        lambda _, given, g: seen.append(torch.einsum("njmk,njlum->njklu", g.conj(), given[0].channels))
    )
    ofdm.Equalizer(grid, combiner)(y, ofdm.MMSEEstimator(grid, paths)(y, net, p), tau)
    others = net.pilots[..., None, None] != net.pilots
    assert seen[0][:, others].abs().max() < 1e-9 < seen[0][:, ~others].abs().min()
    grid, paths, net, p, tau = tiny()
    y = sent(grid, paths, net, p, tau)[2]
    with pytest.raises(ValueError, match="books of their own"):
        ofdm.Equalizer(grid, "m-zf")(y, ofdm.MMSEEstimator(grid, paths)(y, net, p), tau)


def test_chunks_bundles_and_batches_of_powers_change_nothing(monkeypatch):
    grid, paths, net, p, tau = tiny(book=ofdm.dmrs(4, 36, scrambling_ids=range(3)), drops=(2,))
    y, taus = sent(grid, paths, net, p, tau)[2], torch.stack([tau, 2 * tau, 3 * tau])
    estimate = ofdm.MMSEEstimator(grid, paths, bundle=12)(y, net, p)
    narrow = ofdm.ResourceGrid(grid.book[..., 12:24])
    alone = ofdm.MMSEEstimator(narrow, paths)(y[..., 12:24], narrow.fit(net), p)
    close(estimate.channels[:, 12:24], alone.channels, 1e-5, 1e-6)
    whole = {name: ofdm.Equalizer(grid, name)(y, estimate, taus[2]) for name in ("m-mmse", "rzf")}
    monkeypatch.setattr("mmimo_torch.base.chunks._CACHE", 2**15)
    for name, expected in whole.items():
        for ours, theirs in zip(ofdm.Equalizer(grid, name)(y, estimate, taus), expected, strict=True):
            close(ours[2], theirs, 1e-7)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("level", [0, 20, 40])
@pytest.mark.one_in(6)
def test_float32_holds_in_watts(correlated, level):
    layout = {"gain_at_1m_db": -35.0, "noise_power": 4e-13, "spread_deg": 20.0 if correlated else None}
    grid, paths = ofdm.ResourceGrid(ofdm.dmrs(4, 12, scrambling_ids=range(3))), ofdm.Multipath.tdl("A", 1e-7, 20.0)
    net = grid.fit(mm.hex_network(2, 1, 16 - 8 * correlated, num_cells=3, **layout))
    p = mm.channel_inversion(net, level)
    y = sent(grid, paths, net, p, p)[2]

    def equalised(y, net, p):
        return ofdm.Equalizer(grid)(y, ofdm.MMSEEstimator(grid, paths)(y, net, p), p)

    symbols, noise = equalised(y.to(torch.complex64), net.to(torch.float32), p.float())
    with mm.no_shortcuts():
        expected = equalised(y, net, p)
    close(noise, expected[1], 0.02)
    assert symbols.dtype == torch.complex64 and ((symbols - expected[0]).abs().square() / noise).mean() < 1e-2


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("estimator", [ofdm.MMSEEstimator, ofdm.LeastSquaresEstimator])
@pytest.mark.one_in(4)
def test_gradients_reach_the_powers_gains_pilots_delays_and_doppler(estimator, correlated):
    grid, paths, net, p, tau = tiny(correlated, cells=2, antennas=3)

    def noise(p, tau, gains, book, delays, doppler):
        own, fading = (
            ofdm.ResourceGrid(book * (grid.book != 0).any(1, keepdim=True)),
            ofdm.Multipath(1e-6 * delays, paths.powers, 1e3 * doppler),
        )
        y = sent(own, fading, net.replace(gains=gains), p, tau)[2]
        return ofdm.Equalizer(own)(y, estimator(own, fading)(y, net.replace(gains=gains), p), tau)

    book = grid.book.to(torch.complex128) + 0.1
    inputs = (p, tau, net.gains, book, 1e6 * paths.delays_s + 0.1, paths.doppler_hz / 1e3)
    assert torch.autograd.gradcheck(noise, [x.clone().requires_grad_() for x in inputs], fast_mode=True)
