"""The downlink from bits to LLRs, and decoding weights and the data-aided receiver without cells."""

import math
import pickle
import warnings

import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import torch

import mmimo_torch as mm
from mmimo_torch.training import LinkTraining
from tests.helpers import SIGMAS, close, mean_is, small, small_cell_free
from tests.training.test_own_trainer import trainer

CELLS, P, TAU = small()
FREE, FREE_P, FREE_TAU = small_cell_free(stations=4, users=3, correlated=True, share=0.7)
LINK_POWERS = FREE.gains.sqrt() * FREE.serving.unsqueeze(-2)
MOVING = torch.linspace(0.002, 0.012, 6).double().reshape(3, 2)
IN_SIGHT = mm.line_of_sight(torch.linspace(-1, 1, 18).double().reshape(3, 3, 2), CELLS.num_antennas, 1.0)
CASES = {
    "cells": (CELLS, "m-mmse", {}),
    "cells, mean power": (CELLS, "zf", {"normalization": "mean"}),
    "cells, closed form": (CELLS, "mf", {"normalization": "mean"}),
    "perfect CSI": (CELLS, "rzf", {"perfect_csi": True}),
    "moving": (CELLS.replace(doppler=MOVING), "m-mmse", {}),
    "moving, in sight": (CELLS.replace(doppler=MOVING, line_of_sight=IN_SIGHT), "mf", {"normalization": "mean"}),
    "centralised": (FREE, "p-mmse", {"normalization": "mean"}),
    "centralised MF": (FREE, "mf", {"normalization": "mean"}),
    "distributed": (FREE, "lp-mmse", {}),
    "distributed MF, moving": (FREE.replace(doppler=8e-3), "mf", {"distributed": True}),
}


def powers_of(net, layer):
    if net.serving is None:
        return P, TAU, 3 * TAU
    return FREE_P, FREE_TAU, LINK_POWERS if layer._by_link() else 3 * FREE_TAU


def equalised(link, *arguments, **keywords):
    """The errors of the symbols that the demapper gets, those that were sent, and the noise that it is told."""
    seen = []
    with link.demapper.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs)):
        sent = link.mapper(link(*arguments, **keywords).bits)
    return seen[0] - sent, sent, seen[1]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.one_in(3)
def test_the_symbols_have_the_sinr_of_the_hardening_bound_and_the_noise_that_is_told(name):
    net, precoder, options = CASES[name]
    layer = mm.DownlinkSE(precoder, 4000, seed=5, **options)
    powers = powers_of(net, layer)
    for knows in ("gain", "mean"):
        link = mm.DownlinkSimulator(precoder, 2, user_knows=knows, **options)
        errors, _, told = equalised(link, net, *powers, 4000, seed=0)
        ratios = (errors.abs().square() / told).mean(-1)
        assert (ratios.mean() - 1).abs() < 0.03 and (ratios.mean(0) - 1).abs().max() < 0.08
    power = errors.abs().square().mean(0)  # At rest all symbols have one SINR.
    sinr = 1 / (power if net.doppler is not None else power.mean(-1, keepdim=True))
    close(net.prelog * torch.log2(1 + sinr).mean(-1), layer(net, *powers), 0.05)


@pytest.mark.slow
def test_the_shortcuts_know_what_the_simulation_at_the_antennas_measures():
    long = mm.hex_network(2, 1, 50, num_cells=3, coherence_symbols=4)
    for net, precoder, options, powers in [
        (long, "m-mmse", {}, [mm.channel_inversion(long)] * 3),
        *((*case, powers_of(case[0], mm.DownlinkSE(case[1], **case[2]))) for case in CASES.values() if case[1] == "mf"),
    ]:
        link = mm.DownlinkSimulator(precoder, 2, statistics_blocks=4000, **options)
        fast = equalised(link, net, *powers, seed=0)[2]
        with mm.no_shortcuts():
            close(fast, equalised(link, net, *powers, seed=0)[2], 0.1)


def test_zero_forcing_with_perfect_csi_has_the_ber_of_its_closed_form():
    net = mm.Network(torch.ones(1, 1, 3).double(), torch.arange(3)[None], 3, 5, 23, 1.0)
    link = mm.DownlinkSimulator("zf", 2, user_knows="gain", perfect_csi=True, statistics_blocks=16)
    # The gain of a unit-norm ZF precoder is Gamma(M − K + 1), and QPSK errs with Q(√SNR).
    law = scipy.stats.gamma(3)
    expected = scipy.integrate.quad(lambda x: law.pdf(x) * scipy.special.ndtr(-math.sqrt(0.8 * x)), 0, 80)[0]
    mean_is(link(net, 1.0, 1.0, 0.8, 4000, seed=0).errors().mean((1, 2)), expected)
    report = link.evaluate(net, 1.0, 1.0, 0.8, 4000)
    assert abs(report.ber.mean - expected) < SIGMAS / 2 * report.ber.half_width


