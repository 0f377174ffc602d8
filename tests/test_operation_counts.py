"""Counts are not times, so they can be bounded."""

from functools import partial

import pytest
import torch

import mmimo_torch as mm
from benchmarks import batching
from benchmarks.counting import counted
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.lbfgs import maximize
from mmimo_torch.power.search.steps import PowerSearch
from tests.helpers import reference


@pytest.mark.parametrize(("users", "reuse"), [(10, 4), (30, 7)])
def test_the_exact_se_with_its_gradient(users, reuse):
    net = mm.hex_network(users, reuse, 200, 32)
    p = mm.channel_inversion(net).requires_grad_()
    assert 100 < counted(lambda: mm.ExactSE()(net, p, p).sum().backward()).operations <= 700


def test_the_search():
    net = mm.hex_network()
    assert counted(lambda: mm.optimize_power(net)).operations <= 40_000
    search = PowerSearch(Problem(), net)
    search.step()
    drops, start = search.drops(torch.tensor([0]), 0), search.state.variables.detach()
    for phase in search.plan.phases:
        drops.seen_by(phase.se)
        assert 0 < counted(partial(maximize, partial(drops.slope, phase.se, 0), start, 10)).waits <= 3 * 10


@pytest.mark.parametrize("name", batching.LAYERS)
@pytest.mark.parametrize("network", batching.NETWORKS)
@pytest.mark.one_in(4)
def test_a_layer_takes_no_more_operations_for_more_drops(network, name):
    def counts(se, net):
        return counted(batching.with_gradient(se, name, net))

    net = batching.NETWORKS[network]()
    assert counts(batching.by_layer, net).operations <= 1.2 * counts(batching.by_hand, net).operations
    # In float32 a loud link in any drop adds a fixed number, as its pilot goes over to float64.
    one, all_16 = (
        counts(batching.by_layer, batching.NETWORKS[network](dtype=torch.float64)[:count]) for count in (1, 16)
    )
    assert all_16.operations <= one.operations + 5 and all_16.waits == one.waits


@pytest.mark.slow
def test_the_textbooks_example_in_one_chunk():
    data = reference("textbook_example_reuse4")
    correlation = mm.local_scattering(data["angles"].float(), 100, approximate=True, compact=True)
    net = mm.Network(data["gains"].float(), data["pilots"], 40, 100, 200, correlation=correlation)
    counts = counted(lambda: mm.MonteCarloSE("m-mmse", 40, memory_gb=8)(net, 100.0, 100.0))
    assert counts.operations <= 1000 and counts.waits <= 10


@pytest.mark.slow
def test_the_search_on_correlated_drops():
    net = mm.square_network(2, 1, 8, 16)
    assert counted(lambda: mm.optimize_power(net, budget=mm.Budget(peak_watts=0.1))).operations <= 75_000
