"""The link on a slot, its receivers, and detectors on both kinds of link."""

import json
import math

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch import cli, ofdm
from tests.helpers import ROOT, close, mean_is, small
from tests.ofdm.slots import sent, tiny


def cells(scrambled=True, drops=None, width=24, level=0.0):
    grid = ofdm.ResourceGrid(ofdm.combs(2, width, scrambling_ids=range(7) if scrambled else None))
    net = grid.fit(mm.hex_network(2, 1, 16, drops, num_cells=7, dtype=torch.float32))
    return grid, ofdm.Multipath.tdl("A", 3e-7, 100.0), net, mm.channel_inversion(net, level)


def misfit(link, net, p, **keywords):
    """Each user's measured error over its reported noise, and the output."""
    seen = []
    with link.demapper.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs)), torch.no_grad():
        output = link(net, p, p, seed=0, **keywords)
    return ((seen[0] - link.mapper(output.bits)).abs().square() / seen[1]).mean(-1), output


class Detector(torch.nn.Module):
    """M-MMSE, from the public layers. It is not told of the base stations."""

    def __init__(self, grid, paths):
        super().__init__()
        self.estimator, self.equalizer = ofdm.MMSEEstimator(grid, paths), ofdm.Equalizer(grid)

    def forward(self, y, net, p, tau):
        return mm.Demapper(4)(*self.equalizer(y, self.estimator(y, net, p), tau))


def test_a_detector_of_our_layers_is_the_link_of_that_name():
    grid, paths, net, p, tau = tiny()
    named, own = ofdm.LinkSimulator(grid, paths), ofdm.LinkSimulator(grid, paths, Detector(grid, paths))
    whole = named(net, p, tau, 2, seed=0)
    close(own(net, p, tau, 2, seed=0).llr, whole.llr)
    some = own(net, p, tau, 2, seed=0, stations=[2, 0])
    close(some.llr, whole.llr[:, [2, 0]])
    assert some.bits.equal(whole.bits[:, [2, 0]])
    assert own.evaluate(net, p, tau, 3, stations=1).ber.mean < 0.5


@pytest.mark.parametrize("hardware", [{}, {"front_end": lambda y: y}])
def test_the_flat_link_takes_a_detector(hardware):
    def detector(pilots, payload, net, p, tau, stations=None):
        return mm.Demapper(4)(
            *mm.Equalizer("m-mmse")(payload, mm.MMSEEstimator()(pilots, net, p, stations=stations), tau)
        )

    links = mm.LinkSimulator(detector=detector, **hardware), mm.LinkSimulator(**hardware)
    close(*(link(*small(), 2, seed=0, stations=1).llr for link in links))


