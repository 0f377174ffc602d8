"""Sectorised networks with the channels of 3GPP TR 38.901, through Sionna."""

import math

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.base.tensors import squared
from mmimo_torch.network.network import Network


def tr38901_network(
    scenario: str = "uma",
    users_per_cell: int = 5,
    pilot_reuse: int = 3,
    num_antennas: int = 64,
    seed: int = 0,
    *,
    num_cells: int = 21,
    coherence_symbols: int = 200,
    num_samples: int = 128,
    carrier_hz: float = 3.5e9,
    noise_power: float = 10**-12.4,
    dtype: torch.dtype = torch.float32,
) -> tuple[Network, Tensor]:
    """One drop of wrapped three-sector sites, in watts. Needs the `sionna` extra, and reseeds Sionna's own generator.

    Each sector has a dual-polarised panel of four rows. Users are matched to sectors by their gains, K to each, and
    get greedy pilots. Sionna draws new rays on each call, so the samples are the subcarriers of one call, over 100 MHz.

    Args:
        scenario: "uma" or "umi".
        users_per_cell: K, in each sector.
        pilot_reuse: β, so that there are β·K pilots.
        num_antennas: M, a multiple of 8.
        seed: selects the drop.
        num_cells: 21 or 57 sectors.
        coherence_symbols: S.
        num_samples: that the network's statistics are estimated from. As many others are returned.
        carrier_hz: the carrier frequency.
        noise_power: σ² in watts; the default is −94 dBm.
        dtype: float32 or float64.

    Returns:
        The network, and samples [num_samples, L, L, K, M] from the other half of the band, for `EmpiricalSE`.
    """
    checks.check_choice("scenario", scenario, ("uma", "umi"))
    if num_cells not in (21, 57):
        raise ValueError(f"num_cells must be 21 or 57 sectors, got {num_cells!r}.")
    if checks.check_count("num_antennas", num_antennas, 1024) % 8:
        raise ValueError(
            f"A panel has 4 rows and 2 polarisations, so num_antennas must be a multiple of 8, got {num_antennas}."
        )
    checks.check_count("users_per_cell", users_per_cell, checks.MAX_USERS_PER_CELL)
    checks.check_count("pilot_reuse", pilot_reuse, checks.MAX_PILOTS)
    checks.check_number("carrier_hz", carrier_hz, 0.5e9, 100e9)
    shape = (
        2 * checks.check_count("num_samples", num_samples, 100_000),
        num_cells,
        num_cells,
        users_per_cell,
        num_antennas,
    )
    checks.check_size("The samples", shape)
    with torch.random.fork_rng(), torch.no_grad():  # Sionna reseeds torch.
        taps, delays, users, stations = _paths(scenario, shape, carrier_hz, derive_seed(seed, "38.901") % 2**32)

    from scipy.optimize import linear_sum_assignment  # Here, so that importing the layers needs only torch.

    strength = squared(taps).double().sum((-2, -1)).log().repeat_interleave(users_per_cell, 0)
    order = torch.from_numpy(linear_sum_assignment(strength.numpy(), maximize=True)[1])
    frequencies = torch.linspace(-50e6, 50e6, shape[0], dtype=torch.float64, device="cpu")
    phases = torch.exp(-2j * math.pi * frequencies[:, None, None, None] * delays[:, order]).to(dtype.to_complex())
    known, unseen = (
        torch.einsum("jump,njup->njum", taps[:, order].to(half.dtype), half).unflatten(2, shape[2:4])
        for half in phases.chunk(2)
    )
    net = Network.from_channels(known, None, pilot_reuse * users_per_cell, coherence_symbols, noise_power)
    return net.replace(user_positions=users[order].reshape(*shape[2:4], 2), station_positions=stations), unseen


def _paths(scenario: str, shape: tuple[int, ...], carrier_hz: float, seed: int) -> tuple[Tensor, ...]:
    """Coefficients [L, U, M, paths], delays [L, U, paths], and where the users and the sectors are."""
    try:
        from sionna.phy import config
        from sionna.phy.channel import tr38901
        from sionna.sys import gen_hexgrid_topology
    except ImportError as error:
        raise ImportError(
            '38.901 channels need Sionna: install this project with its extra, pip install ".[sionna]".'
        ) from error
    config.seed = seed
    settings = {"precision": "single", "device": "cpu"}
    panel = tr38901.PanelArray(4, shape[-1] // 8, "dual", "cross", "38.901", carrier_hz, **settings)
    handset = tr38901.PanelArray(1, 1, "single", "V", "omni", carrier_hz, **settings)
    model = (tr38901.UMa if scenario == "uma" else tr38901.UMi)(carrier_hz, "low", handset, panel, "uplink", **settings)
    topology = gen_hexgrid_topology(1, 1 if shape[1] == 21 else 2, shape[3], scenario, **settings)
    model.set_topology(*topology)
    taps, delays = model(1, 1.0)
    return taps[0, :, :, :, 0, :, 0].transpose(1, 2), delays[0].double(), topology[0][0, :, :2], topology[1][0, :, :2]
