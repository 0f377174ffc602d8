import numpy as np
import pytest
import torch

import mmimo_torch as mm
from tests.helpers import close, observed, small

NET, P, TAU = small()


def changed(tensor, value):
    copy = tensor.clone()
    copy.view(-1)[1] = value
    return copy


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gains": changed(NET.gains, -1)}, r"gains must be finite and not negative, got -1 at index \[0, 0, 1\]"),
        ({"gains": changed(NET.gains, float("nan"))}, "got NaN"),
        ({"gains": NET.gains[:2]}, r"shape \[..., L, L, K\]"),
        ({"gains": NET.gains.half()}, "float32 or float64"),
        ({"pilots": changed(NET.pilots, 4)}, "pilots must be from 0 to"),
        ({"pilots": changed(NET.pilots, -1)}, "pilots must be from 0 to"),
        ({"pilots": NET.pilots.double()}, "pilots must be integers"),
        ({"pilots": NET.pilots.T}, "pilots must have shape"),
        ({"num_pilots": 20}, "below coherence_symbols"),
        ({"num_antennas": 0}, "num_antennas must be from 1"),
        ({"num_antennas": 10**9}, "num_antennas must be from 1"),
        ({"noise_power": 0.0}, "noise_power must be positive"),
        ({"correlation": 2 * torch.eye(6, dtype=torch.complex128)}, "trace M"),
        ({"correlation": torch.eye(5, dtype=torch.complex128)}, "correlation must have shape"),
        ({"correlation": torch.ones(6, 6, dtype=torch.complex128).triu()}, "Hermitian"),
        ({"correlation": 2 * torch.eye(6, dtype=torch.complex128) - 1}, "semidefinite"),
    ],
)
def test_a_bad_network_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        NET.replace(**changes)


@pytest.mark.parametrize(
    ("power", "message"),
    [
        (changed(TAU, -1), "payload_power must be finite and not negative"),
        (changed(TAU, float("nan")), "payload_power must be finite and not negative"),
        (TAU.float(), "payload_power has dtype torch.float32"),
        (TAU.T, "payload_power must have shape"),
        (TAU.numpy(), "payload_power must be a torch.Tensor"),
        (TAU * 1e40, "SNR above 200 dB"),
    ],
)
def test_a_bad_power_is_named_by_every_layer(power, message):
    estimate = observed(NET, P)[2]
    calls = [
        lambda layer=layer: layer(NET, P, power) for layer in (mm.ExactSE(), mm.DeterministicSE(), mm.MonteCarloSE())
    ]
    calls += [lambda: mm.MultiCellMMSE()(estimate, power), lambda: mm.LinkSimulator()(NET, P, power, seed=0)]
    for call in calls:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_bad_samples_are_named():
    signal = observed(NET, P)[1]
    for bad, message in [
        (signal.mT, "shape"),
        (signal.to(torch.complex64), "dtype"),
        (changed(signal, torch.nan), "NaN"),
    ]:
        with pytest.raises((ValueError, TypeError), match=f"pilot_signal .*{message}"):
            mm.MMSEEstimator()(bad, NET, P)


def test_channel_inversion_equalises_the_snr():
    close(
        mm.channel_inversion(NET, 3.0) * NET.gains.diagonal().T / 0.7, torch.full((3, 2), 10**0.3, dtype=torch.float64)
    )


@pytest.mark.parametrize(("cells", "reuse"), [(19, 1), (21, 3), (21, 7), (28, 4), (28, 7), (81, 9)])
def test_hex_layout_wraps_and_keeps_the_reuse_distance(cells, reuse):
    net = mm.hex_network(3, reuse, num_drops=4, num_cells=cells, shadowing_db=0, coherence_symbols=100)
    distance = net.gains ** (-1 / 3.7)
    own = distance.diagonal(dim1=1, dim2=2).mT
    close(distance.amin(1), own)
    close((net.user_positions - net.station_positions[:, None]).norm(dim=-1), own)
    assert own.min() >= 70 and own.max() <= 500 and distance.max() <= 500 * cells**0.5
    colour = net.pilots[:, 0]
    assert len(colour.unique()) == reuse
    sharing = (colour[:, None] == colour) & ~torch.eye(cells, dtype=torch.bool)
    assert distance[:, sharing].min() >= 500 * ((3 * reuse) ** 0.5 - 1)


def test_hex_drops_are_uniform_shadowed_and_stable():
    plain, shadowed = (mm.hex_network(num_drops=40, shadowing_db=level) for level in (0, 5**0.5))
    shadowing = 10 * (shadowed.gains / plain.gains).log10()
    assert abs(shadowing.var() - 5) < 4.5 * 5 * (2 / shadowing.numel()) ** 0.5
    inside = (plain.serving_gains ** (-1 / 3.7) < 300).double()
    share = (0.6**2 - 0.14**2) / (1.5 * 3**0.5 / np.pi - 0.14**2)
    assert abs(inside.mean() - share) < 4.5 * inside.std() / inside.numel() ** 0.5
    assert torch.equal(mm.hex_network(num_drops=2).gains, shadowed.gains[:2])
    with pytest.raises(ValueError, match="pilot_reuse"):
        mm.hex_network(pilot_reuse=5)
    with pytest.raises(ValueError, match="over the limit"):
        mm.hex_network(num_drops=10**6)


