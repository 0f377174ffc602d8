"""`Moments`, against the layers that they come from and against the bounds written out."""

import pytest
import torch

import mmimo_torch as mm
from tests.efficiency.test_closed_forms import LAWS, network
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:.*blocks")
VECTORS = [("cells", "m-mmse", False), ("cells", "mf", False), ("cell-free", "p-mmse", False)]
VECTORS += [
    ("cell-free", "mf", False),
    ("cell-free", "mf", True),
    ("cell-free", "lp-mmse", True),
    ("cell-free", "lp-zf", True),
]


@pytest.mark.parametrize(("law", "normalization"), [("i.i.d.", "mean"), ("moving", "block"), (LAWS[-1], "mean")])
@pytest.mark.parametrize(("kind", "name", "by_link"), VECTORS)
def test_they_give_the_downlink_of_their_layer_and_of_its_formula(kind, name, by_link, law, normalization):
    net, p, tau = network(kind, law, drops=(2,))
    layer = mm.DownlinkSE(name, 30, distributed=by_link, normalization=normalization)
    rho, moments = tau.unsqueeze(-3) * net.gains if by_link else 3 * tau, layer.moments(net, p, tau)
    close(moments.downlink_se(rho), layer(net, p, tau, rho))
    close(moments.downlink_se(torch.stack([rho, 2 * rho]))[1], layer(net, p, tau, 2 * rho))

    users, rows = p.shape[-2:].numel(), net.num_stations if by_link else 1
    assert moments.mean.shape == moments.variance.shape == (2, *[3] * ("moving" in law), rows, users, users)
    mean, variance = (x.reshape(2, -1, rows, users, users) for x in (moments.mean, moments.variance))
    rho = rho.reshape(2, rows, users)
    coherent = torch.einsum("dav,dtavu->dtvu", rho.sqrt() + 0j, mean).abs().square()
    signal = coherent.diagonal(0, -2, -1)
    sinr = signal / (coherent.sum(-2) - signal + torch.einsum("dav,dtavu->dtu", rho, variance) + 1)
    se = net.prelog * sum(weight * (1 + sinr[:, n]).log2() for n, (_, weight) in enumerate(moments.instants))
    close(se.reshape(p.shape), moments.downlink_se(rho.unsqueeze(-2) if by_link else rho.reshape(p.shape)))


@pytest.mark.parametrize("law", ["i.i.d.", LAWS[-1]])
@pytest.mark.parametrize(("kind", "name", "by_link"), VECTORS)
def test_they_give_the_uplink_of_their_layer_under_each_decoding(kind, name, by_link, law):
    net, p, tau = network(kind, law, drops=(2,))
    makers = [lambda lsfd: mm.EmpiricalSE(name, lsfd=lsfd, num_blocks=30)]
    for make in makers + [lambda lsfd: mm.ExactSE(name, bound="uatf", lsfd=lsfd)] * (name == "mf"):
        moments = make("none" if by_link else None).moments(net, p, tau)
        close(moments.uplink_se(tau), make("none" if by_link else None)(net, p, tau))
        for lsfd in ("optimal", "partial") * by_link:
            close(moments.uplink_se(tau, lsfd=lsfd), make(lsfd)(net, p, tau))
        if name == "mf":  # Its vectors do not depend on τ.
            close(moments.uplink_se(3 * tau), make("none" if by_link else None)(net, p, 3 * tau))


def test_they_hold_duality_take_a_list_and_have_gradients():
    net, p, tau = network("cells", "correlated")
    layer = mm.DownlinkSE(["m-mmse", "mf"], 30, normalization="mean")
    moments = layer.moments(net, p, tau)
    own_powers = moments.downlink_se(layer.duality_powers(net, p, tau)).diagonal().movedim(-1, 0)
    close(own_powers, moments.uplink_se(tau, lsfd="optimal"))
    inputs = [x.clone().requires_grad_() for x in (p, tau)]
    assert torch.autograd.gradcheck(lambda p, rho: layer.moments(net, p, tau).downlink_se(rho), inputs, fast_mode=True)
    narrow = layer.moments(net.to(torch.float32), p.float(), tau.float())
    assert (narrow.mean.dtype, narrow.downlink_se(1.0).dtype) == (torch.complex64, torch.float32)


def test_what_two_moments_cannot_give_is_refused():
    net, p, tau = network("cell-free", "i.i.d.")
    layers = [mm.EmpiricalSE("mf", bound="genie"), mm.EmpiricalSE("mf", front_end=mm.Quantizer(2)), mm.ExactSE("mf")]
    for layer in (*layers, mm.DownlinkSE("mf", bound="estimation")):
        with pytest.raises(ValueError, match="moments"):
            layer.moments(net, p, tau)
    with pytest.raises(ValueError, match="centralised"):
        mm.DownlinkSE("p-mmse", 4).moments(net, p, tau).uplink_se(tau, lsfd="optimal")
    with pytest.raises(ValueError, match="shape of the gains"):
        mm.DownlinkSE("mf", distributed=True).moments(net, p, tau).downlink_se(tau)
