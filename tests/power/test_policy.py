import pytest
import torch

import mmimo_torch as mm
from tests.helpers import close, small


def scrambled(*arguments, **settings):
    """An untrained policy hardly moves, so give it large random weights."""
    policy, generator = mm.PowerPolicy(*arguments, **settings).double(), torch.Generator().manual_seed(0)
    for weight in policy.parameters():
        torch.nn.init.normal_(weight, std=0.2, generator=generator)
    return policy


@pytest.mark.parametrize(("cells", "users"), [(1, 1), (3, 4), (5, 2)])
def test_equivariant_feasible_and_free_of_units(cells, users):
    net, policy = small(cells=cells, users=users, drops=(2,))[0], scrambled()
    p, tau = policy(net)
    assert (4 * p + 16 * tau <= 20 * mm.channel_inversion(net)).all() and (p != tau).all()
    generator = torch.Generator().manual_seed(1)
    order = torch.randperm(cells, generator=generator)[:, None]
    slots = torch.rand(cells, users, generator=generator).argsort(-1)
    shuffled = net.replace(gains=net.gains[:, order[:, 0]][:, :, order, slots], pilots=3 - net.pilots[:, order, slots])
    close(torch.stack(policy(shuffled)), torch.stack([p, tau])[:, :, order, slots])
    close(policy(net.replace(gains=net.gains * 1e-12, noise_power=0.7e-12))[1], tau)
    close(policy(net[1])[1], tau[1])


def test_absent_users_get_nothing_and_leave_gradients_finite():
    net, policy = small()[0], scrambled("sum", budget=mm.Budget(peak_watts=2))
    net = net.replace(gains=net.gains * torch.tensor([[1, 1], [1, 0], [0, 0]]))
    p, tau = policy(net)
    mm.ExactSE()(net, p, tau).sum().backward()
    assert not (p + tau)[~net.active].any() and max(p.max(), tau.max()) <= 2
    assert all(weight.grad.isfinite().all() for weight in policy.parameters())


def test_a_saved_policy_keeps_its_settings_and_damage_is_named(tmp_path):
    net, path = small()[0], tmp_path / "policy.pt"
    policy = scrambled("sum", budget=mm.Budget(energy=9), control="equal", num_rounds=2, width=5)
    policy.save(path)
    close(torch.stack(mm.PowerPolicy.load(path)(net)), torch.stack(policy(net)), rtol=0)
    with pytest.raises(ValueError, match="holds a power policy"):
        mm.LearnedReceiver.load(path)
    torch.save(torch.load(path, weights_only=True) | {"format_version": 9}, tmp_path / "later.pt")
    with pytest.raises(ValueError, match="format version 9"):
        mm.PowerPolicy.load(tmp_path / "later.pt")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="damaged"):
        mm.PowerPolicy.load(path)


def test_under_correlation_it_reads_beamspace_which_for_white_spectra_is_the_iid_model():
    net, policy = small(drops=(2,))[0], scrambled()
    with torch.inference_mode():
        white = policy(net.replace(correlation=torch.eye(6, dtype=torch.cdouble)))
    close(torch.stack(white), torch.stack(policy(net)), rtol=2e-3)
    correlated = small(correlated=True, drops=(2,))[0]
    assert (policy(correlated)[1] / policy(correlated.replace(correlation=None))[1]).log().abs().max() > 0.05
    with pytest.raises(ValueError, match="optimize_power"):
        mm.PowerPolicy(combiner="s-mmse")(correlated)


def test_under_correlation_it_reads_the_angular_spectra():
    net, policy = mm.square_network(2, 1, 8, 2), scrambled()
    turned = net.replace(correlation=net.correlation.flip(-3))
    p, tau = policy(net)
    assert (2 * p + 198 * tau <= 200 * mm.channel_inversion(net) * (1 + 1e-9)).all()
    assert not torch.allclose(policy(turned)[1], tau, rtol=1e-3)
    close(policy(net[1])[1], tau[1], 1e-3)
