"""Precoders that are sent as they are, the genie's rate, and the WMMSE beamformer."""

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.training import LinkTraining
from tests.helpers import ROOT, close, mean_is, observed, small, small_cell_free

pytestmark = pytest.mark.filterwarnings("ignore:WeightedMMSE has not", "ignore:.*blocks")


class Scaled(mm.Precoder):
    """Its power follows the fading."""

    def __init__(self, size):
        super().__init__()
        self.size = torch.nn.Parameter(torch.tensor(size, dtype=torch.float64))

    def forward(self, estimate, tau):
        assert len(estimate.stations) == estimate.network.num_stations
        return self.size * estimate.served_channels * tau.mean().sqrt() / estimate.network.gains.mean().sqrt()


def responses(w, h, net):
    """h_uᴴw_v/σ [..., u, v]."""
    r = torch.einsum("...jum,...jmk->...ujk", h.flatten(-3, -2).conj(), w) / net.noise_power**0.5
    return r.sum(-2) if net.serving is not None else r.flatten(-2)


def objective(w, estimate, weights=1.0):
    net = estimate.network
    heard = responses(w, estimate.channels, net).abs().square()
    unknown = torch.einsum("...jmk,...jumn,...jnk->...u", w.conj(), estimate.error_covariance.flatten(-4, -3), w).real
    own = heard.diagonal(dim1=-2, dim2=-1)
    return (weights * torch.log2(1 + own / (heard.sum(-1) - own + unknown / net.noise_power + 1))).sum(-1)


def keeps(w, budget):
    powers = w.abs().square().sum(-1)
    limits = ((budget.station_watts, powers.sum(-1)), (budget.antenna_watts, powers))
    return all(limit is None or (spent <= limit * (1 + 1e-6)).all() for limit, spent in limits)


@pytest.mark.parametrize("kind", ["cells", "antennas", "cell_free"])
def test_the_reference_problems(kind):
    with np.load(ROOT / "tests" / "data" / "precoding.npz") as file:
        data = {name.removeprefix(f"{kind}_"): torch.from_numpy(x) for name, x in file.items() if name.startswith(kind)}
    h, errors = data["estimates"], data["error_variance"]
    gains, (cells, users, size) = h.abs().square().mean(-1) + errors, h.shape[1:]
    serving = {"serving": torch.ones(4, 4, dtype=bool)} if kind == "cell_free" else {}
    net = mm.Network(gains, torch.arange(users).expand(cells, -1), users, size, warn=False, **serving)
    budget = mm.Budget(**{name: x for name, x in data.items() if name.endswith("watts")})
    estimate = mm.ChannelEstimate.from_channels(h, net, error_variance=errors)
    w = mm.WeightedMMSE(budget, data["weights"])(estimate, 0.1)
    assert keeps(w, budget) and objective(w, estimate, data["weights"].flatten()) > 0.9999 * data["from_rzf"]


def one_cell(users, antennas, blocks, dtype=torch.float64):
    net = mm.Network(torch.ones(1, 1, users, dtype=dtype), torch.arange(users).unsqueeze(0), users, antennas)
    return mm.ChannelEstimate.perfect(mm.RayleighChannel()(net, blocks, seed=0), net)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("limits", [{"station_watts": 1e3}, {"station_watts": 800.0, "antenna_watts": 250.0}])
def test_the_objective_never_falls_at_30_db(limits, dtype):
    estimate, budget = one_cell(4, 4, 10, dtype), mm.Budget(**limits)
    found = [mm.WeightedMMSE(budget, num_iterations=count)(estimate, 250.0) for count in range(12)]
    values = torch.stack([objective(w.to(torch.complex128), estimate._in_float64()) for w in found])
    assert (
        all(keeps(w, budget) for w in found)
        and (values.diff(dim=0) > -1e-4).all()
        and values[-1].sum() > values[0].sum()
    )


def test_one_user_gets_the_matched_filter_or_equal_gain():
    estimate = one_cell(1, 4, 5)
    h = estimate.served_channels
    close(mm.WeightedMMSE(mm.Budget(station_watts=4.0))(estimate, 1.0), 2 * h / h.norm(dim=-2, keepdim=True), 1e-5)
    close(mm.WeightedMMSE(mm.Budget(antenna_watts=4.0))(estimate, 1.0), 2 * h.sgn(), 1e-3)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("make", [small, small_cell_free])
@pytest.mark.one_in(3)
def test_no_feasible_direction_raises_the_objective(make, correlated):
    net, p, tau = make(correlated=correlated)
    estimate, budget = observed(net, p, 2)[2], mm.Budget(station_watts=float(tau.mean()))
    w = mm.WeightedMMSE(budget, num_iterations=150)(estimate, tau)
    assert keeps(w, budget) and not (w * ~estimate._links.own(estimate._links.serves()).unsqueeze(-2)).any()
    free = (w / budget.station_watts**0.5).requires_grad_()
    search = torch.optim.Adam([free], 1e-3)
    for _ in range(40):
        search.zero_grad()
        value = objective(budget.clip_precoders(net, free * budget.station_watts**0.5), estimate).sum()
        assert value < 1.002 * objective(w, estimate).sum()
        (-value).backward()
        search.step()


