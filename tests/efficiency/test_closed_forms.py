"""The closed forms of the linear bounds, against published values and a literal simulation."""

import math

import numpy as np
import pytest
import torch
from scipy.special import j0

import mmimo_torch as mm
from tests.efficiency.test_line_of_sight import in_sight, rician
from tests.helpers import SIGMAS, book_network, close, mean_is, paper_downlink, reference, small, small_cell_free

LAWS = ["i.i.d.", "correlated", "in sight", "moving", "correlated, in sight and moving"]


def network(kind, law, **sizes):
    make = small if kind == "cells" else small_cell_free
    net, p, tau = make(2, correlated="correlated" in law, **{"antennas": 4, "pilots": 2} | sizes)
    net = in_sight(net) if "in sight" in law else net
    doppler = torch.linspace(0.01, 0.16, p.shape[-2:].numel(), dtype=net.dtype).reshape(p.shape[-2:])
    return net.replace(doppler=doppler, coherence_symbols=net.num_pilots + 3) if "moving" in law else net, p, tau


def test_the_published_closed_forms(no_draws):
    net, power, data = rician("example")
    close(mm.ExactSE("mf", bound="uatf")(net, power, power), data["uatf_mf"])
    close(mm.DownlinkSE("mf", normalization="mean")(net, power, power, power), data["downlink_mf"])

    layer, data = mm.DownlinkSE("mf", distributed=True), reference("cell_free_downlink_example")
    close(layer(book_network("example")[0], 100.0, 100.0, data["link_power"][:, None]), data["downlink_mf"][None])

    net, data = paper_downlink("energy_efficiency")
    close(layer(net, 0.2, 0.2, data["link_power"][:, None]).sum(), data["sum_se"])


class Literal:
    """Blocks of the model in NumPy, on the axes [block, base station, user, antenna]."""

    def __init__(self, net, p, seed, blocks=3000):
        self.net, self.rng, size, length = net, np.random.default_rng(seed), net.num_antennas, net.num_pilots
        self.gains, p = net.gains.flatten(1).numpy() / net.noise_power, p.flatten().numpy()
        self.shape, self.pilots = (blocks, *self.gains.shape, size), net.pilots.flatten().numpy()
        sight = np.zeros(self.shape[1:]) if net.line_of_sight is None else net.line_of_sight.flatten(1, 2).numpy()
        R = np.eye(size) if net.correlation is None else net.correlation.flatten(1, 2).numpy()
        R = R * (self.gains * (1 - (abs(sight) ** 2).mean(-1)))[..., None, None]
        self.mean, self.root = sight * self.gains[..., None] ** 0.5, np.linalg.cholesky(R + 1e-13 * np.eye(size))
        self.fading, on = self.fresh(), np.eye(length)[self.pilots]
        noise = self.normal(blocks, len(self.gains), length, size)
        self.signals = np.einsum("ub,naum->nabm", on * (length * p[:, None]) ** 0.5, self.fading) + noise
        covariance = np.einsum("ub,aumk->abmk", on * length * p[:, None], R) + np.eye(size)
        filters = R @ np.linalg.inv(covariance)[:, self.pilots] * (length * p[:, None, None]) ** 0.5
        self.estimates = np.einsum("aumk,nauk->naum", filters, self.signals[:, :, self.pilots])
        self.known = np.einsum("aumk,aukm->au", filters, R).real * (length * p) ** 0.5
        cells = np.kron(np.eye(net.num_cells), np.ones(net.users_per_cell)) > 0
        self.serves = cells if net.serving is None else net.serving.numpy()

    def normal(self, *shape):
        return self.rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def fresh(self):
        return np.einsum("aumk,nauk->naum", self.root, self.normal(*self.shape))

    def nulled(self, name, a):
        if name == "lp-zf":
            gains = np.bincount(self.pilots, self.gains[a], self.net.num_pilots)
            order = np.argsort(-gains)
            count = 1 + np.argmax(gains[order].cumsum() >= 0.95 * gains.sum())
            return list(order[: min(count, self.net.num_antennas - 1)])
        return {"mf": [], "m-zf": list(range(self.net.num_pilots)), "zf": list({*self.pilots[self.serves[a]]})}[name]

    def vectors(self, name, rho):
        g = self.mean + rho[:, None] * self.estimates
        for a, v in zip(*self.serves.nonzero(), strict=True):
            if self.pilots[v] in (nulled := self.nulled(name, a)):
                others = self.signals[:, a, [b for b in nulled if b != self.pilots[v]]]
                columns = np.concatenate([g[:, a, v, None], others], 1).transpose(0, 2, 1)
                g[:, a, v] = np.linalg.pinv(columns)[:, 0].conj() * self.known[a, v] * rho[v] ** 2
        return g * self.serves[..., None]

    def se(self, sinr, name, held):
        net, found = self.net, []
        for symbol in [0] if net.doppler is None else range(1, 1 + net.coherence_symbols - net.num_pilots):
            rho = j0(2 * math.pi * symbol * (0 * self.pilots if net.doppler is None else net.doppler.flatten().numpy()))
            h = self.mean + rho[:, None] * self.fading + (1 - rho[:, None] ** 2) ** 0.5 * self.fresh()
            found.append(np.log2(1 + sinr(self.vectors(name, 1 + 0 * rho if held else rho), h)))
        return net.prelog * np.mean(found, 0)


