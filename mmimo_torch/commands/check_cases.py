"""What `mmimo check` runs: each kind of layer and job, and each operation of torch that only some of them need."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from mmimo_torch import ofdm
from mmimo_torch.commands import check_jobs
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
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.compare import compare
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.optimize import optimize_power
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.weighted_mmse import WeightedMMSE
from mmimo_torch.simulation.downlink import DownlinkSimulator
from mmimo_torch.simulation.uplink import LinkSimulator

Work = Callable[[Network, Tensor], Tensor]  # From a network and its users' powers


class Case(NamedTuple):
    name: str
    work: Work
    inputs: Callable[[], tuple[Network, Tensor]]  # on the CPU, in float64
    tolerance: float = 0.0  # Its own, where it amplifies rounding


def _layer(layer: nn.Module, powers: int = 2, **keywords: Any) -> Work:
    def work(net: Network, power: Tensor) -> Tensor:
        result = copy.deepcopy(layer).to(net.device, net.dtype)(net, *[power] * powers, **keywords)
        return result if isinstance(result, Tensor) else result.llr

    return work


def _search(*objective: str, **options: Any) -> Work:
    return lambda net, _: optimize_power(net, *objective, **options).objective


def _comparison(net: Network, power: Tensor) -> Tensor:
    result = compare(net, {"half": (power.detach() / 2,) * 2})
    return torch.stack([row.objective for row in (result, *result.baselines.values())])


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


def _cells(*sizes: int, doppler: float | None = None, **options: Any) -> tuple[Network, Tensor]:
    net = hex_network(*sizes, num_cells=3, coherence_symbols=60, dtype=torch.float64, **options)
    return net.replace(doppler=doppler), channel_inversion(net)


def _cell_free() -> tuple[Network, Tensor]:
    net = cell_free_network(6, 4, 2, 2, side=300.0, dtype=torch.float64)
    return net, 0.1 * net.active.double()


def _beamformer(net: Network, power: Tensor) -> Tensor:
    """By both bounds, under both limits. The rounds are few, and with a gradient it does not warn of that."""
    watts = float(power.detach().mean())
    weights = torch.ones(net.gains.shape[-2:], dtype=net.dtype, device=net.device, requires_grad=True)
    precoder = WeightedMMSE(Budget(station_watts=watts, antenna_watts=0.7 * watts), weights, num_iterations=2)
    layers = (DownlinkSE(precoder, 16, bound=bound, memory_gb=1.0) for bound in ("genie", "hardening"))
    return torch.stack([layer(net, power, power, 1.0) for layer in layers])


def _slot(scrambled: bool = True) -> tuple[ofdm.ResourceGrid, ofdm.Multipath]:
    book = ofdm.dmrs(2, 12, scrambling_ids=range(3) if scrambled else 1)[..., :5, :]
    return ofdm.ResourceGrid(book), ofdm.Multipath.tdl("A", 1e-7, 200.0)


def _on_a_slot(**options: Any) -> tuple[Network, Tensor]:
    net, power = _cells(2, 1, 8, **options)
    return _slot()[0].fit(net), power


def _equalized(estimator: type[ofdm.MMSEEstimator], combiner: str, net: Network, power: Tensor) -> Tensor:
    grid, paths = _slot()
    symbols = torch.ones(*power.shape, grid.num_data, dtype=net.dtype.to_complex(), device=net.device)
    y = ofdm.Signal(grid)(ofdm.RayleighChannel(grid, paths)(net, seed=0), symbols, net, power, power, seed=0)
    found, noise = ofdm.Equalizer(grid, combiner)(y, estimator(grid, paths)(y, net, power), power)
    return torch.stack([found.real, noise])


def cases() -> Iterator[Case]:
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
    of_cells = {
        "ExactSE": _layer(ExactSE()),
        "Distortion": _layer(EmpiricalSE(transmitter=Distortion(0.1), **sampled)),
        "decoding interferers": _layer(LinkSimulator(DataAidedReceiver(num_rounds=2, num_interferers=2)), seed=0),
        "the genie's rate": _layer(DownlinkSE(bound="genie", **sampled), 3),
        "the LDPC code": check_jobs.decoded_bits,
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
        "training PowerPolicy": _trained(
            PowerPolicy(combiner="mf", direction="downlink", distributed=True, num_rounds=2),
            lambda own, net, p: -DownlinkSE("mf", distributed=True)(net, p, p, own(net)).mean(),
        ),
        "LP-ZF": _layer(EmpiricalSE("lp-zf", **sampled)),
        "the closed form of MF": _layer(ExactSE("mf", bound="uatf", lsfd="optimal")),
        "40,000 matrices at once": _layer(EmpiricalSE("l-mmse", num_blocks=6700, memory_gb=1.0)),
    }
    of_any_slot = {
        "ofdm.MMSEEstimator and M-MMSE": partial(_equalized, ofdm.MMSEEstimator, "m-mmse"),
        "ofdm.LeastSquaresEstimator and S-MMSE": partial(_equalized, ofdm.LeastSquaresEstimator, "s-mmse"),
    }
    of_slots = {
        "ofdm.MonteCarloSE": _layer(ofdm.MonteCarloSE(*_slot(), ["m-mmse", "mf"], 2, memory_gb=1.0)),
        "ofdm.ExactSE": _layer(ofdm.ExactSE(*_slot(scrambled=False))),
        "ofdm.DeterministicSE": _layer(ofdm.DeterministicSE(*_slot())),
        "IRC behind hardware": _layer(ofdm.LinkSimulator(*_slot(), "irc", transmitter=Distortion(0.1)), seed=0),
        "ofdm.NeuralReceiver": _layer(
            ofdm.LinkSimulator(*_slot(), ofdm.NeuralReceiver(*_slot(), num_rounds=1)), seed=0
        ),
    }
    of_precoders = {"WeightedMMSE": _beamformer}
    of_moving = {name: of_any[name] for name in ("MonteCarloSE", "DataAidedReceiver", "DownlinkSimulator")}
    jobs = {
        "optimize_power": _search(),
        "optimize_power for the sum": _search("sum"),
        "optimize_power for the sum with targets": _search("sum", target_se=1.0),
        "optimize_power for the least energy": _search("min-energy", target_se=1.0),
        "optimize_power with a search for pilots": _search(pilot_allocation="optimize"),
        "optimize_power in the downlink": _search(direction="downlink", combiner="m-zf"),  # Its duality takes LU.
        "compare": _comparison,
        "a search in a Trainer, resumed": check_jobs.search_in_a_trainer,
        "PolicyTraining, resumed": check_jobs.policy_in_a_trainer,
        "LinkTraining, resumed": check_jobs.link_in_a_trainer,
    }
    by_link: Any = {"direction": "downlink", "combiner": "mf", "distributed": True}
    watts = Budget(peak_watts=0.1, station_watts=0.2)
    jobs_without_cells = {
        "max-min with a power for each link": _search("max-min", **by_link),
        "the energy efficiency": _search("energy-efficiency", budget=watts, **by_link),
    }
    cells = partial(_cells, 2, 3, 40, 2)
    for kind, inputs, works, tolerance in (
        ("i.i.d.", cells, of_any | of_cells, 0.0),
        ("correlated", partial(_cells, 2, 1, 8, spread_deg=20.0), of_any | {"from_channels": _fit}, 0.0),
        # From 33 antennas on, CUDA takes another way to the eigenvectors.
        ("40 antennas", partial(_cells, 1, 1, 40), {"from_channels": _fit}, 0.0),
        ("cell-free", _cell_free, without_cells, 0.0),
        ("moving, in sight", partial(_cells, 2, 1, 8, k_factor=1.0, doppler=2e-3), of_moving, 0.0),
        ("i.i.d.", partial(_cells, 2, 1, 4), of_precoders, 1e-3),
        ("cell-free", _cell_free, of_precoders, 1e-3),
        # The two precisions keep other terms of the fading, down to 1e-4 of its power.
        ("i.i.d.", _on_a_slot, of_any_slot | of_slots, 5e-3),
        ("correlated", partial(_on_a_slot, spread_deg=20.0), of_any_slot, 5e-3),
        # A search ends anywhere within its own tolerance, and Adam's first steps follow the sign of a gradient.
        ("i.i.d.", cells, jobs, 2e-3),
        ("cell-free", _cell_free, jobs_without_cells, 2e-3),
    ):
        yield from (Case(f"{name}, {kind}", work, inputs, tolerance) for name, work in works.items())
