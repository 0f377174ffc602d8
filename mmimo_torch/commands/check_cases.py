"""What `mmimo check` runs: each kind of layer, and each operation of torch that only some of them need."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn

from mmimo_torch.efficiency.deterministic import DeterministicSE
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.link.channel import RayleighChannel
from mmimo_torch.link.hardware import Distortion
from mmimo_torch.link.receivers.classical import DataAidedReceiver
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.network.cell_free import cell_free_network
from mmimo_torch.network.layouts import hex_network
from mmimo_torch.network.network import Network
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.optimize import optimize_power
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.simulation.downlink import DownlinkSimulator
from mmimo_torch.simulation.uplink import LinkSimulator

Work = Callable[[Network, Tensor], Tensor]  # From a network and its users' powers


def _layer(layer: nn.Module, powers: int = 2, **keywords: Any) -> Work:
    def work(net: Network, power: Tensor) -> Tensor:
        result = copy.deepcopy(layer).to(net.device, net.dtype)(net, *[power] * powers, **keywords)
        return result if isinstance(result, Tensor) else result.llr

    return work


def _search(net: Network, _: Tensor) -> Tensor:
    return optimize_power(net).objective


def _downlink_search(net: Network, _: Tensor) -> Tensor:
    """Its duality baseline takes an LU solve."""
    return optimize_power(net, direction="downlink", combiner="m-zf").objective


def _links_search(net: Network, _: Tensor) -> Tensor:
    return optimize_power(net, "max-min", direction="downlink", combiner="mf", distributed=True).objective


def _fit(net: Network, _: Tensor) -> Tensor:
    """It takes eigendecompositions."""
    fitted = Network.from_channels(RayleighChannel()(net, 64, seed=0), net.pilots)
    return torch.view_as_real(cast(Tensor, fitted.correlation))


def _trained(model: nn.Module, loss: Callable[[Any, Network, Tensor], Tensor]) -> Work:
    """The gradient in the weights, before a step of training and after it."""

    def work(net: Network, power: Tensor) -> Tensor:
        own, gradients = copy.deepcopy(model).to(net.device, net.dtype), []
        weights = list(own.parameters())
        for _ in range(2):
            found = torch.autograd.grad(loss(own, net, power.detach()), weights, materialize_grads=True)
            gradients += [gradient.flatten() for gradient in found]
            for weight, gradient in zip(weights, found, strict=True):
                weight.data.sub_(gradient, alpha=0.01)
        return torch.cat(gradients)

    return work


def generator_errors(device: torch.device) -> float:
    """The most standard errors by which the SE on the device's own draws is from the exact one.

    The other cases draw on the CPU. These take normal, gamma and exponential draws there.
    """
    net = hex_network(2, 3, 12, num_cells=3, dtype=torch.float64)
    power, names = channel_inversion(net), ["m-mmse", "mf"]
    exact = torch.stack([ExactSE(name)(net, power, power) for name in names])
    se, error, _ = MonteCarloSE(names, 2000).estimate(net.to(device), power.to(device), power.to(device))
    return float(((se.cpu() - exact) / error.cpu()).abs().max())


def cases() -> Iterator[tuple[str, Work, Network, Tensor]]:
    # One bound on both sides gives the same chunks, and so the same draws.
    sampled: Any = {"num_blocks": 16, "memory_gb": 1.0}
    four = ["m-mmse", "s-mmse", "m-zf", "mf"]
    of_any = {
        "MonteCarloSE": _layer(MonteCarloSE(four, **sampled)),
        "EmpiricalSE": _layer(EmpiricalSE(four, **sampled)),
        "DownlinkSE": _layer(DownlinkSE(**sampled), 3),
        "DeterministicSE": _layer(DeterministicSE()),
        "LinkSimulator": _layer(LinkSimulator(), seed=0),
        "DownlinkSimulator": _layer(DownlinkSimulator(statistics_blocks=16), 3, seed=0),
        "LearnedReceiver": _layer(LinkSimulator(LearnedReceiver(num_rounds=1)), seed=0),
        "DataAidedReceiver": _layer(LinkSimulator(DataAidedReceiver(num_rounds=2)), seed=0),
    }
    cells = hex_network(2, 3, 40, num_drops=2, num_cells=3, coherence_symbols=60, dtype=torch.float64)
    correlated = hex_network(2, 1, 8, num_cells=3, coherence_symbols=60, spread_deg=20.0, dtype=torch.float64)
    cell_free = cell_free_network(6, 4, 2, 2, side=300.0, dtype=torch.float64)
    of_cells = {
        "ExactSE": _layer(ExactSE()),
        "Distortion": _layer(EmpiricalSE(transmitter=Distortion(0.1), **sampled)),
        "optimize_power": _search,
        "optimize_power in the downlink": _downlink_search,
        "the outage": lambda net, p: ExactSE().outage(net, p.detach(), p.detach(), 30.0),
        "the downlink's equivalent": _layer(DownlinkSE(deterministic=True), 3),
        "training PowerPolicy": _trained(
            PowerPolicy(num_rounds=2), lambda own, net, _: -ExactSE()(net, *own(net)).mean()
        ),
        "training LearnedReceiver": _trained(
            LinkSimulator(LearnedReceiver(num_rounds=1)), lambda own, net, p: own(net, p, p, seed=0).loss()
        ),
    }
    without_cells = {
        "MonteCarloSE": _layer(MonteCarloSE(["m-mmse", "p-mmse"], **sampled)),
        "EmpiricalSE": _layer(EmpiricalSE("lp-mmse", **sampled)),
        "DownlinkSE": lambda net, p: DownlinkSE("lp-mmse", **sampled)(net, p, p, 0.02),
        "DownlinkSimulator": lambda net, p: (
            DownlinkSimulator("lp-mmse", statistics_blocks=16)(net, p, p, 0.02, seed=0).llr
        ),
        "decoding weights in the link": _layer(LinkSimulator("lp-mmse", statistics_blocks=16), seed=0),
        "DataAidedReceiver": of_any["DataAidedReceiver"],
        "max-min with a power for each link": _links_search,
        "training PowerPolicy": _trained(
            PowerPolicy(combiner="mf", direction="downlink", distributed=True, num_rounds=2),
            lambda own, net, p: -DownlinkSE("mf", distributed=True)(net, p, p, own(net)).mean(),
        ),
        "LP-ZF": _layer(EmpiricalSE("lp-zf", **sampled)),
        "the closed form of MF": _layer(ExactSE("mf", bound="uatf", lsfd="optimal")),
        "40,000 matrices at once": _layer(EmpiricalSE("l-mmse", num_blocks=6700, memory_gb=1.0)),
    }
    moving = hex_network(2, 1, 8, num_cells=3, coherence_symbols=60, k_factor=1.0, dtype=torch.float64)
    moving = moving.replace(doppler=2e-3)
    of_moving = {name: of_any[name] for name in ("MonteCarloSE", "DataAidedReceiver", "DownlinkSimulator")}
    for kind, net, power, works in (
        ("i.i.d.", cells, channel_inversion(cells), of_any | of_cells),
        ("correlated", correlated, channel_inversion(correlated), of_any | {"from_channels": _fit}),
        ("cell-free", cell_free, 0.1 * cell_free.active.double(), without_cells),
        ("moving, in sight", moving, channel_inversion(moving), of_moving),
    ):
        for name, work in works.items():
            yield f"{name}, {kind}", work, net, power