def literal_downlink(rho, by_link, unit_norm, g, h):
    norm = (abs(g) ** 2).sum(-1 if by_link else (1, -1), keepdims=True)
    w = g * np.sqrt(rho[..., None] / np.maximum(norm if unit_norm else norm.mean(0), 1e-300))
    response = np.einsum("navm,naum->nvu", w.conj(), h)
    signal = abs(response.mean(0).diagonal()) ** 2
    return signal / ((abs(response) ** 2).mean(0).sum(0) - signal + 1)


def literal_uplink(tau, lsfd, serves, g, h):
    found = []
    for v, cluster in enumerate(serves.T):
        response = np.einsum("nam,naum->nau", g[:, cluster, v].conj(), h[:, cluster])
        own, noise = response[..., v].mean(0), np.diag((abs(g[:, cluster, v]) ** 2).sum(-1).mean(0))

        def covariance(powers, response=response, noise=noise):
            return np.einsum("nau,u,nbu->ab", response, powers, response.conj()) / len(response) + noise

        counted = serves[cluster].any(0) if lsfd == "partial" else 1
        x = np.linalg.solve(covariance(tau * counted), own) if lsfd in ("optimal", "partial") else np.ones(len(own))
        signal = tau[v] * abs(x.conj() @ own) ** 2
        found.append(signal / ((x.conj() @ covariance(tau) @ x).real - signal))
    return np.array(found)


CASES = [(kind, law, "mf") for kind in ("cells", "cell-free") for law in LAWS]
CASES += [("cells", law, name) for law in ("i.i.d.", "moving") for name in ("m-zf", "zf")]
CASES += [("cell-free", law, "lp-zf") for law in ("i.i.d.", "moving")]


@pytest.mark.parametrize(("kind", "law", "name"), CASES)
@pytest.mark.slow
def test_each_closed_form_against_a_literal_simulation(kind, law, name, no_draws):
    net, p, tau = network(
        kind, law, **{"mf": {}, "lp-zf": {"pilots": 4, "users": 6}}.get(name, {"antennas": 7, "pilots": 3})
    )
    net = net.replace(num_antennas=7) if name == "lp-zf" else net
    runs = [Literal(net, p, seed, 1500 if name == "mf" else 600) for seed in range(12)]

    def agrees(se, sinr, held):
        samples = torch.tensor(np.array([run.se(sinr, name, held) for run in runs]))
        # With 12 runs, Student's law passes 1.6·SIGMAS as rarely as the normal law passes SIGMAS. Bias falls as 1/N.
        assert ((samples.mean(0) - se.flatten()).abs() <= 1.6 * SIGMAS * samples.std(0) / 12**0.5 + 1e-3).all()
        assert samples.std(0).max() < 0.1

    free = kind == "cell-free"
    for lsfd in ["optimal", "partial", "none", *[None] * (name == "mf")] if free else [None]:
        se = mm.ExactSE(name, bound="uatf", lsfd=lsfd)(net, p, tau)
        agrees(se, lambda g, h, lsfd=lsfd: literal_uplink(tau.flatten().numpy(), lsfd, runs[0].serves, g, h), False)
    for by_link in [True, *[False] * (name == "mf")] if free else [False]:
        rho = 2 * tau * net.gains.sqrt() if by_link else 2 * tau
        for unit_norm in [False, *[True] * (law in ("i.i.d.", "moving") and by_link == free)]:
            layer = mm.DownlinkSE(name, distributed=by_link, normalization="block" if unit_norm else "mean")
            given = (rho.flatten(1) if by_link else rho.flatten()).numpy(), by_link, unit_norm
            agrees(layer(net, p, tau, rho), lambda g, h, given=given: literal_downlink(*given, g, h), True)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.one_in(4)
