import pytest
import torch

import mmimo_torch as mm
from tests import literal
from tests.helpers import LAYERS, block_se, close, mean_is, observed, reference, small


@pytest.mark.parametrize("file", ["reuse1", "reuse2", "correlated"])
def test_textbook_blocks(file):
    data = reference(f"textbook_blocks_{file}")
    keys = ("gains", "pilots", "num_pilots", "num_antennas", "coherence_symbols", "noise_power")
    net = mm.Network(*(data[key] for key in keys), correlation=data.get("correlation"))
    estimate = mm.MMSEEstimator()(data["pilot_signal"], net, data["power"])
    tolerance = 1e-8 if file == "correlated" else 1e-9
    close(estimate.channels, data["estimates"], rtol=tolerance)
    for name in ("m-mmse", "s-mmse", "mf", "zf", "rzf"):
        close(block_se(name, estimate, data["power"]).mean(0), data[f"se_{name.replace('-', '_')}"], 0, tolerance)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("antennas", [7, 3], ids=["M>B", "M<B"])
@pytest.mark.parametrize("pilots", [[[0, 0], [1, 2], [0, 4]], [[0, 1], [1, 2], [3, 0]]], ids=["shared", "distinct"])
def test_layers_equal_the_literal_equations(correlated, antennas, pilots):
    net, p, tau = small(1, pilots=5, antennas=antennas, correlated=correlated)
    net = net.replace(pilots=torch.tensor(pilots))
    _, signal, estimate = observed(net, p)
    h, errors, despread = literal.estimates(net, p.numpy(), signal.numpy())
    close(estimate.channels, h)
    close(estimate.error_covariance, errors, atol=1e-13)
    close(estimate.error_variance, errors.diagonal(0, -2, -1).real.mean(-1))
    singular = {"m-zf"} if antennas < 5 else set()
    singular |= {"zf"} if pilots[0] == [0, 0] else set()
    for name in LAYERS.keys() - singular:
        expected = literal.combiner(name, net, tau.numpy(), h, errors, despread)
        vectors = LAYERS[name]()(estimate, tau)
        close(vectors, expected, atol=1e-11)
        close(mm.sinr(vectors, estimate, tau), literal.sinr(net, tau.numpy(), expected, h, errors))
    any_vectors = torch.randn(3, antennas, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    close(mm.sinr(any_vectors, estimate, tau), literal.sinr(net, tau.numpy(), any_vectors.numpy(), h, errors))


def test_single_cell_mmse_can_ignore_interference():
    net, p, tau = small()
    estimate = observed(net, p)[2]
    h = estimate.served_channels
    expected = torch.linalg.solve(h * tau.unsqueeze(-2) @ h.mH + net.noise_power * torch.eye(6, dtype=h.dtype), h)
    close(mm.SingleCellMMSE("zero")(estimate, tau), expected)


def test_identity_correlation_equals_the_iid_path():
    net, p, tau = small(2)
    _, signal, plain = observed(net, p, 3)
    estimate = mm.MMSEEstimator()(signal, net.replace(correlation=torch.eye(6, dtype=torch.complex128)), p)
    close(estimate.channels, plain.channels)
    for name in LAYERS:
        close(block_se(name, estimate, tau), block_se(name, plain, tau))


@pytest.mark.parametrize("correlated", [False, True])
def test_channel_and_error_have_their_covariances(correlated):
    net, p, _ = small(3, cells=2, antennas=3, correlated=correlated)
    channel, _, estimate = observed(net, p, 20_000)
    error = channel - estimate.channels
    expected = [
        torch.as_tensor(literal.covariances(net)) + 0j,
        estimate.error_covariance,
        0 * estimate.error_covariance,
    ]
    for (a, b), covariance in zip(
        [(channel, channel), (error, error), (error, estimate.channels)], expected, strict=True
    ):
        mean_is(
            torch.view_as_real(a.unsqueeze(-1) * b.conj().unsqueeze(-2)), torch.view_as_real(covariance.resolve_conj())
        )


def test_pilot_books_give_the_same_statistics():
    net, p, tau = small(4)
    unitary = torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))).Q
    exact = mm.ExactSE()(net, p, tau)
    for book in ("dft", "identity", 2 * unitary):
        mean_is(block_se("m-mmse", observed(net, p, 5000, book=book)[2], tau), exact)
    with pytest.raises(ValueError, match="squared norm B"):
        mm.MMSEEstimator(unitary)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_reported_noise_is_the_measured_error(name, correlated):
    net, p, tau = small(5, correlated=correlated)
    channel, _, estimate = observed(net, p, 4000)
    sent = mm.Mapper(4)(torch.randint(2, (4000, 3, 2, 16), generator=torch.Generator().manual_seed(1)).double())
    symbols, noise = mm.Equalizer(LAYERS[name]())(mm.PayloadSignal()(channel, sent, net, tau, seed=0), estimate, tau)
    close(noise, 1 / mm.sinr(LAYERS[name]()(estimate, tau), estimate, tau))
    error = (symbols - sent) / noise.sqrt().unsqueeze(-1)
    mean_is(error.abs().square().mean(-1), 1.0)
    mean_is((error * sent.conj()).real.mean(-1), 0.0)