def test_square_layout_is_the_textbook_example():
    net = mm.square_network(num_antennas=4)
    assert (net.num_pilots, net.coherence_symbols, net.correlation.shape) == (40, 200, (16, 16, 10, 4, 4))
    assert torch.equal(net.gains.amax(0), net.serving_gains)
    plain = mm.square_network(shadowing_db=0, spread_deg=None)
    distance = (plain.user_positions - plain.station_positions[:, None]).norm(dim=-1)
    close(10 * plain.serving_gains.log10(), -35.3 - 37.6 * distance.log10())
    assert distance.min() >= 35 and plain.gains.min() >= 10**-3.53 * 708**-3.76


@pytest.mark.parametrize("spread_deg", [1.0, 10.0, 60.0])
def test_local_scattering_is_its_integral(spread_deg):
    offsets = np.linspace(-10, 10, 200_001)
    phases = np.pi * np.arange(24)[:, None] * np.sin(0.7 + np.radians(spread_deg) * offsets)
    first_row = np.trapezoid(np.exp(1j * phases - offsets**2 / 2), offsets) / (2 * np.pi) ** 0.5
    matrix = mm.local_scattering(torch.tensor(0.7, dtype=torch.float64), 24, spread_deg)
    close(matrix[0], first_row, atol=1e-10)
    close(matrix[5:, 5], first_row[:19].conj(), atol=1e-10)


def test_exponential_correlation():
    matrix = mm.exponential_correlation(torch.tensor(np.pi / 6, dtype=torch.float64), 3, 0.5)
    close(matrix, [[1, 0.5j, -0.25], [-0.5j, 1, 0.5j], [-0.25, -0.5j, 1]], atol=1e-12)


def test_a_network_keeps_its_own_copy_and_shared_matrices_stay_small():
    gains, matrix = NET.gains.clone(), torch.eye(6, dtype=torch.complex128)
    net = mm.Network(gains.expand(5, -1, -1, -1), NET.pilots, 4, 6, correlation=matrix)
    gains.neg_(), matrix.neg_()
    assert (net.gains > 0).all() and net.correlation.real.min() == 0
    for other in (net.to(torch.float32), net[[0, 2]].to(torch.float32), net.replace(correlation=net.correlation)):
        assert other.correlation.untyped_storage().nbytes() <= 6 * 6 * 16


def test_gains_that_are_trained_are_followed_and_checked_again():
    gains = NET.gains.clone().requires_grad_()
    net = NET.replace(gains=gains)
    with torch.no_grad():
        gains.mul_(2)
        close(mm.ExactSE()(net, P, TAU), mm.ExactSE()(NET, 2 * P, 2 * TAU))
        gains[0, 1, 0] = -1
    with pytest.raises(ValueError, match="not negative"):
        mm.ExactSE()(net, P, TAU)


@pytest.mark.parametrize(
    ("call", "doubt"),
    [
        (
            lambda net: mm.optimize_power(net, budget=mm.Budget(peak_dbm=23)),
            "full power the median user has an SNR of -",
        ),
        (lambda net: mm.ExactSE()(net, 0.2, 0.2), "power of 0.2 the median user has an SNR of -"),
        (lambda net: mm.local_scattering(torch.tensor([30.0, -45.0]), 4), "like degrees"),
        (lambda net: mm.Network(net.gains.permute(2, 1, 0), net.pilots, 7, 8), "order of the axes"),
        (lambda net: mm.Network(1 / net.gains, net.pilots, 7, 8), "not path losses"),
        (lambda net: mm.Network(-10 * net.gains.log10(), net.pilots, 7, 8), "path losses in dB"),
    ],
)
def test_python_has_the_doubts_of_the_commands(call, doubt):
    with pytest.warns(UserWarning, match=doubt) as caught:
        call(mm.hex_network(7, 1, 8, num_cells=7))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("approximate", [False, True])
@pytest.mark.slow
def test_local_scattering_takes_a_spread_for_each_link_and_has_its_gradient(approximate):
    angles, spreads = torch.tensor([0.3, -1.0, 2.0]).double(), torch.tensor([[0.0], [2.0], [40.0]]).double()
    each = torch.stack([mm.local_scattering(angles, 6, float(spread), approximate) for spread in spreads])
    close(mm.local_scattering(angles, 6, spreads, approximate), each, 1e-9, 1e-12)
    assert torch.autograd.gradcheck(
        lambda x: mm.local_scattering(angles, 3, x, approximate), (spreads + 1).requires_grad_()
    )
    with pytest.raises(ValueError, match="from 0 to 360"):
        mm.local_scattering(angles, 6, -spreads)