def test_the_simulations_of_our_layers_agree_with_them(law):
    net, p, tau = network("cell-free", law, pilots=3, users=5)
    for name in ["mf", *["lp-zf"] * (law in ("i.i.d.", "moving"))]:
        wide = net.replace(num_antennas=7) if name == "lp-zf" else net
        se, error, _ = mm.EmpiricalSE(name, lsfd="none", num_blocks=4000).estimate(wide, p, tau)
        assert ((mm.ExactSE(name, bound="uatf", lsfd="none")(wide, p, tau) - se).abs() <= SIGMAS * error).all()
        layer = mm.DownlinkSE(name, 4000, distributed=True)
        with mm.no_shortcuts():
            se, error, _ = layer.estimate(wide, p, tau, wide.gains)
        assert ((layer(wide, p, tau, wide.gains) - se).abs() <= SIGMAS * error).all()
        assert not layer.estimate(wide, p, tau, wide.gains).standard_error.any()


@pytest.mark.parametrize("law", ["i.i.d.", "correlated, in sight and moving"])
def test_partial_zero_forcing_nulls_the_other_strong_pilots(law):
    net, p, tau = network("cell-free", law, pilots=4, users=6, antennas=3)
    net, run = net.replace(doppler=None), Literal(net, p, 0, 1)
    signal = mm.PilotSignal("identity")(mm.RicianChannel()(net, seed=0), net, p, seed=0)
    estimate = mm.MMSEEstimator("identity")(signal, net, p)
    g, h = mm.Equalizer("lp-zf").combiner(estimate, tau), estimate.served_channels
    forced = 0
    for a, v in net.serving.nonzero().tolist():
        if (own := int(net.pilots[0, v])) not in (nulled := run.nulled("lp-zf", a)):
            close(g[a, :, v], h[a, :, v])
            continue
        columns = torch.cat([h[a, :, v, None], signal[a][:, [b for b in nulled if b != own]]], 1)
        power = 3 * (net.gains - estimate.error_variance)[a, 0, v]
        close(g[a, :, v], torch.linalg.pinv(columns)[0].conj() * power, 1e-8)
        forced += len(nulled) > 1
    assert 0 < forced < net.serving.sum() and not (g * ~net.serving[:, None]).any()


