"""Every shortcut against its plain form, and the way of the plain form through the code."""

import graphlib
import re
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.base import shortcuts
from mmimo_torch.efficiency.monte_carlo import FirstOrderMonteCarloSE, ScoringMonteCarloSE
from mmimo_torch.link.combiners.combiner import as_combiner, combiners_for
from tests.helpers import LAYERS, ROOT, close, mean_is, observed, silenced, small, small_cell_free

PACKAGE = ROOT / "mmimo_torch"
pytestmark = pytest.mark.filterwarnings("ignore:.*blocks")
CELLS, CENTRALISED = list(LAYERS), ["m-mmse", "p-mmse", "p-rzf", "mf"]
NETWORKS = {
    "cells, i.i.d.": lambda: small(1),
    "cells, correlated": lambda: small(1, correlated=True),
    "cell-free, i.i.d.": lambda: small_cell_free(1),
    "cell-free, correlated": lambda: small_cell_free(1, correlated=True),
    "cells, with silent users": lambda: silenced(*small(1)),
    "cell-free, with silent users": lambda: silenced(*small_cell_free(1)),
}


def with_gradients(function, net, p, tau):
    """The outputs, and the gradients of a fixed mix of them in both powers and the gains."""
    inputs = [x.clone().requires_grad_() for x in (p, tau, net.gains)]
    outputs = [
        torch.view_as_real((x if x.is_complex() else x.nan_to_num(posinf=0)) + 0j)
        for x in function(net.replace(gains=inputs[2]), *inputs[:2])
    ]
    total = sum((x * torch.linspace(1, 2, x.numel(), dtype=x.dtype).reshape(x.shape)).sum() for x in outputs)
    # At 0 an amplitude has an infinite slope, so the gradients are those in the logarithms.
    return [
        *outputs,
        *(x.detach() * slope for x, slope in zip(inputs, torch.autograd.grad(total, inputs), strict=True)),
    ]


def on_the_same_draws(name, net, p, tau):
    channel, _, estimate = observed(net, p, 2)
    g = as_combiner(name)(estimate, tau)
    signal = mm.PayloadSignal()(channel, torch.ones(*p.shape, 3, dtype=channel.dtype), net, tau, seed=0)
    rough = mm.ChannelEstimate.from_channels(estimate.channels, net, error_variance=estimate.error_variance)
    found = [estimate.channels, estimate.error_covariance, g, mm.sinr(g, estimate, tau), as_combiner(name)(rough, tau)]
    found += [*mm.Equalizer(name)(signal, estimate, tau), mm.EmpiricalSE(name, num_blocks=5)(net, p, tau)]
    found.append(mm.LinkSimulator(name, estimator=mm.LeastSquaresEstimator())(net, p, tau, seed=0).llr)
    if name == "m-mmse" and net.serving is None:
        found.append((mm.ExactSE() if net.correlation is None else mm.DeterministicSE())(net, p, tau))
    return found


@pytest.mark.parametrize("kind", ["cells, correlated", "cell-free, correlated"])
def test_each_combiner_has_the_values_of_its_plain_form(kind):
    net, p, tau = NETWORKS[kind]()
    for name in combiners_for(net):
        fast = on_the_same_draws(name, net, p, tau)
        with mm.no_shortcuts():
            for ours, expected in zip(fast, on_the_same_draws(name, net, p, tau), strict=True):
                close(ours, expected, 1e-7, 1e-8)


def on_other_draws(net, seed):
    names = CELLS if net.serving is None else CENTRALISED
    downlink, coarse = mm.DownlinkSE(names, 300, seed), mm.Distortion(0.2)
    layers = {
        "Monte Carlo": mm.MonteCarloSE(names, 50, seed),
        "a function": mm.MonteCarloSE(lambda estimate, _: estimate.served_channels.sgn(), 50, seed),
        "the search's": FirstOrderMonteCarloSE("m-mmse", 50, seed),
        "downlink": lambda net, p, tau: downlink(net, p, tau, tau),
    }
    if net.correlation is None and net.serving is None:
        longer = partial(mm.Network.replace, coherence_symbols=120)
        behind = mm.EmpiricalSE("mf", num_blocks=100, seed=seed, transmitter=coarse)
        layers["hardware"] = lambda net, p, tau: behind(longer(net), p, tau)
        layers["closed"] = lambda net, p, tau: mm.DownlinkSE(["m-zf", "mf"], 300, seed)(net, p, tau, tau)
    if net.serving is not None:
        links = mm.DownlinkSE(["lp-mmse", "mf"], 300, seed, distributed=True)
        closed = mm.DownlinkSE(["lp-zf", "mf"], 300, seed, distributed=True, normalization="block")
        layers["closed"] = lambda net, p, tau: closed(net, p, p, tau * net.gains.sqrt())
        layers["distributed"] = lambda net, p, tau: links(net, p, p, tau * net.gains.sqrt())
    return layers


