import math

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.training import LinkTraining
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.helpers import SIGMAS, close, mean_is, small


def gaussian(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(("bits", "error"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (4, 0.01154)])
def test_the_errors_of_max(bits, error):
    signal, quantizer = 1e-6 * gaussian(1000, 1000), mm.Quantizer(bits)
    output = quantizer(signal)
    close((output - signal).abs().square().mean() / signal.abs().square().mean(), error, 0.01)
    close(quantizer.error, error, 0.001)
    assert len(output.real.unique()) == 2**bits


def test_the_gradient_of_a_quantizer_is_that_of_its_mean():
    """Finite differences over a step that is wide against the gaps between 10⁶ samples."""
    symbols, noise = gaussian(1000, 1000), gaussian(1000, 1000, seed=1)

    def gain(amplitude):
        return (mm.Quantizer(2)(amplitude * symbols + noise) * symbols.conj()).real.mean()

    gain(amplitude := torch.tensor(0.7, dtype=torch.float64, requires_grad=True)).backward()
    close(amplitude.grad, (gain(0.8) - gain(0.6)) / 0.2, 0.01)


def test_distortion_follows_each_users_power():
    sent = gaussian(2, 20_000) * torch.tensor([[1.0], [30.0]])
    error = (mm.Distortion(0.1)(sent) - sent).abs().square() / sent.abs().square().mean(-1, keepdim=True)
    mean_is(error.T, 0.01)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("parts", [{"front_end": mm.Quantizer(12)}, {"transmitter": mm.Distortion(0.0)}])
def test_fine_hardware_is_ideal(parts, correlated):
    net, p, tau = small(correlated=correlated)
    ours, ideal = (mm.EmpiricalSE(["m-mmse", "mf"], num_blocks=2000, **x).estimate(net, p, tau) for x in (parts, {}))
    assert ((ours.se - ideal.se).abs() < SIGMAS * ours.standard_error.hypot(ideal.standard_error)).all()


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.slow
def test_the_se_against_a_literal_simulation_of_symbols(bits):
    """Least squares and MF need no model of the hardware. The SINR is |E z·x*|² / (E|z|² − |E z·x*|²)."""
    (net, p, tau), blocks, evm, quantizer = small(2), 20_000, 0.2, mm.Quantizer(bits)
    h = gaussian(blocks, 3, 3, 2, 6) * net.gains.sqrt().unsqueeze(-1)

    def heard(symbols, power, seed):
        sent = (symbols + evm * gaussian(blocks, 3, 2, symbols.shape[-1], seed=seed)) * power.sqrt().unsqueeze(-1)
        signal = torch.einsum("njlkm,nlkt->njmt", h, sent)
        return quantizer(signal + math.sqrt(net.noise_power) * gaussian(*signal.shape, seed=seed + 1))

    sequences, x = (
        torch.exp(-2j * math.pi * net.pilots.unsqueeze(-1) * torch.arange(4) / 4).cdouble(),
        gaussian(blocks, 3, 2, 16, seed=9),
    )
    g = torch.einsum("njmb,jkb->njmk", heard(sequences, p, 1), sequences.conj())
    z = (g.mH @ heard(x, tau, 3)).unflatten(0, (40, -1))
    useful = (z * x.unflatten(0, (40, -1)).conj()).mean((1, -1)).abs().square()
    literal = net.prelog * torch.log2(1 + useful / (z.abs().square().mean((1, -1)) - useful))
    parts = {"transmitter": mm.Distortion(evm), "front_end": quantizer}
    ours = mm.EmpiricalSE("mf", estimator=mm.LeastSquaresEstimator(), num_blocks=blocks, **parts).estimate(net, p, tau)
    mean_is(literal, ours.se, ours.standard_error)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_default_parts_allow_for_our_hardware(correlated):
    net, p, tau = small(3, antennas=16, correlated=correlated, symbols=100)
    quantizer, p, tau = mm.Quantizer(1), 10 * p, 10 * tau
    known, hidden = (
        mm.EmpiricalSE(num_blocks=500, front_end=f)(net, p, tau) for f in (quantizer, lambda y: quantizer(y))
    )
    assert known.sum() > 1.01 * hidden.sum()


def test_the_se_has_gradients_through_the_hardware():
    net, p, tau = small(4)
    layer = mm.EmpiricalSE(num_blocks=16, transmitter=mm.Distortion(0.1), front_end=lambda y: y / (1 + y.abs() / 9))
    assert torch.autograd.gradcheck(
        lambda *x: layer(net, *x), (p.requires_grad_(), tau.requires_grad_()), fast_mode=True
    )


def test_what_does_not_apply_is_refused():
    net, p, tau = small()
    with pytest.raises(ValueError, match="front_end must return what it gets"):
        mm.LinkSimulator(front_end=torch.abs)(net, p, tau, seed=0)
    with pytest.raises(ValueError, match="front_end applies to"):
        LinkTraining(mm.MonteCarloSE(), net, front_end=mm.Quantizer(2))
    with pytest.raises(ValueError, match="genie"):
        mm.EmpiricalSE(bound="genie", front_end=mm.Quantizer(2))
    with pytest.raises(ValueError, match="bits"):
        mm.Quantizer(0)


@pytest.mark.slow
def test_the_commands(tmp_path, capsys):
    assert (
        mmimo(
            "evaluate",
            *SMALL,
            "--num_drops",
            2,
            "--adc_bits",
            1,
            4,
            "--evm",
            0.1,
            "--combiner",
            "mf",
            "--out",
            tmp_path / "a",
        )
        == 0
    )
    coarse, fine = results(tmp_path / "a")["points"]
    assert coarse["adc_bits"] == 1 and coarse["sum_se_per_cell"] < 0.9 * fine["sum_se_per_cell"]
    assert mmimo("power-opt", *SMALL, "--num_drops", 1, "--adc_bits", 1, "--out", tmp_path / "b") == 0
    assert "downlink" in refusal(
        capsys, "power-opt", *SMALL, "--adc_bits", 1, "--direction", "downlink", "--out", tmp_path / "c"
    )
