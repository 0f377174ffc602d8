"""A user's own estimate, channel and pilots."""

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from tests import literal
from tests.helpers import LAYERS, block_se, close, mean_is, observed, small


def random_complex(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("correlated", [False, True])
def test_an_estimate_from_its_channels_gives_the_same_combiners(correlated):
    net, p, tau = small(1, correlated=correlated)
    net = net.replace(pilots=torch.tensor([[0, 1], [2, 3], [0, 2]]))
    ours = observed(net, p, 3, stations=[2, 0])[2]
    errors = [{"error_covariance": ours.error_covariance}] + [{"error_variance": ours.error_variance}] * (
        not correlated
    )
    for error in errors:
        given = mm.ChannelEstimate.from_channels(ours.channels, net, **error, stations=[2, 0])
        close(given.channels, ours.channels)
        for name in LAYERS.keys() - ({"m-zf"} if correlated else set()):
            close(LAYERS[name]()(given, tau), LAYERS[name]()(ours, tau), atol=1e-11)
            close(block_se(name, given, tau), block_se(name, ours, tau))


@pytest.mark.parametrize("correlated", [False, True])
def test_any_estimate_follows_the_literal_equations_and_is_differentiable(correlated):
    net, _, tau = small(2, correlated=correlated)
    h, c = random_complex(3, 3, 2, 6), 0.1 + random_complex(3, 3, 2, seed=1).abs()
    estimate, errors = (
        mm.ChannelEstimate.from_channels(h, net, error_variance=c),
        c.numpy()[..., None, None] * np.eye(6),
    )
    for name in LAYERS.keys() - {"m-zf"}:
        expected = literal.combiner(name, net, tau.numpy(), h.numpy(), errors, None)
        close(LAYERS[name]()(estimate, tau), expected, atol=1e-11)

    def symbols(h, c):
        given = mm.ChannelEstimate.from_channels(h, net, error_variance=c)
        return tuple(x for kind in LAYERS.values() for x in mm.Equalizer(kind())(random_complex(3, 6, 2), given, tau))

    assert torch.autograd.gradcheck(symbols, (h.requires_grad_(), c.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        ({}, "error once"),
        ({"error_variance": -1.0}, "not negative"),
        ({"error_variance": torch.ones(5, dtype=torch.float64)}, "do not broadcast"),
        ({"error_covariance": torch.ones(6, 6, dtype=torch.complex128).triu()}, "Hermitian"),
    ],
)
def test_a_bad_error_is_named(error, message):
    with pytest.raises(ValueError, match=message):
        mm.ChannelEstimate.from_channels(random_complex(3, 3, 2, 6), small()[0], **error)


def sequences():
    drawn = random_complex(3, 2, 4)
    return 2 * drawn / drawn.norm(dim=-1, keepdim=True)


def test_any_sequences_give_the_papers_estimate():
    net, p, _ = small(3)
    _, signal, estimate = observed(net, p, book=sequences())
    v, d = sequences().flatten(0, 1).numpy(), net.gains.flatten(1).numpy()
    for j in range(3):
        inverse = np.linalg.inv(v.T * (p.flatten().numpy() * d[j]) @ v.conj() + net.noise_power * np.eye(4))
        for u, power in enumerate(p.flatten().tolist()):
            close(
                estimate.channels[j].flatten(0, 1)[u],
                power**0.5 * d[j, u] * signal[j].numpy() @ (inverse @ v[u]).conj(),
            )
            error = d[j, u] * (1 - power * d[j, u] * (v[u].conj() @ inverse @ v[u]).real)
            close(estimate.error_variance[j].flatten()[u], error)


@pytest.mark.parametrize(("book", "correlated"), [("dft", False), ("dft", True), (sequences(), False)])
def test_least_squares_reports_its_true_error(book, correlated):
    net, p, _ = small(4, antennas=3, correlated=correlated)
    p[0, 0] = 0
    channel, signal, _ = observed(net, p, 10_000, book=book)
    estimate = mm.LeastSquaresEstimator(book)(signal, net, p)
    error = channel - estimate.channels
    outer = error.unsqueeze(-1) * error.conj().unsqueeze(-2)
    mean_is(torch.view_as_real(outer), torch.view_as_real(estimate.error_covariance))


@pytest.mark.parametrize("name", LAYERS)
def test_monte_carlo_on_sequences_agrees_with_the_antennas(name):
    net, p, tau = small(5)
    sampled = mm.MonteCarloSE(name, 3000, pilot_book=sequences()).estimate(net, p, tau)
    mean_is(block_se(name, observed(net, p, 3000, book=sequences())[2], tau), sampled.se, sampled.standard_error)


@pytest.mark.parametrize("start", [sequences(), 2 * torch.eye(4, dtype=torch.complex128)], ids=["sequences", "book"])
def test_a_parameter_is_trained_and_cannot_raise_its_power(start):
    net, p, tau = small()
    link = mm.LinkSimulator(pilot_book=torch.nn.Parameter(start.clone())).to(torch.float64)
    loss = link(net, p, tau, seed=0).loss()
    loss.backward()
    (book,) = link.parameters()
    change, step = random_complex(*start.shape, seed=2), 1e-6
    ends = [
        mm.LinkSimulator(pilot_book=torch.nn.Parameter(3 * (start + sign * step * change)))(net, p, tau, seed=0).loss()
        for sign in (1, -1)
    ]
    close((book.grad.conj() * change).real.sum(), (ends[0] - ends[1]) / (2 * step), rtol=1e-5)
    with pytest.raises(ValueError, match="only for i.i.d. fading"):
        link(small(correlated=True)[0], p, tau, seed=0)


def test_the_link_takes_an_estimator_a_channel_and_samples():
    net, p, tau = small(antennas=16, drops=(2,))

    def faint(net, num_blocks, *, seed, stations):
        return 0.1 * mm.RayleighChannel()(net, num_blocks, seed=seed, stations=stations)

    parts = [{}, {"estimator": mm.MMSEEstimator("identity")}, {"channel": faint}]
    parts.append({"channel": faint(net, 50, seed=0, stations=None)})
    usual, *others = (mm.LinkSimulator(**part).evaluate(net, p, tau, 50).ber.mean for part in parts)
    assert usual + 0.1 < min(others) and abs(others[1] - others[2]) < 0.02
    with pytest.raises(TypeError, match="from_channels"):
        mm.LinkSimulator(estimator=lambda signal, *_, **__: signal)(net, p, tau, seed=0)
