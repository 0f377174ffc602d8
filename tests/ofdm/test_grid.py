"""The grid, its pilots and its refusals, and all of them beside Sionna's."""

import copy
import itertools

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from mmimo_torch import ofdm
from mmimo_torch.base.random import keeping_global_state
from tests.helpers import close, mean_is
from tests.ofdm.slots import correlation_of, sent, tiny


@pytest.fixture(scope="module")
def phy():
    with keeping_global_state():
        module = pytest.importorskip("sionna.phy")
        module.config.seed = 1
        yield module


@pytest.mark.parametrize(("kind", "length"), itertools.product((1, 2), (1, 2)))
def test_dmrs_is_sionnas(phy, kind, length):
    ports = 2 * (kind + 1) * length
    for additional, (cell, slot) in zip(range(4 // length), itertools.cycle([(1, 0), (517, 7)])):
        ours = ofdm.dmrs(
            ports,
            24,
            config_type=kind,
            length=length,
            additional_positions=additional,
            scrambling_ids=[0, cell],
            slot_number=slot,
        )
        config = phy.nr.PUSCHConfig()
        config.carrier.n_size_grid, config.carrier.n_cell_id, config.carrier.slot_number = 2, cell, slot
        config.dmrs.config_type, config.dmrs.length, config.dmrs.additional_position = kind, length, additional
        config.dmrs.num_cdm_groups_without_data = kind + 1
        for port in range(ports):
            config.dmrs.dmrs_port_set = [port]
            close(ours[1, port], config.dmrs_grid[0].T, 1e-6)


@pytest.mark.parametrize("profile", "ABC")
def test_the_channel_has_the_covariance_of_sionnas_tdl(phy, profile):
    grid, paths = (
        ofdm.ResourceGrid(ofdm.combs(1, 12, [0], num_symbols=5), 60e3),
        ofdm.Multipath.tdl(profile, 3e-7, 3000.0),
    )
    speed, net = (
        3000.0 * 299_792_458 / 3.5e9,
        grid.fit(mm.Network(torch.ones(1, 1, 1), torch.zeros(1, 1, dtype=torch.long), 1, 1)),
    )
    taps = phy.channel.tr38901.TDL(profile, 3e-7, 3.5e9, min_speed=speed, max_speed=speed)(2000, 5, 1 / grid.symbol_s)
    theirs = phy.channel.cir_to_ofdm_channel(phy.channel.subcarrier_frequencies(12, 60e3), *taps).flatten(1)
    ours = ofdm.RayleighChannel(grid, paths)(net, 2000, seed=0).flatten(1)
    theirs, ours = (torch.view_as_real(h[:, :1] * h.conj()) for h in (theirs, ours))
    mean_is(ours, theirs.mean(0), theirs.std(0) / 2000**0.5 + 1e-6)
    in_frequency = phy.ofdm.tdl_freq_cov_mat(profile, 60e3, 12, 3e-7)
    close(correlation_of(grid, paths, 0)[:12, :12], in_frequency, atol=1e-5)


def test_on_sionnas_grid_and_channel_it_errs_no_more_than_sionnas_lmmse(phy):
    rg = phy.ofdm.ResourceGrid(14, 30, 30e3, 2, 1, 2, (3, 2), True, "kronecker", [2, 11])
    grid, paths = ofdm.ResourceGrid.from_sionna(rg), ofdm.Multipath.tdl("A", 3e-7, 300.0)
    net = grid.fit(mm.Network(torch.ones(1, 1, 2), torch.arange(2)[None], 2, 4, noise_power=0.1))
    speed = 300.0 * 299_792_458 / 3.5e9
    tdl = phy.channel.tr38901.TDL("A", 3e-7, 3.5e9, min_speed=speed, max_speed=speed, num_rx_ant=4, num_tx_ant=2)
    h_freq = phy.channel.GenerateOFDMChannel(tdl, rg)(100).transpose(3, 4)
    x = phy.mapping.QAMSource(2)([100, 2, 1, rg.num_data_symbols])
    y = phy.channel.ApplyOFDMChannel()(phy.ofdm.ResourceGridMapper(rg)(x), h_freq, 0.0)
    h = grid.used(h_freq).flatten(3, 4).unflatten(3, net.gains.shape[-2:]).movedim(2, 4)
    quiet = net.replace(noise_power=1e-12)
    close(
        ofdm.Signal(grid)(h, x.transpose(1, 2), quiet, torch.ones(1, 2), torch.ones(1, 2), seed=0),
        grid.used(y),
        atol=1e-4,
    )
    with pytest.raises(ValueError, match=r"still has the guards.*grid\.used"):
        ofdm.Signal(grid)(
            h_freq.flatten(3, 4).unflatten(3, (1, 2)).movedim(2, 4), x.transpose(1, 2), net, 1.0, 1.0, seed=0
        )

    y, used = phy.channel.AWGN()(y, 0.1), rg.effective_subcarrier_ind
    in_time = phy.ofdm.tdl_time_cov_mat("A", speed, 3.5e9, rg.ofdm_symbol_duration, 14)
    in_frequency = phy.ofdm.tdl_freq_cov_mat("A", 30e3, 30, 3e-7)[used][:, used]
    lmmse = phy.ofdm.LMMSEChannelEstimator(rg, in_time, in_frequency, order="f-t")(y, 0.1)[0]
    ours = ofdm.MMSEEstimator(grid, paths)(grid.used(y), net, 1.0)
    errors = (ours.channels.movedim((0, 1), (-2, -1)) - h).abs().square().flatten(1).mean(-1)
    assert errors.mean() <= (lmmse - grid.used(h_freq)).abs().square().mean()
    mean_is(errors, ours.error_variance.mean())
    # Sionna interpolates as if DC were not there, so compare where both take the same two pilots.
    linear = phy.ofdm.LSChannelEstimator(rg, interpolation_type="lin")(y, 0.1)[0].flatten(3, 4).transpose(2, 3)
    close(
        ofdm.LeastSquaresEstimator(grid, paths)(grid.used(y), net, 1.0).channels.movedim((0, 1), (-2, -1))[
            :, :, 0, ..., :10
        ],
        linear[..., :10],
        atol=1e-4,
    )


def test_the_grid_places_pilots_and_data():
    grid = ofdm.ResourceGrid(5 * ofdm.dmrs(2, 12, additional_positions=0))
    net = grid.fit(mm.hex_network(2, 1, 4, num_cells=3))
    assert (net.num_pilots, net.coherence_symbols, grid.num_data) == (6, 168, 162) and net.prelog == pytest.approx(
        grid.payload_share
    )
    pilots, symbols = grid.sequences(net), torch.arange(162.0).double() + 0j
    x = grid.fill(pilots, symbols)
    close(pilots.abs().square().sum(-1), torch.full((3, 2), 6), 1e-6)
    close(x[0, 0, 2, 1::2], symbols[24:30])
    close(grid.data(x)[2, 1], symbols)
    close(grid.pilots(x), pilots)
    close(ofdm.combs(3, 6, [0], num_symbols=1)[1, 0], np.sqrt(3) * np.array([0, 1, 0, 0, 1, 0]) + 0j, 1e-6)


def test_trained_pilots_and_paths_are_weights_that_follow_the_module():
    grid, _, net, p, tau = tiny()
    grid = ofdm.ResourceGrid(torch.nn.Parameter(grid.book))
    layer = ofdm.DeterministicSE(grid, ofdm.Multipath.tdl("B", torch.nn.Parameter(torch.tensor(3e-7)), 50.0))
    other = copy.deepcopy(layer).to(torch.float64)
    for _ in range(2):
        other(net, p, tau).sum().backward()
    assert [weight.dtype for weight in other.parameters()] == [torch.float64, torch.complex128]
    assert other.paths._stretch.grad < 0 and (other.grid.book.grad[..., grid.data_mask] == 0).all()
    close(other(net, p, tau), layer(net, p, tau), 1e-6)


GRID, PATHS, NET, P, TAU = tiny()
CHANNEL = ofdm.RayleighChannel(GRID, PATHS)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ofdm.RayleighChannel(GRID, ofdm.Multipath.tdl("A", 100)), "past the cyclic prefix.*100 ns is 1e-7"),
        (lambda: ofdm.RayleighChannel(GRID, ofdm.Multipath([0, 5e-6], [1, 1])), "50% of the power"),
        (lambda: ofdm.MMSEEstimator(GRID, ofdm.Multipath([0], [1], 2e4)), "tenth of the spacing"),
        (lambda: ofdm.Multipath([0, 1e-7], [0, -3]), "linear, not dB"),
        (lambda: ofdm.Multipath([0, 1e-7], [1]), "each list"),
        (lambda: ofdm.Multipath.tdl("D", 1e-7), "one of A, B, C"),
        (
            lambda: ofdm.RayleighChannel(GRID, ofdm.Multipath([0], [1], torch.ones(2, 2)))(NET, seed=0),
            r"users are \[3, 2\]",
        ),
        (lambda: CHANNEL(NET.replace(coherence_symbols=300), seed=0), r"grid\.fit\(net\)"),
        (lambda: GRID.fit(NET.replace(doppler=1e-3)), "doppler=None.*doppler_hz"),
        (lambda: GRID.fit(mm.hex_network(2, 1, 4, num_cells=3, k_factor=1.0)), "line of sight"),
        (lambda: GRID.fit(mm.hex_network(2, 3, 4, num_cells=3)), "port 5.*book has 4"),
        (lambda: GRID.fit(mm.hex_network(2, 1, 4, num_cells=7)), "each of 3 cells"),
        (
            lambda: ofdm.ResourceGrid(GRID.book, data_mask=torch.ones(4, 12, dtype=torch.bool)),
            "pilots on data elements",
        ),
        (lambda: ofdm.ResourceGrid(torch.ones(1, 2, 2)), "none for data"),
        (lambda: ofdm.ResourceGrid(torch.zeros(1, 2, 2)), "0 everywhere"),
        (lambda: ofdm.ResourceGrid(GRID.book, 30), "spacing_hz"),
        (lambda: ofdm.dmrs(6), "has 4 ports"),
        (lambda: ofdm.dmrs(4, 50), "blocks of 12"),
        (lambda: ofdm.dmrs(length=2, additional_positions=2), "additional_positions"),
        (lambda: ofdm.combs(symbols=[14]), "pilot symbol"),
        (
            lambda: ofdm.MMSEEstimator(GRID, PATHS)(sent(GRID, PATHS, NET, P, TAU)[2], NET, P, stations=0),
            "signal must have",
        ),
        (lambda: ofdm.MMSEEstimator(GRID, PATHS)(sent(GRID, PATHS, NET, P, TAU)[2] * torch.nan, NET, P), "NaN"),
        (
            lambda: ofdm.Equalizer(GRID)(
                torch.ones(1), mm.ChannelEstimate.perfect(CHANNEL(NET, seed=0)[..., 0, 0], NET), TAU
            ),
            "first axes",
        ),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()