def samples_of(net, p, tau, seeds):
    """For each layer, each seed's SE of every user, and the slope of its sum in each power."""
    found = {}
    for seed in seeds:
        for name, layer in on_other_draws(net, seed).items():
            powers = torch.stack([p, tau]).requires_grad_()
            se = layer(net, *powers)
            values = torch.cat(
                [se.detach().flatten(), (powers.detach() * torch.autograd.grad(se.sum(), powers)[0]).flatten()]
            )
            found.setdefault(name, []).append(values)
        scored = ScoringMonteCarloSE("m-mmse", 50, seed)(net, p, tau)
        found.setdefault("the score", []).append(scored.flatten())
    return {name: torch.stack(values) for name, values in found.items()}


@pytest.mark.slow
def test_every_shortcut_gives_the_values_and_gradients_of_its_plain_form(monkeypatch):
    taken = set()

    def recording(shortcut):
        return shortcut._replace(fast=lambda *args: taken.add(shortcut.name) or shortcut.fast(*args))

    monkeypatch.setattr(shortcuts, "SHORTCUTS", [recording(one) for one in shortcuts.SHORTCUTS])
    for kind, make in NETWORKS.items():
        net, p, tau = make()
        for name in combiners_for(net):
            fast = with_gradients(partial(on_the_same_draws, name), net, p, tau)
            with mm.no_shortcuts():
                before = set(taken)
                taken.clear()
                plain = with_gradients(partial(on_the_same_draws, name), net, p, tau)
                assert not taken
                taken |= before
            for ours, expected in zip(fast, plain, strict=True):
                close(ours, expected, 1e-7, 1e-8)
        fast = samples_of(net, p, tau, range(20))
        with mm.no_shortcuts():
            plain = samples_of(net, p, tau, range(20, 40))
        for name, values in fast.items():
            error = ((values.var(0) + plain[name].var(0)) / 20).sqrt()
            # Student's law with 19 degrees of freedom or more passes 5.5 once in 40,000 comparisons.
            assert ((values.mean(0) - plain[name].mean(0)).abs() <= 5.5 * error + 1e-12).all(), (kind, name)

    def moving(net, p, tau):
        return [mm.ExactSE()(net.replace(coherence_symbols=60, doppler=2e-3), p, tau)]

    fast = with_gradients(moving, *small(1))
    with mm.no_shortcuts():
        for ours, expected in zip(fast, with_gradients(moving, *small(1)), strict=True):
            close(ours, expected, 1e-4, 1e-5)  # A quadrature

    def told(net, p, tau):
        link, seen = mm.DownlinkSimulator("mf", normalization="mean"), []
        link.demapper.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[1].log().mean()))
        link(net, p, tau, tau, seed=0)
        return seen

    fast = with_gradients(told, *small(1))
    with mm.no_shortcuts():
        for ours, expected in zip(fast, with_gradients(told, *small(1)), strict=True):
            close(ours, expected, 0.05, 0.02)  # On 8000 blocks
    assert taken == {one.name for one in shortcuts.SHORTCUTS if "a slot's" not in one.name}  # Those are in ofdm/.


@pytest.mark.slow
def test_the_control_variate_lowers_the_error_and_its_intervals_cover():
    net = mm.hex_network(2, 1, 32, num_cells=3, spread_deg=10.0)
    p = mm.channel_inversion(net, 10.0)
    truth, plain = mm.MonteCarloSE(num_blocks=8000)(net, p, p), mm.MonteCarloSE(num_blocks=200).estimate(net, p, p)
    runs = [ScoringMonteCarloSE("m-mmse", 72, seed).estimate(net, p, p) for seed in range(100)]
    se, error, cell_error = (torch.stack(parts) for parts in zip(*runs, strict=True))
    mean_is(se, truth, plain.standard_error / 40**0.5)
    assert error.mean(0).median() < plain.standard_error.median()
    mean_is(((se - se.mean(0)).abs() < 2 * error).double().mean((1, 2)), 0.95)
    mean_is((se - se.mean(0)).sum(-1).square() - cell_error.square(), 0.0)


def test_the_plain_form_passes_through_few_files():
    net, files = mm.square_network(1, 1, 4), set()
    with mm.no_shortcuts():
        sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
        try:
            mm.MonteCarloSE("m-mmse", 2)(net, 0.1, 0.1)
        finally:
            sys.setprofile(None)
    ours = {str(path.relative_to(PACKAGE).as_posix()) for path in files if path.is_relative_to(PACKAGE)}
    ours = {name for name in ours if not name.startswith("base/")}
    assert 6 < len(ours) <= 13, sorted(ours)
    assert [name for name in ours if name not in (ROOT / "CONTRIBUTING.md").read_text("utf-8")] == []


def test_imports_only_go_down_and_have_no_cycle():
    floors = re.findall(r"(?m)^\| `(\w+)(?:\.py)?` \|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"))
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        if path.name != "__init__.py":
            name = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
            graph[name] = set(re.findall(r"from mmimo_torch\.([\w.]+) import", path.read_text("utf-8")))
            assert all(floors.index(x.split(".")[0]) <= floors.index(name.split(".")[0]) for x in graph[name]), name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)
    assert "commands" not in (PACKAGE / "__init__.py").read_text("utf-8")
