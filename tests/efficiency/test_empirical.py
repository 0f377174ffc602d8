import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.base import chunks
from mmimo_torch.fast.received import Covariance
from mmimo_torch.link.combiners.combiner import COMBINERS, Combiner
from tests.helpers import LAYERS, SIGMAS, close, mean_is, observed, small, textbook_samples


def test_textbook_samples():
    net, data = textbook_samples()
    signal, power = data["pilot_signal"], data["power"]
    estimate = mm.MMSEEstimator()(signal, net, power)
    book = mm.PilotSignal().pilot_book(net)
    own = torch.einsum("njmt,lkt->njlkm", signal, book.T[net.pilots].conj()) / (net.num_pilots * power.sqrt())
    given = mm.ChannelEstimate.from_channels(own, net, error_variance=0.0)
    close(mm.LeastSquaresEstimator()(signal, net, power).channels, own)
    keys = [key for key in data if key.startswith("uatf_")]
    for key in keys:
        name = key.removeprefix("uatf_").removesuffix("_least_squares").replace("_", "-")
        vectors = LAYERS[name]()(given if "least" in key else estimate, power)
        close(mm.empirical_se(vectors, data["channel"], net, power), data[key], 0, 1e-9)
    assert len(keys) == 3


def test_both_bounds_equal_their_formulas_in_any_chunks(monkeypatch):
    net, p, tau = small(1)
    channel, _, estimate = observed(net, p, 30)
    g = mm.SingleCellMMSE()(estimate, tau)
    response = torch.einsum("njmk,njlim->njkli", g.conj(), channel)
    own, noise = torch.einsum("njkjk->njk", response), net.noise_power * g.abs().square().sum(-2)
    total = (tau * response.abs().square()).sum((-2, -1)) + noise
    useful, known = tau * own.mean(0).abs().square(), tau * own.abs().square()
    expected = {
        "uatf": (1 + useful / (total.mean(0) - useful)).log2(),
        "genie": (total / (total - known)).log2().mean(0),
    }
    for chunk in (2**22, 500):
        monkeypatch.setattr(chunks, "_CACHE", chunk)
        for bound, bits in expected.items():
            close(mm.empirical_se(g, channel, net, tau, bound), net.prelog * bits)
            close(mm.empirical_se(g, channel, net, tau, bound, standard_errors=True).se, net.prelog * bits)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_three_bounds_are_in_order(correlated):
    net, p, tau = small(2, correlated=correlated)
    low, high = (mm.EmpiricalSE(bound=bound, num_blocks=4000)(net, p, tau) for bound in ("uatf", "genie"))
    model = mm.MonteCarloSE(num_blocks=4000)(net, p, tau)
    assert low.sum() < model.sum() < high.sum()


def test_matched_filter_meets_its_closed_form_within_honest_errors():
    net, p, tau = small(3)
    known = net.gains - observed(net, p)[2].error_variance
    sharing = net.pilots[:, :, None, None] == net.pilots
    useful = 6 * tau * known.diagonal().T
    rest = 6 * (sharing * (tau * known)[:, None]).sum((-2, -1)) - useful + (tau * net.gains).sum((1, 2))[:, None] + 0.7
    runs = [mm.EmpiricalSE("mf", num_blocks=2000, seed=seed).estimate(net, p, tau) for seed in range(60)]
    errors = torch.stack([run.se for run in runs]) - net.prelog * torch.log2(1 + useful / rest)
    mean_is(errors, 0.0)
    close(
        (errors / torch.stack([run.standard_error for run in runs])).square().mean(),
        1.0,
        atol=SIGMAS * (2 / 360) ** 0.5,
    )


def one_bit(signal, net, p, *, stations):
    level = signal.abs().square().mean((-2, -1), keepdim=True).sqrt() / 2**0.5
    return mm.MMSEEstimator()(level * torch.complex(signal.real.sign(), signal.imag.sign()), net, p, stations=stations)


@pytest.mark.parametrize("bound", ["uatf", "genie"])
@pytest.mark.parametrize("estimator", [mm.MMSEEstimator("identity"), one_bit], ids=["wrong book", "one bit"])
@pytest.mark.one_in(3)
def test_a_worse_estimator_scores_lower(estimator, bound):
    net = mm.hex_network(4, 1, 32, num_cells=7)
    p = mm.channel_inversion(net)
    matched, worse = (mm.EmpiricalSE(estimator=e, bound=bound).estimate(net, p, p) for e in (None, estimator))
    error = (matched.cell_standard_error.square() + worse.cell_standard_error.square()).sum().sqrt()
    assert worse.se.sum() < matched.se.sum() - SIGMAS * error


@pytest.mark.parametrize("bound", ["uatf", "genie"])
@pytest.mark.one_in(2)
def test_gradients_batches_and_absent_users(bound):
    net, p, tau = small(4, drops=(2,))
    net = net.replace(gains=net.gains * torch.tensor([[1, 1], [1, 0], [1, 1]]))
    layer = mm.EmpiricalSE(bound=bound, num_blocks=5, memory_gb=1e-5)
    se = layer(net, p, tau)
    close(se[1], layer(net[1], p[1], tau[1]))
    assert not se[:, 1, 1].any() and layer(net[:0], p[:0], tau[:0]).shape == (0, 3, 2)
    inputs = (p[0].requires_grad_(), tau[0].requires_grad_())
    assert torch.autograd.gradcheck(lambda p, tau: layer(net[0], p, tau), inputs, fast_mode=True)


def test_the_search_scores_a_layer_on_blocks_that_it_did_not_climb():
    net, seeds = small()[0], {True: set(), False: set()}

    def channel(net, num_blocks, *, seed, stations):
        seeds[torch.is_grad_enabled()].add(seed)
        return mm.RayleighChannel()(net, num_blocks, seed=seed, stations=stations)

    result = mm.optimize_power(net, train_on=mm.EmpiricalSE("mf", channel=channel, num_blocks=300))
    assert len(seeds[True]) == 1 and len(seeds[False] - seeds[True]) == 1
    assert result.objective > 1.01 * max(other.objective for other in result.baselines.values())

    samples = mm.RayleighChannel()(net, 200, seed=0)
    samples[100:] *= 1e-3  # Only the second half may score.
    assert mm.optimize_power(net, train_on=mm.EmpiricalSE("mf", channel=samples)).se.max() < 0.2


def test_a_new_combiner_needs_only_its_formula(monkeypatch):
    monkeypatch.setitem(COMBINERS, "timid", None)

    class Timid(Combiner, name="timid"):
        title = "timid M-MMSE"

        def solve(self, y):
            return Covariance(y.directions, y.loads.weights / 10, y.noise).solve(y.loads.index)

    net, p, tau = small()
    estimate = observed(net, p, 3000)[2]
    sampled = mm.MonteCarloSE("timid", 3000).estimate(net, p, tau)
    rates = net.prelog * torch.log2(1 + mm.sinr(Timid()(estimate, tau), estimate, tau))
    mean_is(rates, sampled.se, sampled.standard_error)
    assert not mm.optimize_power(net, combiner="timid").kept_baseline


def test_the_search_refuses_samples_of_several_drops():
    net = small(drops=(2,))[0]
    with pytest.raises(ValueError, match="one drop at a time"):
        mm.optimize_power(net, score_on=mm.EmpiricalSE(channel=mm.RayleighChannel()(net, 8, seed=0)))
