"""The classical data-aided receiver against M-MMSE, at rest and on the move."""

import pytest
import torch

import mmimo_torch as mm
from tests.helpers import close

STATIONS = [0, 7, 14]


def drops(count, **layout):
    return mm.hex_network(10, 3, 64, count, dtype=torch.float32, **layout)


@torch.no_grad()
@pytest.mark.slow
def test_its_ber_and_its_noise_on_the_drops_of_the_config():
    net, receiver, outputs = drops(6), mm.DataAidedReceiver(), []
    receiver.register_forward_hook(lambda *call: outputs.append(call[-1]))
    p = mm.channel_inversion(net)
    sent = mm.LinkSimulator(receiver)(net, p, p, seed=0)
    symbols, noise = outputs[-1]
    error = (symbols - mm.Mapper(4)(sent.bits)).abs().square().mean(-1)
    assert ((sent.llr > 0) != sent.bits).float().mean() <= 0.039
    assert all(1 / 1.2 < ratio < 1.2 for ratio in (error.mean() / noise.mean(), (error / noise).mean()))


@pytest.mark.parametrize(
    ("net", "level", "bits"),
    [
        (mm.hex_network(4, 1, 32, 16, num_cells=3, dtype=torch.float32), 0, 4),
        (mm.hex_network(4, 1, 32, 12, num_cells=3, coherence_symbols=100, dtype=torch.float32), 10, 2),
        *((mm.hex_network(2, 1, 32, 16, num_cells=3, coherence_symbols=n), 10, 4) for n in (14, 30, 50)),
        (mm.cell_free_network(9, 8, 2, 2, num_drops=4, side=300.0, coherence_symbols=100), None, 2),
    ],
)
@torch.no_grad()
@pytest.mark.slow
def test_under_contamination_it_is_not_sure_of_wrong_decisions(net, level, bits):
    p, found = 0.1 if level is None else mm.channel_inversion(net, level), []
    for receiver in (mm.Equalizer("m-mmse"), mm.DataAidedReceiver(bits)):
        outputs = []
        receiver.register_forward_hook(lambda *call, outputs=outputs: outputs.append(call[-1]))
        sent = mm.LinkSimulator(receiver, bits)(net, p, p, max(3, 600 // net.coherence_symbols), seed=0)
        found.append((1 - sent.cross_entropy().mean(0), sent.errors().mean()))
    (linear, linear_ber), (aided, ber) = found
    assert aided.min() > min(0, linear.min()) - 1e-6 and aided.mean() > linear.mean() and ber < linear_ber
    symbols, noise = outputs[-1]
    error = (symbols - mm.Mapper(bits)(sent.bits)).abs().square().mean(-1)
    assert 0.75 < error.mean() / noise.mean() < 1.25 and 0.7 < (error / noise).mean() < 1.25


def reports(net, level, bits, **parts):
    p = mm.channel_inversion(net, level)
    links = (mm.LinkSimulator(one, bits, **parts) for one in (mm.DataAidedReceiver(bits), None))
    return [link.evaluate(net, p, p, 1, stations=STATIONS) for link in links]


@pytest.mark.parametrize(("bits", "doppler", "share"), [(4, 5e-4, 0.52), (2, 1e-3, 0.1)])
@pytest.mark.parametrize("level", [0, *(pytest.param(level, marks=pytest.mark.slow) for level in (-10, 10, 20))])
@pytest.mark.one_in(2)
def test_it_tracks_moving_users(bits, doppler, share, level):
    tracking, linear = reports(drops(6, num_cells=21).replace(doppler=doppler), level, bits)
    assert tracking.rate.mean > linear.rate.mean
    assert level < 0 or tracking.ber.mean <= share * linear.ber.mean


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ["correlated", "line of sight", "two bits"])
def test_it_gains_under_other_fading_and_behind_hardware(case):
    layout = {"correlated": {"spread_deg": 10.0}, "line of sight": {"k_factor": 1.0}}.get(case, {})
    net = mm.hex_network(6, 1, 24, 2, dtype=torch.float32, **layout)
    aided, linear = reports(net, 0, 2, **({"front_end": mm.Quantizer(2)} if case == "two bits" else {}))
    assert aided.rate.mean > linear.rate.mean and aided.ber.mean < linear.ber.mean


@pytest.mark.parametrize("doppler", [None, 5e-4])
@pytest.mark.one_in(2)
def test_decoding_the_strongest_interferers_lowers_the_ber(doppler):
    net = mm.hex_network(4, 1, 32, 6, num_cells=7, coherence_symbols=200, dtype=torch.float32).replace(doppler=doppler)
    p = mm.channel_inversion(net, 10.0)
    alone, joint = (
        mm.LinkSimulator(mm.DataAidedReceiver(4, 8, num_interferers=count)).evaluate(net, p, p, 1) for count in (0, 2)
    )
    assert joint.ber.mean < 0.9 * alone.ber.mean and joint.rate.mean > alone.rate.mean


def test_with_all_interferers_it_is_the_receiver_of_one_cell_that_has_every_user():
    net = mm.hex_network(2, 3, 16, num_cells=3, coherence_symbols=60)
    net = net.replace(gains=net.gains.sqrt() * net.serving_gains.sqrt())  # so that no user is too faint to decide on
    p, outputs = mm.channel_inversion(net, 10.0), []
    one = mm.Network(net.gains[:1].reshape(1, 1, 6), net.pilots.reshape(1, 6), 6, 16, 60, net.noise_power)
    bits = torch.randint(2, (1, 6, 108), generator=torch.Generator().manual_seed(0), dtype=net.dtype)
    channel, symbols = mm.RayleighChannel()(one, seed=0), mm.Mapper(2)(bits)
    pilots = mm.PilotSignal()(channel, one, p.reshape(1, 6), seed=0)
    payload = mm.PayloadSignal()(channel, symbols, one, p.reshape(1, 6), seed=0)
    for seen, power in ((net, p), (one, p.reshape(1, 6))):
        estimate = mm.MMSEEstimator()(pilots, seen, power, stations=0)
        outputs.append(mm.DataAidedReceiver(2, 3, num_interferers=100).double()(payload, estimate, power)[0][:, :2])
    close(*outputs, 1e-6)
