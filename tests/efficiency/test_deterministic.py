import numpy as np
import pytest
import torch

import mmimo_torch as mm
from tests import literal
from tests.helpers import DATA, EXACT, LAYERS, close, reference, small


def roots(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("reuse", [1, 4])
def test_theorem3_reference(reuse):
    net = mm.load_network(DATA / f"hex_reuse{reuse}.npz")
    p = mm.channel_inversion(net)
    close(mm.DeterministicSE()(net, p, p), reference(f"hex_reuse{reuse}_expected")["se_theorem3"], 0, 1e-8)


@pytest.mark.parametrize("antennas", [7, 3])
def test_theorem3_equals_its_matrix_form(antennas):
    net, p, tau = small(1, pilots=5, antennas=antennas)
    net = net.replace(pilots=torch.tensor([[0, 0], [1, 2], [0, 4]]))
    close(mm.DeterministicSE()(net, p, tau), net.prelog * np.log2(1 + literal.theorem3(net, p.numpy(), tau.numpy())))


@pytest.mark.parametrize("name", LAYERS)
def test_each_equivalent_approaches_the_true_se(name):
    errors = []
    for users in (2, 16):
        net = mm.hex_network(users, 3, 8 * users, num_cells=7, shadowing_db=0)
        p = mm.channel_inversion(net)
        truth = mm.ExactSE(name) if name in EXACT else mm.MonteCarloSE(name, 2000)
        errors.append((mm.DeterministicSE(name)(net, p, p) / truth(net, p, p) - 1).abs().mean())
    assert errors[1] < min(0.01, errors[0])


def test_theorems_1_and_2_equal_the_plain_iteration():
    factors, theta = roots(2, 5, 4, 2), roots(4, 4, seed=1)
    covariances, theta, rho = factors @ factors.mH, theta @ theta.mH, torch.tensor([0.3, 0.05], dtype=torch.float64)
    first, second = mm.ResolventEquivalent()(covariances, rho), mm.SquaredResolventEquivalent()(covariances, rho, theta)
    for n in range(2):
        resolvent, delta = literal.theorem1(covariances[n].numpy(), rho[n].item())
        expected = (resolvent, delta, *literal.theorem2(covariances[n].numpy(), resolvent, delta, theta.numpy()))
        for ours, theirs in zip((*first, *second), expected, strict=True):
            close(ours[n], theirs, atol=1e-12)
    single = mm.ResolventEquivalent()(covariances.to(torch.complex64), 0.3)[1]
    assert single.dtype == torch.float32
    close(single[0], first[1][0], rtol=1e-5)


@pytest.mark.slow
def test_implicit_gradients_of_the_theorems():
    def theorems(factors, rho, theta):
        covariances = factors @ factors.mH
        return *mm.ResolventEquivalent()(covariances, rho), *mm.SquaredResolventEquivalent()(
            covariances, rho, theta @ theta.mH
        )

    inputs = [x.requires_grad_() for x in (roots(3, 2, 2), torch.tensor(0.4, dtype=torch.float64), roots(2, 2, seed=1))]
    assert torch.autograd.gradcheck(theorems, inputs)
    assert torch.autograd.gradgradcheck(theorems, inputs, fast_mode=True)


def test_a_fixed_point_that_does_not_converge_raises():
    net, p, tau = small(antennas=4)
    factors = roots(4, 3, 3)
    with pytest.raises(mm.ConvergenceError, match="max_iterations"):
        mm.DeterministicSE(max_iterations=1)(net, p, tau)
    with pytest.raises(mm.ConvergenceError, match="max_iterations"):
        mm.ResolventEquivalent(max_iterations=1)(factors @ factors.mH, 0.01)