@pytest.mark.parametrize("kind", ["cells", "cell-free"])
@pytest.mark.parametrize("law", ["i.i.d.", "in sight", "correlated, in sight and moving"])
@pytest.mark.one_in(5)
def test_gradcheck_in_the_powers_the_gains_and_the_correlation(kind, law):
    net, p, tau = network(kind, law, antennas=2)
    free, spread = kind == "cell-free", "correlated" in law
    root = torch.randn(*net.gains.shape, 2, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))

    def se(p, tau, gains, root):
        R = root @ root.mH
        R = 2 * R / R.diagonal(0, -2, -1).real.sum(-1)[..., None, None]
        one = net.replace(gains=gains, correlation=R if spread else None)
        found = [
            mm.ExactSE("mf", bound="uatf", lsfd=lsfd)(one, p, tau)
            for lsfd in (["optimal", "partial", None] if free else [None])
        ]
        found.append(mm.DownlinkSE("mf", normalization="mean")(one, p, tau, tau))
        for name in ["mf", *["lp-zf"] * (law == "i.i.d.")] * free:
            found.append(mm.DownlinkSE(name, distributed=True)(one, p, tau, tau * gains))
        return torch.stack(found)

    inputs = [x.clone().requires_grad_() for x in (p, tau, net.gains, root)]
    assert torch.autograd.gradcheck(se, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", ["cells", "cell-free"])
def test_batches_chunks_absent_users_and_float32(kind):
    net, p, tau = network(kind, LAWS[-1], drops=(3,))
    net = net.replace(gains=net.gains * (torch.arange(net.users_per_cell) != 1))
    layer = mm.DownlinkSE("mf", normalization="mean")
    for se in (mm.ExactSE("mf", bound="uatf"), lambda net, p, tau: layer(net, p, tau, tau)):
        whole = se(net, p.requires_grad_(), tau)
        close(whole[1], se(net[1], p[1], tau[1]))
        close(se(net.to(torch.float32), p.float(), tau.float()), whole, 1e-4)
        assert not whole[..., 1].any() and torch.autograd.grad(whole.sum(), p)[0].isfinite().all()
    close(mm.DownlinkSE("mf", normalization="mean", memory_gb=1e-6)(net, p, tau, tau), whole)


@pytest.mark.parametrize("normalization", ["block", "mean"])
@pytest.mark.parametrize("num_antennas", [50, 100])
@pytest.mark.slow
def test_the_equivalent_of_the_downlink(num_antennas, normalization):
    net = mm.hex_network(num_antennas=num_antennas)
    p, layer = mm.channel_inversion(net), mm.DownlinkSE(deterministic=True, normalization=normalization)
    truth = mm.DownlinkSE("m-mmse", 2000, normalization=normalization)(net.to(torch.float32), *[p.float()] * 3)
    assert (layer(net, p, p, p) / truth - 1).square().mean().sqrt() < 0.005


def test_the_equivalent_has_gradients_follows_moving_users_and_refuses_the_rest():
    net, p, tau = network("cells", "moving", antennas=64)
    for normalization in ("block", "mean"):
        layer = mm.DownlinkSE(["m-mmse", "mf"], deterministic=True, normalization=normalization)
        close(
            layer(net, p, tau, tau),
            mm.DownlinkSE(["m-mmse", "mf"], 2000, normalization=normalization)(net, p, tau, tau),
            0.02,
        )
        inputs = [x.clone().requires_grad_() for x in (p, tau, p + tau)]
        assert torch.autograd.gradcheck(lambda *powers, layer=layer: layer(net, *powers), inputs, fast_mode=True)
    for other, cause in ((in_sight(net), "line of sight"), (network("cell-free", "i.i.d.")[0], "cell-free")):
        with pytest.raises(ValueError, match=cause):
            mm.DownlinkSE(deterministic=True)(other, 1.0, 1.0, 1.0)
    for options, cause in (({"precoder": "rzf"}, "RZF has no"), ({"num_blocks": 9}, "num_blocks has no effect")):
        with pytest.raises(ValueError, match=cause):
            mm.DownlinkSE(deterministic=True, **options)


@pytest.mark.parametrize(("kind", "name"), [("cells", "m-mmse"), ("cell-free", "p-mmse"), ("cell-free", "lp-mmse")])
@pytest.mark.parametrize("law", ["moving", LAWS[-1]])
@pytest.mark.one_in(6)
def test_sampled_precoders_are_held_while_the_users_move(kind, law, name):
    net, p, tau = network(kind, law)
    by_link, still, runs = name == "lp-mmse", net.replace(doppler=None), []
    rho = tau * net.gains if by_link else tau
    for seed in range(12):
        run = Literal(net, p, seed, 1000)
        on = torch.eye(2)[run.pilots].numpy() * (2 * p.flatten().numpy()[:, None]) ** 0.5
        signal = (run.signals + np.einsum("ub,aum->abm", on, run.mean)) * net.noise_power**0.5
        estimate = mm.MMSEEstimator("identity")(torch.tensor(signal).mT, still, p)
        g = mm.Equalizer(name).combiner(estimate, tau).mT.numpy()
        run.vectors = lambda *_, g=g, run=run: np.tile(g, (1, 1, net.num_cells, 1)) * run.serves[..., None]
        given = (rho.flatten(1) if by_link else rho.flatten()).numpy(), by_link, False
        runs.append(run.se(lambda g, h, given=given: literal_downlink(*given, g, h), name, True))
    se, error, _ = mm.DownlinkSE(name, 4000, normalization="mean").estimate(net, p, tau, rho)
    mean_is(torch.tensor(np.array(runs)), se.flatten(), error.flatten())
    assert se.sum() < 0.95 * mm.DownlinkSE(name, normalization="mean")(still, p, tau, rho).sum()


@pytest.mark.parametrize("normalization", ["block", "mean"])
@pytest.mark.parametrize("name", ["mf", "zf", "m-zf"])
def test_the_downlink_in_cells_is_that_of_its_table_with_the_same_slopes(name, normalization):
    net, p, tau = small(2, users=3, drops=(2,))
    pilots = net.pilots.clone()
    pilots[..., 1] = pilots[..., 0]  # shared inside each cell
    gains = net.gains.clone()
    gains[..., 2, 2] = 0  # an absent user
    net = net.replace(pilots=pilots, gains=gains, doppler=None if name == "zf" else 5e-3)
    tau[0, 1, 0] = 0  # The SE has a slope at no power.
    layer, (p, rho) = mm.DownlinkSE(name, normalization=normalization), (x.requires_grad_() for x in (p, tau))
    ours, table = layer(net, p, 1.0, rho), layer.moments(net, p, 1.0).downlink_se(rho)
    close(ours, table)
    for one, other in zip(
        *(torch.autograd.grad(se.square().add(se).sum(), (p, rho)) for se in (ours, table)), strict=True
    ):
        close(one, other, 1e-9, 1e-12)
