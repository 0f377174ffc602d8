"""Sectorised networks with the channels of 3GPP TR 38.901, through Sionna."""

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.random import derive_seed, keeping_global_state
from mmimo_torch.network.legacy.configs import in_config_1
from mmimo_torch.network.legacy.drop_1 import drop_of_config_1
from mmimo_torch.network.network import Network
from mmimo_torch.network.sionna_drops import standard_drop


@guarded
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

    The drop is that of the standard's Table 7.2-1, with 12° of downtilt. Each sector has a dual-polarised panel of four
    rows, whose antennas are ordered as in `planar_scattering`. Users are matched to sectors by their gains, K to each,
    and get greedy pilots. Each sample has its own subcarrier of 100 MHz and its own time, so each ray has a new phase.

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
        dtype: float32 or float64. The drop is drawn in float64, so that one seed gives the same one on every CPU.

    Returns:
        The network, and samples [num_samples, L, L, K, M] from later times and the other half of the band,
        for `EmpiricalSE`.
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
    draw = drop_of_config_1 if in_config_1() else standard_drop
    with keeping_global_state(), torch.no_grad():
        drawn, users, stations = draw(scenario, shape, carrier_hz, derive_seed(seed, "38.901") % 2**32, dtype)
    known, unseen = (half.unflatten(2, shape[2:4]) for half in drawn.chunk(2))
    net = Network.from_channels(known, None, pilot_reuse * users_per_cell, coherence_symbols, noise_power)
    return net.replace(user_positions=users.reshape(*shape[2:4], 2), station_positions=stations), unseen.clone()
