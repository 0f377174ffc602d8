"""Parts that disagree are named once, and the right ones are left in peace."""

from functools import partial

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.training import LinkTraining
from tests.helpers import close, mean_is, small
from tests.training.test_own_trainer import trainer

pytestmark = pytest.mark.filterwarnings("error", "ignore:::lightning", "ignore::DeprecationWarning")
NET = mm.hex_network(2, 1, 16, num_cells=3)
P = mm.channel_inversion(NET)


def test_pilot_books():
    with pytest.warns(UserWarning, match="another pilot_book"):
        mm.EmpiricalSE(estimator=mm.LeastSquaresEstimator(), pilot_book="identity")
    mm.LinkSimulator(estimator=mm.LeastSquaresEstimator(2**0.5 * torch.eye(2)), pilot_book="identity")
    layer = mm.MonteCarloSE(num_blocks=4, pilot_book=torch.ones(3, 2, 2))
    with pytest.warns(UserWarning, match="pilot_allocation.* has no effect"):
        mm.optimize_power(NET, train_on=layer, pilot_allocation="greedy")


def test_samples_against_gains():
    samples = mm.RayleighChannel()(NET, 20, seed=0)
    mm.EmpiricalSE(channel=samples).estimate(NET, P, P)
    layer = mm.EmpiricalSE(channel=samples / NET.gains.sqrt()[..., None])
    with pytest.warns(UserWarning, match="dB from the network's gains"):
        layer(NET, P, P)
    layer(NET, P, P)
    drops = mm.hex_network(2, 1, 16, 4, num_cells=3)
    with pytest.warns(UserWarning) as caught:
        mm.LinkSimulator(channel=samples)(drops, 1e10, 1e10, seed=0)
    assert "samples are of one drop" in str(caught[0].message)


@pytest.mark.parametrize("count", [1, 2, 8])
def test_few_samples_give_no_lower_bound(count):
    with pytest.warns(UserWarning, match="no lower bound"):
        mm.EmpiricalSE(channel=mm.RayleighChannel()(NET, count, seed=0))(NET, P, P)


@pytest.mark.slow
def test_samples_that_follow_each_other_get_wider_errors_or_a_word():
    def run(seed, count, length):
        fresh = mm.RayleighChannel()(NET, count + length - 1, seed=seed)
        return mm.EmpiricalSE("mf", channel=fresh.unfold(0, length, 1).sum(-1) / length**0.5, seed=seed).estimate(
            NET, P, P
        )

    se, error, _ = map(torch.stack, zip(*(run(seed, 400, 8) for seed in range(40)), strict=True))
    close((se.var(0) / error.square().mean(0)).mean(), 1.0, atol=4.5 * (2 / 39 / 6) ** 0.5)
    with pytest.warns(UserWarning, match="resemble each other"):
        run(0, 64, 30)


def test_an_error_rate_without_errors_has_no_interval():
    net = mm.hex_network(1, 3, 64, num_cells=3)
    report = mm.LinkSimulator("mf", 2, perfect_csi=True).evaluate(net, *[mm.channel_inversion(net, 10)] * 2, 4)
    assert report.ber == (0, None) and report.rate.half_width is not None


@pytest.mark.parametrize("correlated", [False, True])
def test_least_squares_symbols_carry_their_true_noise(correlated):
    net, p, tau = small(1, pilots=2, correlated=correlated)
    channel, sent = (
        mm.RayleighChannel()(net, 4000, seed=0),
        torch.randn(4000, 3, 2, 1, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0)),
    )
    estimate = mm.LeastSquaresEstimator()(mm.PilotSignal()(channel, net, p, seed=0), net, p)
    symbols, noise = mm.Equalizer("m-mmse")(mm.PayloadSignal()(channel, sent, net, tau, seed=0), estimate, tau)
    mean_is((symbols - sent).abs().square().squeeze(-1) / noise, 1.0)
    close(mm.sinr(mm.MultiCellMMSE()(estimate, tau), estimate, tau), 1 / noise)


