"""The layers, the search and the training give the CPU's results on another device. Run by test_devices.py."""

import sys
import warnings
from itertools import islice
from unittest import mock

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.commands.check import check_device
from mmimo_torch.commands.check_cases import cases
from mmimo_torch.training import LinkTraining, PolicyTraining
from mmimo_torch.training.power import PowerOptimization, search_of
from tests import second_device
from tests.helpers import LAYERS, block_se, close, observed, se_layers, small, small_cell_free
from tests.second_device import DEVICE


def layers(net, p, tau):
    p = p.clone().requires_grad_()
    correlated = net.correlation is not None
    chosen = se_layers(correlated)
    chosen = [chosen[0], chosen[1], chosen[7]] if correlated else chosen
    outputs = [layer(net, p, tau) for layer in (*chosen, mm.EmpiricalSE(num_blocks=3))]
    outputs.append(mm.DownlinkSE(["m-mmse", "mf"], 3)(net, p, tau, tau))
    outputs += [block_se(name, observed(net, p, 2)[2], tau) for name in LAYERS]
    receiver = None if correlated else mm.LearnedReceiver(num_rounds=1).to(net.device, net.dtype)
    outputs.append(mm.LinkSimulator(receiver, estimator=mm.LeastSquaresEstimator())(net, p, tau, seed=0).llr)
    return [*outputs, torch.autograd.grad(sum(output.mean() for output in outputs), p)[0]]


def cell_free(net, p, tau):
    p = p.clone().requires_grad_()
    layers = (mm.MonteCarloSE(["m-mmse", "p-mmse"], 2), mm.EmpiricalSE("lp-mmse", lsfd="partial", num_blocks=3))
    outputs = [layer(net, p, tau) for layer in layers]
    return [*outputs, torch.autograd.grad(sum(output.mean() for output in outputs), p)[0]]


def searches(net, *_):
    options = [{"pilot_allocation": "greedy"}, {"direction": "downlink", "training_blocks": 4, "scoring_blocks": 4}]
    return [mm.optimize_power(net, max_iterations=2, **chosen).se for chosen in options]


def cell_free_downlink(net, *_):
    options = {"direction": "downlink", "training_blocks": 4, "scoring_blocks": 4, "max_iterations": 2}
    return [mm.optimize_power(net, combiner=name, **options).se for name in ("lp-mmse", "p-mmse")]


def training(net, *_):
    gradients = []
    for module in (
        PolicyTraining(mm.PowerPolicy(num_rounds=1), net),
        LinkTraining(mm.LinkSimulator(mm.LearnedReceiver(num_rounds=1)), net),
    ):
        module.to(net.device, net.dtype)._loss(module._network(0, 1, 0), 0).backward()
        gradients.append(torch.cat([weight.grad.flatten() for weight in module.parameters()]))
    return gradients


def check():
    # A whole search takes minutes through the stand-in. `main` has short ones.
    whole = ("optimize_power", "a search", "max-min", "the energy efficiency", "40,000")
    check_device(DEVICE, chosen=[case for case in cases() if not case.name.startswith(whole)])
    wide = mm.hex_network(2, 1, 40, num_cells=3).to(DEVICE)
    assert mm.EmpiricalSE(["zf", "m-zf"], num_blocks=16)(wide, *[mm.channel_inversion(wide)] * 2).isfinite().all()
    right = second_device.on_cpu

    def wrong(function, args, kwargs):
        """Products of float64 that are wrong in the fourth digit."""
        result = right(function, args, kwargs)
        on_device = sys._getframe(1).f_locals["ours"]
        return result * 1.0001 if function is torch.ops.aten.bmm.default and on_device else result

    with mock.patch.object(second_device, "on_cpu", wrong), pytest.raises(ValueError, match="Do not trust"):
        check_device(DEVICE, chosen=islice(cases(), 3))


def main():
    warnings.simplefilter("ignore", RuntimeWarning)
    second_device.install()
    torch.use_deterministic_algorithms(True)
    check()
    for inputs, works in (
        (small(cells=2, drops=(2,)), (layers, searches, training)),
        (small(cells=2, correlated=True), (layers,)),
        (small_cell_free(correlated=True), (cell_free, cell_free_downlink)),
    ):
        assert inputs[0].to(DEVICE, torch.float32).dtype == torch.float32
        for work in works:
            moved = [part.to(DEVICE) for part in inputs]
            for theirs, ours in zip(work(*moved), work(*inputs), strict=True):
                assert theirs.device == DEVICE
                close(theirs.cpu(), ours, rtol=1e-6, atol=1e-9)
    # Lightning moves a module back to the CPU, also when it stops early.
    module = PowerOptimization(small()[0], direction="downlink", training_blocks=4, scoring_blocks=4).to(DEVICE)
    search_of(module).step()
    assert module.cpu().result().se.device.type == "cpu"
    with torch.device(DEVICE):  # As under torch.set_default_device.
        assert mm.optimize_power(mm.hex_network(1, 1, 4, num_cells=3), max_iterations=3).se.device == DEVICE


if __name__ == "__main__":
    main()
