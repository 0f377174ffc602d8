"""Counts are not times, so they can be bounded."""

from functools import partial

import pytest

import mmimo_torch as mm
from benchmarks.counting import counted
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.search.steps import PowerSearch


@pytest.mark.parametrize(("users", "reuse"), [(10, 4), (30, 7)])
def test_the_exact_se_with_its_gradient(users, reuse):
    net = mm.hex_network(users, reuse, 200, 32)
    p = mm.channel_inversion(net).requires_grad_()
    assert 100 < counted(lambda: mm.ExactSE()(net, p, p).sum().backward()).operations <= 700


def test_the_search():
    net = mm.hex_network()
    assert counted(lambda: mm.optimize_power(net)).operations <= 40_000
    search = PowerSearch(Problem(), net)
    while not search.finished():
        leg = search.next_leg()
        counts = counted(partial(search.optimizer.step, leg.closure, rows=leg.rows, iterations=leg.iterations))
        assert 0 < counts.waits <= 3 * leg.iterations
        search.conclude(leg)