@pytest.mark.slow
def test_rzf_has_the_ber_of_sionnas_precoder_on_the_same_channels():
    with torch.random.fork_rng():
        precoding = pytest.importorskip("sionna.phy.mimo")
    net = mm.Network(torch.ones(1, 1, 4).double(), torch.arange(4)[None], 4, 5, 54, 1.0)
    samples = mm.RayleighChannel()(net, 1400, seed=1)
    link = mm.DownlinkSimulator("rzf", 2, user_knows="gain", perfect_csi=True, channel=samples)
    ours = link.evaluate(net, 2.0, 2.0, 2.0, 1000).samples["ber"]
    h, generator = samples[:1000, 0, 0].conj(), torch.Generator().manual_seed(0)
    r = 2**0.5 * h @ precoding.rzf_precoding_matrix(h.resolve_conj(), 0.5, precision="double")
    bits = torch.randint(2, (1000, 4, 100), generator=generator).double()
    y = r @ mm.Mapper(2)(bits) + torch.randn(1000, 4, 50, dtype=h.dtype, generator=generator)
    theirs = (mm.Demapper(2)(y / r.diagonal(dim1=1, dim2=2)[..., None], 1.0) > 0) != bits
    mean_is(ours - theirs.double().mean((1, 2)), 0.0)
    assert link.evaluate(net, 2.0, 2.0, 30.0, 20, code_rate=0.5).bler.mean < 0.1


def test_no_statistic_comes_from_a_block_that_is_sent():
    samples = mm.RayleighChannel()(CELLS, 40, seed=0)
    told = []
    for factor in (1, 3):
        scaled = torch.cat([factor * samples[:20], samples[20:]])
        link = mm.DownlinkSimulator("mf", channel=scaled)
        link.demapper.register_forward_pre_hook(lambda _, inputs: told.append(inputs[1][0]))
        with warnings.catch_warnings(action="ignore"):
            link.evaluate(CELLS, P, TAU, TAU, 20)
    close(told[0], told[-1])
    with pytest.raises(ValueError, match="samples that are not sent"):
        link(CELLS, P, TAU, TAU, 30, seed=0)


@pytest.mark.parametrize("knows", ["mean", "gain"])
@pytest.mark.parametrize("name", ["cells, mean power", "moving, in sight", "centralised", "distributed"])
@pytest.mark.one_in(5)
def test_gradcheck(name, knows):
    net, precoder, options = CASES[name]
    link = mm.DownlinkSimulator(precoder, 2, user_knows=knows, statistics_blocks=16, **options)
    powers = powers_of(net, link._layer())

    def loss(x):
        return link(net.replace(gains=net.gains * x[3]), *(y * x[n] for n, y in enumerate(powers)), seed=0).loss()

    assert torch.autograd.gradcheck(loss, torch.ones(4, dtype=torch.float64, requires_grad=True))


def test_silent_users_batches_and_a_receiver_of_ones_own():
    net, p, tau = small(drops=(2,))
    rho = (tau * torch.tensor([0.0, 1])).requires_grad_()
    link = mm.DownlinkSimulator(statistics_blocks=32)
    output = link(net, p, tau, torch.stack([rho, 2 * rho]), 3, seed=0)
    assert output.llr.shape[:5] == (3, 2, 2, 3, 2) and not output.llr[..., 0, :].any() and output.llr[..., 1, :].all()
    assert torch.autograd.grad(output.loss(), rho)[0].isfinite().all()
    own = mm.DownlinkSimulator(
        receiver=lambda y, gain, power: (y / gain, power / gain.abs() ** 2), statistics_blocks=32
    )
    close(own(net, p, tau, tau, seed=0).llr, link(net, p, tau, tau, seed=0).llr)
    with pytest.raises(ValueError, match="user_knows"):
        mm.DownlinkSimulator(user_knows="all")


def test_perfect_csi_keeps_the_regularisation():
    layer = mm.DownlinkSE("rzf", 50, perfect_csi=True, channel=(h := mm.RayleighChannel()(CELLS, 50, seed=0)))
    vectors = mm.RegularizedZF()(mm.ChannelEstimate.perfect(h, CELLS), TAU)
    close(layer(CELLS, P, TAU, TAU), mm.downlink_se(vectors, h, CELLS, TAU))
    assert (mm.DownlinkSE("mf", perfect_csi=True)(CELLS, P, TAU, TAU) > mm.DownlinkSE("mf")(CELLS, P, TAU, TAU)).all()


class Tilted(torch.nn.Module):
    """A precoder, powers and a receiver, each with a number that starts far from its best."""

    def __init__(self, job):
        super().__init__()
        self.job, self.x = job, torch.nn.Parameter(torch.tensor(-4.0, dtype=torch.float64))

    def forward(self, first, second=None, third=None):
        if self.job == "precoder":
            return mm.MultiCellMMSE()(first, second * self.x.exp())
        if self.job == "powers":
            return self.x.exp() * torch.ones_like(first.serving_gains)
        return first / second, third / second.abs().square() * self.x.exp()