@pytest.mark.slow
def test_least_squares_decodes_under_pilot_reuse():
    pytest.importorskip("sionna")
    net = mm.hex_network(4, 3, 32, num_cells=21, dtype=torch.float32)
    p = mm.channel_inversion(net)
    report = mm.LinkSimulator(estimator=mm.LeastSquaresEstimator()).evaluate(net, p, p, 3, code_rate=0.5)
    assert report.ber.mean < 0.085 and report.rate.mean > 2.4 and report.bler.mean < 0.1


def test_reported_against_measured_errors():
    def one_bit(signal, net, p, *, stations):
        level = signal.abs().square().mean((-2, -1), keepdim=True).sqrt() / 2**0.5
        return mm.MMSEEstimator()(
            level * torch.complex(signal.real.sign(), signal.imag.sign()), net, p, stations=stations
        )

    net = mm.hex_network(2, 3, 16, num_cells=3)
    with pytest.warns(UserWarning) as caught:
        mm.LinkSimulator(estimator=one_bit).evaluate(net, *[mm.channel_inversion(net, 20)] * 2)
    assert ["estimator reports" in str(caught[0].message), "receiver reports" in str(caught[1].message)] == [True, True]


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout, self.linear = torch.nn.Dropout(0.5), torch.nn.Linear(1, 1)

    def forward(self, signal, estimate, tau):
        symbols, noise = mm.Equalizer("m-mmse")(signal, estimate, tau)
        return symbols * self.dropout(torch.ones_like(symbols.real)), noise + 0 * self.linear(noise[..., None])[..., 0]


def test_evaluate_takes_eval_mode_and_names_a_precision():
    link, net = mm.LinkSimulator(Scaled()), NET.to(torch.float32)
    link.receiver.linear.eval()
    assert link.evaluate(net, P.float(), P.float()).ber == mm.LinkSimulator().evaluate(net, P.float(), P.float()).ber
    assert link.receiver.dropout.training and not link.receiver.linear.training
    with pytest.raises(TypeError, match=r"receiver.linear.weight is torch.float32.*net.to\(torch.float32\)"):
        link.evaluate(NET, P, P)


def test_parts_in_the_wrong_place_are_named():
    with pytest.raises(TypeError, match="EmpiricalSE takes a channel"):
        mm.MonteCarloSE(channel=mm.RayleighChannel())
    with pytest.raises(ValueError, match='Set direction to "downlink"'):
        mm.optimize_power(NET, train_on=mm.DownlinkSE())


def test_a_receiver_knows_its_training_range(tmp_path):
    net, receiver = NET.to(torch.float32), mm.LearnedReceiver(num_rounds=1)
    trainer(max_steps=1).fit(LinkTraining(mm.LinkSimulator(receiver), net.flatten()[[0] * 30], powers=(10, 25)))
    receiver.save(tmp_path / "r.pt")
    link = mm.LinkSimulator(mm.LearnedReceiver.load(tmp_path / "r.pt"))
    link(net, *[mm.channel_inversion(net, 12)] * 2, seed=0)
    with pytest.warns(UserWarning, match="trained at 10 to 25 dB, and is used at -10 dB"):
        link(net, *[mm.channel_inversion(net, -10)] * 2, seed=0)


@pytest.mark.parametrize(
    ("symbols", "bits", "rate"),
    [
        (14, 2, 0.9),
        (8, 2, 0.5),
        (6, 2, 0.5),
        (53, 2, 0.2),
        (299, 4, 0.95),
        (2500, 8, 0.5),
        (4000, 4, 0.25),
        (3300, 4, 0.3),
    ],
)
@pytest.mark.slow
def test_a_code_decodes_without_noise_or_is_refused_in_our_words(symbols, bits, rate):
    pytest.importorskip("sionna")
    net = mm.Network(torch.ones(1, 1, 2), torch.tensor([[0, 1]]), 2, 16, symbols)
    evaluate = partial(mm.LinkSimulator(bits_per_symbol=bits).evaluate, net, 1e3, 1e3, 2, code_rate=rate)
    if symbols < 20:
        with pytest.raises(ValueError, match=f"At code_rate {rate}"):
            evaluate()
    else:
        assert evaluate().bler.mean == 0
