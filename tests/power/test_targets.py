import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mmimo_torch as mm
from mmimo_torch.training import PowerOptimization
from tests.helpers import close, small

pytestmark = pytest.mark.filterwarnings("error")


def slsqp(net, targets, budget):
    def split(x):
        return torch.as_tensor(x).exp().reshape(2, *targets.shape)

    def energy(x):
        return 4 * split(x)[0] + 16 * split(x)[1]

    def slack(x):
        return torch.cat([mm.ExactSE()(net, *split(x)) / targets - 1, 1 - energy(x) / budget]).flatten()

    def slope(function):
        return lambda x: torch.autograd.functional.jacobian(function, torch.tensor(x)).numpy()

    limits = {"type": "ineq", "fun": lambda x: slack(x).numpy(), "jac": slope(slack)}
    start = np.tile((budget / 40).log().flatten().numpy(), 2)
    found = minimize(
        lambda x: energy(x).mean().item(),
        start,
        jac=slope(lambda x: energy(x).mean()),
        constraints=limits,
        method="SLSQP",
    )
    assert found.success
    return found.fun


@pytest.mark.parametrize(("seed", "share"), [(0, 0.5), (1, 0.9), (2, 0.97)])
@pytest.mark.slow
def test_min_energy_matches_slsqp(seed, share):
    net = small(seed)[0]
    targets = share * mm.optimize_power(net).se
    result = mm.optimize_power(net, "min-energy", target_se=targets)
    assert (mm.ExactSE()(net, result.pilot_power, result.payload_power) >= targets).all() and result.target_share == 1
    close(result.objective, slsqp(net, targets, 20 * mm.channel_inversion(net)), rtol=0.01)


@pytest.mark.parametrize("options", [{"combiner": "s-mmse"}, {"control": "equal"}, {"pilot_allocation": "optimize"}])
@pytest.mark.slow
def test_targets_hold_on_the_separate_evaluation(options):
    net = small(drops=(2,))[0]
    result = mm.optimize_power(net, "min-energy", target_se=0.3, **options)
    assert (result.se >= 0.3).all() and (result.se < 0.36).all() and not result.unmet.any()


@pytest.mark.slow
def test_targets_that_cannot_be_met_are_named_with_the_largest_share():
    net = small()[0]
    with pytest.warns(RuntimeWarning, match=r"cannot be met.*reaches \d\d\.\d%.*user \d of cell \d"):
        result = mm.optimize_power(net, "min-energy", target_se=3.0)
    close(3 * result.target_share, mm.optimize_power(net, "max-min").objective, rtol=2e-3)
    assert result.unmet.any()


@pytest.mark.slow
def test_an_objective_sees_the_powers_and_limits_differ_by_user():
    net, peak = small(drops=(3,))[0], torch.linspace(0.05, 2, 18).reshape(3, 3, 2).double()

    def efficiency(se, active, p, tau):
        return se.sum((1, 2)) / (1 + (0.2 * p + 0.8 * tau).sum((1, 2)))

    plain, thrifty = (
        mm.optimize_power(net, objective, budget=mm.Budget(peak_watts=peak), chunk_size=2)
        for objective in (lambda se, active, power=1: se.sum((1, 2)) ** power, efficiency)
    )
    close(plain.baselines["full power"].payload_power, peak)
    assert (torch.maximum(thrifty.pilot_power, thrifty.payload_power) <= peak).all()
    assert (thrifty.objective > efficiency(plain.se, None, plain.pilot_power, plain.payload_power)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "min-energy"}, "needs target_se"),
        ({"target_se": 1}, "target_se applies only"),
        ({"pilot_lengths": [2, 3]}, "pilot_lengths has no effect"),
        ({"budget": mm.Budget(energy=[1.0, 2.0])}, r"energy must be one number or have shape \[3, 2\]"),
        ({"pilot_allocation": "greedy", "policy": mm.PowerPolicy()}, "pilot_allocation does not apply to a policy"),
    ],
)
def test_what_cannot_be_served_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PowerOptimization(small()[0], **options)