@pytest.mark.parametrize("correlated", [False, True])
def test_one_station_gets_its_own_part(correlated):
    net, p, tau = small(6, correlated=correlated)
    _, signal, everyone = observed(net, p, 2)
    some = mm.MMSEEstimator()(signal[:, [2, 0]], net, p, stations=[2, 0])
    assert some.channels.shape == (2, 2, 3, 2, 6)
    for name in LAYERS:
        close(block_se(name, some, tau), block_se(name, everyone, tau)[:, [2, 0]])


@pytest.mark.parametrize(("antennas", "correlated"), [(4, False), (2, False), (4, True)])
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.one_in(5)
def test_gradcheck_from_channel_to_symbols(name, antennas, correlated):
    net, p, tau = small(7, cells=2, pilots=3, antennas=antennas, correlated=correlated)
    net = net.replace(pilots=torch.tensor([[0, 1], [2, 0]]))
    sent = torch.ones(2, 2, 1, dtype=torch.complex128)

    def link(gains, p, tau):
        varied = net.replace(gains=gains)
        channel, _, estimate = observed(varied, p)
        received = mm.PayloadSignal()(channel, sent, varied, tau, seed=0)
        return (
            *mm.Equalizer(LAYERS[name]())(received, estimate, tau),
            LAYERS[name]()(estimate, tau),
            estimate.error_variance,
        )

    inputs = [tensor.clone().requires_grad_() for tensor in (net.gains, p, tau)]
    if name == "m-zf" and antennas < 3:
        with pytest.raises(ValueError, match="more antennas than pilots, got 2 antennas and 3 pilots"):
            link(*inputs)
    else:
        assert torch.autograd.gradcheck(link, inputs, fast_mode=True)


def test_gradcheck_in_the_samples_and_the_correlation():
    net, p, tau = small(8, cells=2, antennas=5)
    signal = observed(net, p)[1].requires_grad_()
    angles = torch.linspace(-1, 1, 8, dtype=torch.float64).reshape(2, 2, 2).requires_grad_()

    def rates(signal, angles):
        nets = (net, net.replace(correlation=mm.local_scattering(angles, 5, 20.0)))
        return [
            block_se(name, mm.MMSEEstimator()(signal, one, p), tau) for one in nets for name in ("m-mmse", "s-mmse")
        ]

    assert torch.autograd.gradcheck(lambda *inputs: torch.stack(rates(*inputs)), (signal, angles), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nearly_parallel_users_at_high_snr(dtype):
    net = mm.Network(torch.ones(1, 1, 2, dtype=dtype), [[0, 1]], 2, 8)
    channel = mm.RayleighChannel()(net, 4, seed=0)
    channel[..., 1, :] = channel[..., 0, :] + 1e-4 * channel[..., 1, :]
    estimate = mm.ChannelEstimate.perfect(channel, net)
    a, b = channel.to(torch.complex128)[:, 0, 0].unbind(-2)
    power = 1e9
    inner, norms = torch.linalg.vecdot(a, b).abs().square(), [h.abs().square().sum(-1) for h in (a, b)]
    expected = power * (norms[0] - power * inner / (1 + power * norms[1]))
    close(mm.sinr(mm.MultiCellMMSE()(estimate, power), estimate, power)[:, 0, 0], expected, rtol=1e-2)
