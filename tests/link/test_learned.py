import pytest
import torch

import mmimo_torch as mm
from benchmarks.counting import counted
from mmimo_torch.link.receivers.unfolded import held_out_filter
from tests.helpers import DATA, close, small


def test_a_held_out_symbol_against_a_covariance_built_without_it():
    generator = torch.Generator().manual_seed(0)
    h, e = (torch.randn(4, n, dtype=torch.complex128, generator=generator) for n in (2, 30))
    covariance, none = torch.eye(4) + 0.6 * e @ e.mH / 30, torch.zeros(2, 30, dtype=e.dtype)
    update, _, _ = held_out_filter(covariance, h, e, none, none, torch.tensor([0.6], dtype=torch.float64))
    for t in range(30):
        g = torch.linalg.solve(covariance - 0.6 * e[:, t, None] @ e[:, t, None].mH / 30, h)
        close(update[:, t], g.mH @ e[:, t] / (g.mH @ h).diagonal(), 1e-8)


@pytest.mark.parametrize(("bits", "snr_db"), [(2, -10), (2, 0), (2, 10), (4, 0), (4, 10)])
@pytest.mark.parametrize("correlated", [False, True])
def test_untrained_it_beats_m_mmse_or_falls_back_on_it(correlated, bits, snr_db):
    net = mm.square_network(4, 1, 24, 2) if correlated else mm.hex_network(4, 1, 24, 2, num_cells=7)
    p = mm.channel_inversion(net, snr_db)
    ours, linear = (
        mm.LinkSimulator(one, bits).evaluate(net, p, p, 2, stations=[0, 1])
        for one in (mm.LearnedReceiver(bits).double(), None)
    )
    if snr_db < 0:
        assert ours.rate.mean > 0.95 * linear.rate.mean
    else:
        assert ours.ber.mean < linear.ber.mean
        assert ours.rate.mean > linear.rate.mean


def test_the_choice_not_to_fall_back_goes_with_the_weights(tmp_path):
    net, p, tau = small()
    bold, restored = mm.LearnedReceiver(fallback=False).double(), mm.LearnedReceiver().double()
    bold.save(tmp_path / "a.pt")
    restored.load_state_dict(bold.state_dict())
    expected, *same, other = (
        mm.LinkSimulator(one)(net, p, tau, seed=0).llr
        for one in (bold, restored, mm.LearnedReceiver.load(tmp_path / "a.pt"), mm.LearnedReceiver().double())
    )
    assert all(map(expected.equal, same)) and not expected.allclose(other)


def test_a_training_step_takes_no_more_operations_for_more_correlated_drops():
    link = mm.LinkSimulator(mm.LearnedReceiver(num_rounds=2).double(), front_end=mm.Quantizer(2))

    def operations(count):
        net, p, tau = small(correlated=True, drops=(count,))
        return counted(lambda: link(net, p, tau, seed=0, stations=0).loss().backward()).operations

    operations(1)  # The first call looks at whether the parts agree.
    assert 0 < operations(8) <= operations(2)


@pytest.mark.filterwarnings("ignore:The receiver was trained")
@pytest.mark.parametrize("receiver", ["m-mmse", "new", "bold", "classical", "format1", "format3"])
def test_a_fading_user_is_never_surer_than_a_guess_allows(receiver):
    if receiver.startswith("format"):
        layer = mm.LearnedReceiver.load(DATA / receiver / "receiver.pt")
    elif receiver == "classical":
        layer = mm.DataAidedReceiver()
    else:
        layer = mm.Equalizer(receiver) if receiver == "m-mmse" else mm.LearnedReceiver(fallback=receiver == "new")
    net = mm.hex_network(2, 3, 16, num_cells=3, dtype=torch.float32)
    fade = torch.ones(17, 3, 2)
    fade[:, 0, 0] = 10 ** -torch.arange(17.0)  # 0 to −160 dB
    p = mm.channel_inversion(net)
    for pilot_power in (p, p * fade):
        with torch.no_grad():
            output = mm.LinkSimulator(layer, getattr(layer, "bits_per_symbol", 4))(
                net, pilot_power, p * fade, 4, seed=0, stations=0
            )
        bits = output.cross_entropy()[..., 0, 0].mean(0)
        assert bits.max() < 1.1 and abs(bits[-1] - 1) < 1e-5
