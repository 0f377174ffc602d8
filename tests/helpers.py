"""Networks and assertions that many tests share."""

from pathlib import Path

import numpy as np
import torch

import mmimo_torch as mm
from tests import literal

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
LAYERS = {
    "m-mmse": mm.MultiCellMMSE,
    "s-mmse": mm.SingleCellMMSE,
    "m-zf": mm.MultiCellZF,
    "mf": mm.MatchedFilter,
    "zf": mm.SingleCellZF,
    "rzf": mm.RegularizedZF,
}
EXACT = ["m-mmse", "m-zf", "mf", "zf"]
SIGMAS = 4.5  # Two-sided, this is passed by chance once in 150,000 comparisons.


def reference(name):
    with np.load(DATA / f"{name}.npz") as file:
        return {key: torch.from_numpy(file[key]) for key in file}


def textbook_samples():
    data = reference("textbook_samples")
    keys = ("gains", "pilots", "num_pilots", "num_antennas", "coherence_symbols", "noise_power")
    return mm.Network(*(data[key] for key in keys), correlation=data["correlation"]), data


def small(seed=0, cells=3, users=2, pilots=4, antennas=6, correlated=False, drops=(), symbols=20):
    """A network with random pilots, so some are shared inside a cell, and unrelated powers p and τ."""
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(-1.5, 0, (*drops, cells, cells, users)) * (1 + 4 * np.eye(cells)[..., None])
    correlation = None
    if correlated:
        correlation = mm.local_scattering(torch.from_numpy(rng.uniform(-3, 3, gains.shape)), antennas, 25.0)
    allocation = rng.integers(pilots, size=(*drops, cells, users))
    net = mm.Network(gains, allocation, pilots, antennas, symbols, 0.7, correlation=correlation)
    p, tau = torch.from_numpy(10 ** rng.uniform(-0.5, 0.5, (2, *drops, cells, users)))
    return net, p, tau


def silenced(net, p, tau):
    """The first user is absent, the second sends no pilot, and the third no payload."""
    users = torch.arange(p.shape[-2:].numel()).reshape(p.shape[-2:])
    return net.replace(gains=net.gains * (users != 0)), p * (users != 1), tau * (users != 2)


def trained_alike(now, then):
    """Adam's steps follow the sign of a gradient, so rounding sends the few weights whose gradient is near 0 apart."""
    now, then = (torch.cat([weights[key].flatten() for key in then]) for weights in (now, then))
    assert ((now - then).abs() < 1e-3).double().mean() > 0.97


def observed(net, p, num_blocks=None, seed=0, book="dft", stations=None):
    """A channel, its pilot signal and the estimate."""
    channel = mm.RayleighChannel()(net, num_blocks, seed=seed, stations=stations)
    signal = mm.PilotSignal(book)(channel, net, p, seed=seed)
    return channel, signal, mm.MMSEEstimator(book)(signal, net, p, stations=stations)


def block_se(name, estimate, tau):
    return estimate.network.prelog * torch.log1p(mm.sinr(LAYERS[name]()(estimate, tau), estimate, tau)) / np.log(2)


def se_layers(correlated=False, num_blocks=4):
    layers = [mm.MonteCarloSE(name, num_blocks) for name in LAYERS]
    if not correlated:
        layers += [mm.DeterministicSE(name) for name in LAYERS] + [mm.ExactSE(name) for name in EXACT]
    else:
        layers += [mm.DeterministicSE(name, beamspace=beams) for name in ("m-mmse", "mf") for beams in (False, True)]
    return layers


def close(actual, expected, rtol=1e-9, atol=0.0):
    actual, expected = (x if isinstance(x, torch.Tensor) else np.array(x) for x in (actual, expected))
    torch.testing.assert_close(
        torch.as_tensor(actual), torch.as_tensor(expected), rtol=rtol, atol=atol, check_dtype=False
    )


def mean_is(samples, expected, other_error=0.0):
    """The mean over the first axis is within SIGMAS standard errors of what is expected."""
    error = (samples.var(0) / len(samples) + other_error**2).sqrt()
    assert ((samples.mean(0) - expected).abs() <= SIGMAS * error + 1e-12).all()


def book_network(which):
    """The "samples" or the "example" of the cell-free book."""
    data = reference(f"cell_free_{which}")
    keys = ("gains", "pilots", "num_pilots", "num_antennas", "coherence_symbols", "noise_power")
    return mm.Network.cell_free(
        *(data[key] for key in keys), correlation=data["correlation"], serving=data["serving"]
    ), data


def paper_downlink(name):
    """The network of "wmmse_downlink" or "energy_efficiency", in which all serve all."""
    data = reference(name)
    keys = ("gains", "pilots", "num_pilots", "num_antennas", "coherence_symbols", "noise_power")
    return mm.Network.cell_free(*(data[key] for key in keys)), data


def small_cell_free(seed=0, stations=5, users=4, pilots=2, antennas=2, correlated=False, drops=(), share=0.4):
    """Random clusters of about this share of the base stations, and unrelated powers p and τ."""
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(-1.5, 0.7, (*drops, stations, users))
    serving = (rng.random(gains.shape) < share) | (gains == gains.max(-2, keepdims=True))
    angles = torch.from_numpy(rng.uniform(-3, 3, gains.shape))
    correlation = mm.local_scattering(angles, antennas, 25.0) if correlated else None
    allocation = rng.integers(pilots, size=(*drops, users))
    net = mm.Network.cell_free(gains, allocation, pilots, antennas, 20, 0.7, correlation=correlation, serving=serving)
    p, tau = torch.from_numpy(10 ** rng.uniform(-0.5, 0.5, (2, *drops, 1, users)))
    return net, p, tau


def literal_se(vectors_of, net, p, blocks=400):
    """Each block's SE by the equations in NumPy, for g as a function of the served estimates [L, M, K]."""
    found, p = [], p * torch.ones_like(net.serving_gains)
    for signal in observed(net, p, blocks)[1].numpy():
        h, errors, _ = literal.estimates(net, p.numpy(), signal)
        found.append(literal.sinr(net, p.numpy(), vectors_of(h.diagonal(0, 0, 1).transpose(2, 1, 0)), h, errors))
    return net.prelog * torch.from_numpy(np.log2(1 + np.array(found)))