@pytest.mark.slow
@pytest.mark.parametrize("part", ["precoder", "powers", "receiver"])
def test_link_training_learns_each_part_within_the_budget(part):
    module, budget = Tilted(part), mm.Budget(peak_watts=5.0, station_watts=4.0)
    link = mm.DownlinkSimulator(**({} if part == "powers" else {part: module}), bits_per_symbol=2)
    job = LinkTraining(
        link, CELLS, budget=budget, powers=module if part == "powers" else 0.0, num_steps=25, learning_rate=0.5
    )
    before = link(CELLS, *job(CELLS), 200, seed=1).loss()
    trainer(max_epochs=-1).fit(job)
    assert link(CELLS, *job(CELLS), 200, seed=1).loss() < 0.98 * before and job(CELLS)[2].sum(-1).max() <= 4 + 1e-9
    with pytest.raises(ValueError, match="Give a budget"):
        LinkTraining(link, CELLS, powers=Tilted("powers"))(CELLS)


@pytest.mark.parametrize(("combiner", "lsfd"), [("lp-mmse", None), ("mf", "optimal"), ("l-mmse", "partial")])
def test_the_uplinks_symbols_have_the_sinr_of_its_decoding_weights(combiner, lsfd):
    net = mm.cell_free_network(16, 6, 4, 3, side=300.0, coherence_symbols=13)
    link, outputs = mm.LinkSimulator(combiner, 2, lsfd=lsfd, statistics_blocks=1000), []

    def before_the_division(_, arguments, keywords):
        y, estimate, tau = arguments
        g = link.receiver.combiner(estimate, tau) * keywords["weights"].unsqueeze(-2)
        outputs.append((g.mH @ y).sum(-3, keepdim=True))

    link.receiver.register_forward_pre_hook(before_the_division, with_kwargs=True)
    errors, sent, told = equalised(link, net, 0.1, 0.1, 1500, seed=0)
    gain = (outputs[0] * sent.conj()).mean((0, -1), keepdim=True)
    sinr = gain.abs().square().flatten() / (outputs[0] - gain * sent).abs().square().mean((0, -1))
    close(net.prelog * torch.log2(1 + sinr), mm.EmpiricalSE(combiner, lsfd=lsfd, num_blocks=1500)(net, 0.1, 0.1), 0.04)
    close((errors.abs().square().mean(-1) / told).mean(), 1.0, 0.03)
    equal = mm.LinkSimulator(combiner, 2, lsfd="none")
    assert link.evaluate(net, 0.1, 0.1, 100).rate.mean > equal.evaluate(net, 0.1, 0.1, 100).rate.mean


def test_decoding_weights_go_with_hardware_samples_and_doppler_and_refuse_the_rest():
    still = mm.cell_free_network(9, 4, 2, 2, side=300.0, coherence_symbols=20)
    cases = [{"front_end": mm.Quantizer(3)}, {"channel": mm.RayleighChannel()(still, 230, seed=0)}]
    for net, options in [*((still, options) for options in cases), (still.replace(doppler=2e-3), {})]:
        rates = [
            mm.LinkSimulator("lp-mmse", 2, lsfd=lsfd, **options, **more).evaluate(net, 0.1, 0.1, 30).rate.mean
            for lsfd, more in (("optimal", {"statistics_blocks": 200}), ("none", {}))
        ]
        assert rates[0] > 1.02 * rates[1]
    with pytest.raises(ValueError, match="in cells there is one"):
        mm.LinkSimulator("mf", lsfd="optimal")(CELLS, P, TAU, seed=0)
    with pytest.raises(ValueError, match="is for distributed combiners"):
        mm.LinkSimulator("m-mmse", lsfd="optimal")


@pytest.mark.parametrize("doppler", [None, 1e-3])
def test_the_data_aided_receiver_beats_centralised_m_mmse_on_shared_pilots(doppler):
    net = mm.cell_free_network(9, 8, 2, 2, num_drops=4, side=300.0, coherence_symbols=100).replace(doppler=doppler)
    aided, linear = (
        mm.LinkSimulator(one, 2).evaluate(net, 0.1, 0.1, 2).samples["ber"]
        for one in (mm.DataAidedReceiver(2, 6), "m-mmse")
    )
    assert (aided <= linear).all() and aided.mean() < 0.75 * linear.mean()


def test_a_simulator_that_the_release_pickled_opens():
    stored = pickle.dumps(mm.LinkSimulator(), 0).replace(b"simulation.uplink", b"link.simulator")
    close(pickle.loads(stored)(CELLS, P, TAU, seed=0).llr, mm.LinkSimulator()(CELLS, P, TAU, seed=0).llr)