def test_a_part_of_the_wrong_kind_is_shown_both_calls():
    grid, paths, net, p, tau = tiny()
    for make in (
        lambda: mm.LinkSimulator(lambda pilots, payload, net, p, tau: None),
        lambda: mm.LinkSimulator(detector=mm.DataAidedReceiver()),
        lambda: ofdm.LinkSimulator(grid, paths, lambda pilots, payload, net, p, tau: None),
    ):
        with pytest.raises(TypeError, match="estimate, payload_power.*net, pilot_power, payload_power"):
            make()
    with pytest.raises(ValueError, match="perfect_csi has no effect"):
        ofdm.LinkSimulator(grid, paths, Detector(grid, paths), perfect_csi=True)
    with pytest.raises(ValueError, match="one LLR for each bit"):
        ofdm.LinkSimulator(grid, paths, lambda y, net, p, tau: y.real)(net, p, tau, seed=0)
    with pytest.raises(ValueError, match="grid.fit"):
        ofdm.LinkSimulator(grid, paths)(small(1)[0], p, tau, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("scrambled", [True, False])
def test_each_receiver_reports_its_noise_and_no_rate_is_negative(scrambled):
    grid, paths, net, p = cells(scrambled, 6, 48)
    errors = {}
    for name in ("s-mmse", "irc", "m-mmse", "data-aided"):
        ratios, output = misfit(ofdm.LinkSimulator(grid, paths, name), net, p)
        assert abs(ratios.mean() - 1) < 0.05, name
        assert output.cross_entropy().max() < 1, name
        errors[name] = output.errors().mean()
    assert errors["data-aided"] < 0.97 * errors["m-mmse"] and errors["m-mmse"] < errors["irc"]


def test_irc_is_its_equation():
    grid, paths, net, p, tau = tiny()
    y = sent(grid, paths, net, p, tau)[2]
    estimate = ofdm.MMSEEstimator(grid, paths)(y, net, p)
    found = ofdm.InterferenceRejection(grid, 2, shrinkage=0.3)(y, estimate, tau, pilot_power=p)[0][1]
    h, pilots = estimate.channels[:, :, 1, 1].permute(2, 3, 0, 1), p[1, :, None].sqrt() * grid.sequences(net)[1]
    left = grid.pilots(y[1]) - (grid.pilots(h) * pilots[:, None]).sum(0)
    R, H = left @ left.mH / grid.num_pilots, grid.data(h).permute(2, 1, 0) * tau[1].sqrt()
    Q = 0.7 * R + 0.3 * max(R.diagonal().real.mean(), net.noise_power) * torch.eye(len(R))
    G = torch.linalg.solve(Q + H @ H.mH, H)
    close(found, (torch.einsum("nmk,mn->nk", G.conj(), grid.data(y[1])) / (G.conj() * H).sum(1)).T, 1e-4, 1e-4)


def test_decisions_lower_the_errors_and_an_untrained_network_changes_nothing(tmp_path):
    grid, paths, net, p = cells()
    neural, keywords = ofdm.NeuralReceiver(grid, paths), {"seed": 0, "stations": [0, 1, 2]}
    linear, aided, learned = (
        ofdm.LinkSimulator(grid, paths, one)(net, p, p, **keywords) for one in ("m-mmse", "data-aided", neural)
    )
    assert aided.loss() < linear.loss()
    close(learned.llr, aided.llr, 1e-4, 1e-4)
    learned.loss().backward()
    assert neural.constants.grad.all() and all(one[-1].weight.grad.any() for one in neural.networks)
    for weight in neural.parameters():
        weight.data -= weight.grad
    neural.save(tmp_path / "receiver.pt")
    again = ofdm.NeuralReceiver.load(tmp_path / "receiver.pt")
    first, second = (ofdm.LinkSimulator(grid, paths, one)(net, p, p, **keywords).llr for one in (neural, again))
    assert first.equal(second) and not first.allclose(aided.llr)
    ofdm.NeuralReceiver(*tiny()[:2]).load_state_dict(neural.state_dict())


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("name", ["irc", "data-aided"])
def test_absent_users_and_perfect_csi_leave_finite_gradients(name, correlated):
    grid, paths, net, p, tau = tiny(correlated)
    tau = (tau * torch.tensor([1.0, 0.0])).requires_grad_()
    output = ofdm.LinkSimulator(grid, paths, name, 2, perfect_csi=not correlated)(net, p, tau, seed=0)
    output.loss().backward()
    assert not output.llr[..., 1, :].any() and output.llr[..., 0, :].any() and tau.grad.isfinite().all()


def test_hardware_is_allowed_for_and_acts_in_time():
    grid, paths, net, p = cells(level=5.0)
    link = ofdm.LinkSimulator(grid, paths, front_end=mm.Quantizer(2), transmitter=mm.Distortion(0.1))
    mean_is(misfit(link, net, p)[0].flatten(), 1.0, 0.01)
    delayed = ofdm.LinkSimulator(
        grid,
        paths,
        lambda y, *_: seen.append(y) or 1 / 0,
        front_end=lambda y: y.unflatten(-1, (-1, 24)).roll(1, -1).flatten(-2),
    )
    seen = []
    for part in (delayed.front_end, None):
        delayed.front_end = part
        with pytest.raises(ZeroDivisionError):
            delayed(net, p, p, seed=0)
    close(seen[0], seen[1] * torch.exp(-2j * math.pi * torch.arange(24) / 24), 1e-3, 1e-4)


def test_samples_of_a_channel_are_each_sent_once():
    grid, paths, net, p, tau = tiny()
    samples = ofdm.RayleighChannel(grid, paths)(net, 4, seed=0)
    samples[2] = 0
    report = ofdm.LinkSimulator(grid, paths, "mf", 2, channel=samples, perfect_csi=True).evaluate(net, p, tau, 4)
    assert report.samples["rate"].argmin() == 2 and abs(report.samples["rate"][2]) < 1e-9
    with pytest.raises(ValueError, match="guards"):
        ofdm.LinkSimulator(grid, paths, channel=samples[..., :5])(net, p, tau, seed=0)


def one_cell(grid, users, antennas, noise):
    gains, ports = torch.ones(1, 1, users), torch.arange(users).unsqueeze(0)
    return grid.fit(mm.Network(gains, ports, users, antennas, noise_power=noise))


@pytest.mark.slow
def test_with_perfect_csi_the_ber_and_bler_are_sionnas():
    phy = pytest.importorskip("sionna.phy")
    rg = phy.ofdm.ResourceGrid(14, 24, 30e3, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    grid, paths, count, noise = ofdm.ResourceGrid.from_sionna(rg), ofdm.Multipath.tdl("A", 3e-7, 100.0), 300, 0.55
    h = ofdm.RayleighChannel(grid, paths)(net := one_cell(grid, 2, 4, noise), count, seed=0)
    ours = ofdm.LinkSimulator(grid, paths, channel=h, perfect_csi=True).evaluate(net, 1.0, 1.0, count, code_rate=0.5)

    phy.config.seed, length = 0, 4 * grid.num_data
    encoder = phy.fec.ldpc.LDPC5GEncoder(length // 2, length, 4)
    coded = encoder(bits := phy.mapping.BinarySource()([count, 2, 1, length // 2]))
    h_freq = h[:, :, 0].transpose(2, 3).unsqueeze(4)
    y = phy.channel.ApplyOFDMChannel()(
        phy.ofdm.ResourceGridMapper(rg)(phy.mapping.Mapper("qam", 4)(coded)), h_freq, noise
    )
    equalizer = phy.ofdm.LMMSEEqualizer(rg, phy.mimo.StreamManagement(torch.ones(1, 2, dtype=int).numpy(), 1))
    llr = phy.mapping.Demapper("app", "qam", 4)(*equalizer(y, h_freq, torch.tensor(0.0), torch.tensor(noise)))
    blocks = (phy.fec.ldpc.LDPC5GDecoder(encoder)(llr) != bits).any(-1).double().mean((1, 2))
    assert 0.1 < blocks.mean() < 0.9
    mean_is(ours.samples["ber"] - ((llr > 0) != coded).double().mean((1, 2, 3)), 0.0)
    mean_is(ours.samples["bler"] - blocks, 0.0)


@pytest.mark.slow
def test_our_detector_decodes_sionnas_pusch():
    phy = pytest.importorskip("sionna.phy")
    configs = [phy.nr.PUSCHConfig() for _ in range(2)]
    for port, config in enumerate(configs):
        config.dmrs.dmrs_port_set, config.dmrs.additional_position = [port], 1
    transmitter = phy.nr.PUSCHTransmitter(configs)
    (x, bits), grid = transmitter(3), ofdm.ResourceGrid.from_sionna(transmitter.resource_grid)
    net, paths = one_cell(grid, 2, 8, 0.1), ofdm.Multipath.tdl("A", 3e-7, 100.0)
    h_freq = ofdm.RayleighChannel(grid, paths)(net, 3, seed=0)[:, :, 0].transpose(2, 3).unsqueeze(4)
    y = phy.channel.ApplyOFDMChannel()(x, h_freq, 0.1)
    llr = ofdm.NeuralReceiver(grid, paths)(y, net, 1.0, 1.0).squeeze(1).detach()
    decoded, passed = phy.nr.TBDecoder(transmitter._tb_encoder)(llr)
    assert passed.all() and decoded.equal(bits)


@pytest.mark.stored
def test_a_stored_neural_receiver_gives_its_llrs():
    folder = ROOT / "tests" / "data" / "format9"
    stored, receiver = torch.load(folder / "slot.pt"), ofdm.NeuralReceiver.load(folder / "neural_receiver.pt")
    net = mm.Network(stored["gains"], stored["pilots"], 12, 4, 168)
    close(receiver(stored["signal"], net, stored["power"], stored["power"]), stored["llr"], 1e-2, 1e-3)


SMALL = ["--num_cells", "3", "--users_per_cell", "2", "--num_antennas", "8", "--quiet"]
SLOT = ["--slot", "dmrs", "--num_subcarriers", "12", *SMALL]


def points(folder, command, *flags):
    assert not cli.main([command, *flags, "--out", str(folder)])
    return json.loads((folder / "results.json").read_text())


def test_evaluate_sweeps_a_slot(tmp_path):
    flags = ["--scrambled", "false", "--combiner", "m-mmse", "--num_drops", "1", "--doppler_hz", "0", "2000"]
    still, fast = points(tmp_path, "evaluate", *SLOT, *flags)["points"]
    assert still["method"] == "exact" and still["num_pilots"] == 12
    assert fast["sum_se_per_cell"] < 0.8 * still["sum_se_per_cell"]


@pytest.mark.parametrize(
    "flags",
    [
        [*SLOT, "--combiner", "irc", "data-aided"],
        [*SMALL, "--pilot_reuse", "3", "--combiner", "m-mmse", "mf"],
        [*SMALL, "--pilot_reuse", "3", "--combiner", "m-mmse", "mf", "--direction", "downlink"],
    ],
)
def test_evaluate_measures_ber_curves(flags, tmp_path):
    link = ["--bits_per_symbol", "2", "--snr_db", "-10", "0", "--num_drops", "1"]
    found = [point["ber"] for point in points(tmp_path, "evaluate", *flags, *link)["points"]]
    assert len(found) == 4 and found[1] < found[0] < 0.5 and found[3] < found[2] < 0.5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["evaluate", "--doppler_hz", "100"], "applies to an OFDM slot"),
        (["evaluate", "--slot", "dmrs", "--direction", "downlink"], "direction does not apply"),
        (["evaluate", "--slot", "dmrs", "--pilot_reuse", "4"], "16 pilots"),
        (["evaluate", "--slot", "dmrs", "--delay_spread_s", "100"], "cyclic prefix"),
        (["evaluate", "--code_rate", "0.5"], "Add bits_per_symbol"),
        (["power-opt", "--slot", "combs", "--pilot_allocation", "greedy"], "pilot_allocation does not apply"),
    ],
)
def test_a_command_refuses_what_a_slot_lacks(flags, cause, tmp_path, capsys):
    assert cli.main([*flags, "--out", str(tmp_path / "run")]) and cause in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_power_opt_and_learned_receiver_run_on_a_slot_and_again_from_their_configs(tmp_path):
    flags = {
        "power-opt": ["--num_drops", "1", "--scrambled", "false"],
        "learned-receiver": ["--num_steps", "3", "--test_drops", "2", "--snr_db", "0"],
    }
    for command, own in flags.items():
        points(first := tmp_path / command, command, *SLOT, *own)
        points(second := tmp_path / f"{command}-again", command, "--config", str(first / "config.yaml"), "--quiet")
        name = "table.tex" if command == "power-opt" else "link.csv"
        assert (first / name).read_text() == (second / name).read_text()
    best = mm.load_result(tmp_path / "power-opt")
    slot = ofdm.ResourceGrid(ofdm.dmrs(2, 12)), ofdm.Multipath.tdl("A", 3e-7, 100.0)
    close(best.se, ofdm.ExactSE(*slot)(best.network, best.pilot_power, best.payload_power), 1e-4)
    assert (tmp_path / "learned-receiver" / "estimation_error.png").exists()