@pytest.mark.parametrize("make", [small, small_cell_free])
def test_both_bounds_are_their_literal_formulas(make):
    net, p, tau = make()
    channel, _, estimate = observed(net, p, 30)
    w, rho = Scaled(0.3)(estimate, tau).detach(), torch.linspace(0.5, 2, p.numel(), dtype=p.dtype).reshape(p.shape)
    r = responses(w, channel, net) * rho.flatten().sqrt()
    own, total = r.diagonal(dim1=-2, dim2=-1), r.abs().square().sum(-1) + 1
    genie = (total / (total - own.abs().square())).log2().mean(0)
    close(mm.downlink_se(w, channel, net, rho, "none", bound="genie").flatten(), net.prelog * genie)
    hardening = (total.mean(0) / (total.mean(0) - own.mean(0).abs().square())).log2()
    close(mm.downlink_se(w, channel, net, rho, "none").flatten(), net.prelog * hardening)
    layer = mm.DownlinkSE(Scaled(0.3), 400, bound="genie").estimate(net, p, tau, rho)
    mean_is(
        net.prelog * (total / (total - own.abs().square())).log2(), layer.se.flatten(), layer.standard_error.flatten()
    )


@pytest.mark.parametrize("bound", ["genie", "hardening"])
def test_a_list_mixes_both_kinds_on_the_same_blocks(bound):
    net, p, tau = small()
    both = mm.DownlinkSE([Scaled(0.3), "mf"], 20, bound=bound, normalization="mean")(net, p, tau, tau)
    close(both[0], mm.DownlinkSE(Scaled(0.3), 20, bound=bound)(net, p, tau, tau))
    with mm.no_shortcuts():
        close(both[1], mm.DownlinkSE("mf", 20, bound=bound, normalization="mean")(net, p, tau, tau), 1e-6)


def test_the_simulator_sends_it_as_it_is():
    net, p, tau = small()
    net, seen, budget = net.replace(coherence_symbols=400), [], mm.Budget(antenna_watts=float(tau.mean()))
    precoder = mm.WeightedMMSE(budget, num_iterations=3)
    link = mm.DownlinkSimulator(precoder, 2, user_knows="gain", statistics_blocks=16)
    link.demapper.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    bits = link(net, p, tau, 1.0, 100, seed=0).bits
    rates = net.prelog * torch.log2(1 + 1 / (seen[0] - link.mapper(bits)).abs().square().mean(-1))
    se, error, _ = mm.DownlinkSE(precoder, 400, bound="genie").estimate(net, p, tau, 1.0)
    mean_is(rates, se, error)
    spent = mm.DownlinkSE(precoder, 20).station_power(net, p, tau, 1.0)
    assert (spent > 0).all() and (spent <= net.num_antennas * budget.antenna_watts * (1 + 1e-9)).all()


@pytest.mark.parametrize("bound", ["genie", "hardening"])
def test_gradcheck(bound):
    net, p, tau = small(cells=2)
    budget = mm.Budget(station_watts=float(tau.mean()))

    def rate(scales):
        precoder = mm.WeightedMMSE(budget, scales[0], num_iterations=2)
        return mm.DownlinkSE(precoder, 2, bound=bound)(net, p * scales[1], tau * scales[2], scales[3])

    scales = 1 + torch.rand(4, *p.shape, dtype=p.dtype, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(rate, scales.requires_grad_(), fast_mode=True)


def test_clipping_keeps_the_directions_and_what_is_feasible():
    w = (estimate := one_cell(2, 4, 6)).served_channels
    budget = mm.Budget(station_watts=9.0, antenna_watts=[[2.0, 3.0, 4.0, 5.0]])
    clipped = budget.clip_precoders(estimate.network, w)
    factors = (clipped / w).real
    assert keeps(clipped, budget) and factors.std((-2, -1)).max() < 1e-12 and factors.min() < 0.9
    close(budget.clip_precoders(estimate.network, w / 10), w / 10)


def test_what_cannot_hold_is_refused():
    net, p, tau = small()
    budget, (channel, _, estimate) = mm.Budget(antenna_watts=1e-6 * float(tau.mean())), observed(net, p, 20)
    for cause, call in {
        "antenna_watts limits": lambda: mm.optimize_power(net, direction="downlink", budget=budget),
        "sets only a power": lambda: LinkTraining(mm.DownlinkSE("mf"), net, budget=budget),
        "Leave it out, or use a Precoder": lambda: budget.clip_downlink(net, 1.0),
        "Scaled sends .* times a limit": lambda: LinkTraining(mm.DownlinkSE(Scaled(1.0), 2), net, budget=budget)._loss(
            net, 0
        ),
        "Scaled chooses its own": lambda: mm.optimize_power(net, direction="downlink", combiner=Scaled(1.0)),
        "no moments": lambda: mm.DownlinkSE(Scaled(1.0)).moments(net, p, tau),
        "has no effect": lambda: mm.DownlinkSE(Scaled(1.0), normalization="block"),
        "no power of its own": lambda: mm.DownlinkSE("mf", normalization="none"),
        "no limit for a precoder": lambda: mm.WeightedMMSE(mm.Budget())(estimate, tau),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(UserWarning, match="not converged in 1 rounds"):
        mm.WeightedMMSE(mm.Budget(station_watts=float(tau.mean())), num_iterations=1)(estimate, tau)
    with pytest.warns(UserWarning, match='normalization="none"'):
        mm.downlink_se(estimate.served_channels, channel, net, tau.expand(20, -1, -1))
