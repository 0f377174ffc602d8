import math

import pytest
import torch

import mmimo_torch as mm
from tests.helpers import close, mean_is, observed, small


def noisy(bits_per_symbol, count, noise):
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (count, bits_per_symbol), generator=generator).double()
    draw = torch.randn(count, 1, dtype=torch.complex128, generator=generator)
    return bits, mm.Mapper(bits_per_symbol)(bits) + math.sqrt(noise) * draw


def gray_qam_ber(bits_per_symbol, noise):
    """Cho and Yoon, 2002."""
    side, total = 2 ** (bits_per_symbol // 2), 0.0
    for k in range(bits_per_symbol // 2):
        for i in range(side - side // 2 ** (k + 1)):
            weight = (-1) ** (i * 2**k // side) * (2**k - math.floor(i * 2**k / side + 0.5))
            total += weight * math.erfc((2 * i + 1) * math.sqrt(1.5 / (side**2 - 1) / noise)) / side
    return total / (bits_per_symbol // 2)


@pytest.mark.parametrize(("bits_per_symbol", "snr_db"), [(2, 5), (4, 12), (6, 18), (8, 24)])
def test_ber_in_awgn_matches_theory(bits_per_symbol, snr_db):
    noise = 10 ** (-snr_db / 10)
    bits, symbols = noisy(bits_per_symbol, 100_000, noise)
    wrong = (mm.Demapper(bits_per_symbol)(symbols, noise) > 0) != bits.bool()
    mean_is(wrong.double().mean(-1), gray_qam_ber(bits_per_symbol, noise))


@pytest.mark.parametrize("bits_per_symbol", [2, 4, 6, 8])
def test_mapper_and_demapper_match_sionna(bits_per_symbol):
    mapping = pytest.importorskip("sionna.phy.mapping")
    settings = {"precision": "double", "device": "cpu"}
    bits, symbols = noisy(bits_per_symbol, 2000, 0.1)
    close(mm.Mapper(bits_per_symbol)(bits), mapping.Mapper("qam", bits_per_symbol, **settings)(bits))
    noise = torch.linspace(0.01, 2, 2000, dtype=torch.float64)
    theirs = mapping.Demapper("app", "qam", bits_per_symbol, **settings)(symbols, noise.unsqueeze(-1))
    close(mm.Demapper(bits_per_symbol)(symbols, noise), theirs, atol=1e-9)


@pytest.mark.parametrize("correlated", [False, True])
def test_equalizer_matches_sionna(correlated):
    mimo = pytest.importorskip("sionna.phy.mimo")
    net, p, tau = small(correlated=correlated)
    channel, _, estimate = observed(net, p)
    received = mm.PayloadSignal()(channel, torch.ones(3, 2, 1, dtype=torch.complex128), net, tau, seed=0)
    symbols, noise = mm.Equalizer(mm.MultiCellMMSE())(received, estimate, tau)
    for j in range(3):
        h = estimate.channels[j] * tau.sqrt().unsqueeze(-1)
        others = h[torch.arange(3) != j].flatten(0, 1).T
        errors = (estimate.error_covariance[j] * tau[..., None, None]).sum((0, 1))
        rest = others @ others.mH + errors + net.noise_power * torch.eye(6, dtype=torch.float64)
        theirs = mimo.lmmse_equalizer(received[j, :, 0], h[j].T, rest, whiten_interference=False, precision="double")
        close(symbols[j, :, 0], theirs[0])
        close(noise[j], theirs[1])


def test_a_coded_block_passes_through_sionna_and_our_link():
    pytest.importorskip("sionna")
    net = mm.hex_network(2, 7, 32, num_cells=7, dtype=torch.float32)
    strong, weak = (
        mm.LinkSimulator().evaluate(net, p, p, 2, code_rate=0.5)
        for p in (mm.channel_inversion(net, x) for x in (0, -20))
    )
    assert strong.ber.mean > 0.001 and strong.bler.mean == 0
    assert weak.bler.mean == 1


def test_reported_ber_and_rate_follow_from_the_sinr():
    # One user with perfect CSI sees Gaussian noise at the SNR ‖h‖², which is Gamma(M).
    net = mm.Network(torch.ones(1, 1, 1, dtype=torch.float64), [[0]], 1, 2, 50)
    report = mm.LinkSimulator(bits_per_symbol=2, perfect_csi=True).evaluate(net, 1.0, 1.0, 4000)
    mu = math.sqrt(0.5 / 1.5)
    mean_is(report.samples["ber"], ((1 - mu) / 2) ** 2 * (2 + mu))
    generator = torch.Generator().manual_seed(0)
    snr = torch.randn(400_000, 2, dtype=torch.complex128, generator=generator).abs().square().sum(-1)
    llr = 2 * snr + 2 * snr.sqrt() * torch.randn(400_000, dtype=torch.float64, generator=generator)
    rates = 2 * net.prelog * (1 - torch.nn.functional.softplus(-llr) / math.log(2))
    mean_is(report.samples["rate"], rates.mean(), rates.std() / math.sqrt(len(rates)))
    close(report.ber.half_width, 1.96 * report.samples["ber"].std() / math.sqrt(4000), rtol=1e-2)


@pytest.mark.parametrize("learned", [False, True])
def test_gradcheck_from_the_loss_to_the_powers(learned):
    net, p, tau = small(cells=2)
    link = mm.LinkSimulator(mm.LearnedReceiver(num_rounds=2).double() if learned else None)
    inputs = (p.requires_grad_(), tau.requires_grad_())
    assert torch.autograd.gradcheck(lambda p, tau: link(net, p, tau, 2, seed=0).loss(), inputs)


def test_untrained_receiver_beats_mmse_and_survives_a_file(tmp_path):
    net = mm.hex_network(10, 3, 64, 6, dtype=torch.float32)
    p = mm.channel_inversion(net)
    receiver = mm.LearnedReceiver()
    ber = [mm.LinkSimulator(r).evaluate(net, p, p, 1, stations=0).ber.mean for r in (receiver, None)]
    assert ber[0] < 0.85 * ber[1]
    torch.nn.init.constant_(receiver.after[0][-1].bias, 0.3)
    receiver.save(tmp_path / "r.pt")
    both = (receiver, mm.LearnedReceiver.load(tmp_path / "r.pt"))
    assert torch.equal(*(mm.LinkSimulator(r)(net[0], p[0], p[0], seed=0, stations=1).llr for r in both))
    with pytest.raises(ValueError, match="it holds a learned receiver"):
        mm.PowerPolicy.load(tmp_path / "r.pt")


@pytest.mark.parametrize("snr_db", [-40, 0, 80])
@pytest.mark.parametrize("learned", [False, True])
def test_absent_users_and_silent_users_give_zero_llrs_and_finite_gradients(learned, snr_db):
    net = small(antennas=32, symbols=12)[0].to(torch.float32)
    gains = net.gains.clone()
    gains[:, 0] = 0
    net = net.replace(gains=gains)
    power = mm.channel_inversion(net, snr_db)
    power[1, 0] = 0
    power.requires_grad_()
    output = mm.LinkSimulator(mm.LearnedReceiver() if learned else None)(net, power, power, 2, seed=0)
    assert not output.llr[:, 0].any() and not output.llr[:, 1, 0].any() and output.llr[:, 2].any()
    assert torch.autograd.grad(output.loss(), power)[0].isfinite().all()


@pytest.mark.slow
def test_the_learned_receiver_has_true_slopes_in_both_modes():
    net = mm.hex_network(2, 1, 6, num_cells=3, coherence_symbols=14)
    p, link = mm.channel_inversion(net), mm.LinkSimulator(mm.LearnedReceiver(num_rounds=2, width=2).double())

    def loss(bias, p=p):
        return torch.func.functional_call(link, {"receiver.before.0.4.bias": bias}, (net, p, p), {"seed": 0}).loss()

    bias = torch.full((5,), 0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, bias, check_forward_ad=True)
    level = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda level: loss(bias.detach(), p * level.exp()), level)
