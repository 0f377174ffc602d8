"""The running example of Foundations of User-Centric Cell-Free Massive MIMO (Demir, Björnson and Sanguinetti, 2021)."""

import numpy as np
import torch

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.network.clustering import select_stations
from mmimo_torch.network.correlation import check_scattering_size, elevated_scattering
from mmimo_torch.network.layouts import as_points, nearest_offsets
from mmimo_torch.network.legacy.configs import config_version
from mmimo_torch.network.network import Network
from mmimo_torch.network.rician import of_layout

_HEIGHT = 10.0  # Of the base stations over the users, in metres
_WAVELENGTH = 0.15  # In metres, at 2 GHz


def cell_free_network(
    num_stations: int = 100,
    num_users: int = 40,
    num_antennas: int = 4,
    num_pilots: int = 10,
    num_drops: int | None = None,
    seed: int = 0,
    *,
    side: float = 1000.0,
    coherence_symbols: int = 200,
    shadowing_db: float = 4.0,
    pathloss_exponent: float = 3.67,
    gain_at_1m_db: float = -30.5,
    spread_deg: float | None = 15.0,
    noise_power: float = 10**-12.4,
    k_factor: float | str = 0.0,
    dtype: torch.dtype = torch.float64,
) -> Network:
    """The running example of Foundations of User-Centric Cell-Free Massive MIMO, in watts.

    Base stations and users are uniform on a wrapped square. By default the gain is −30.5 − 36.7·log₁₀(distance in m)
    dB. At one base station, the shadowing of users δ apart has the correlation 2^(−δ/9 m). The book's users send 0.1 W.

    The first B users take a pilot each. Each later one takes the pilot that is weakest at its strongest base station.
    That base station serves it, and every base station also serves its strongest user on each pilot.

    Args:
        num_stations: A.
        num_users: U.
        num_antennas: M, at each base station.
        num_pilots: B.
        num_drops: the length of the leading axis, or None for one drop without it.
        seed: selects the drops. Drop n depends on it and on n alone.
        side: of the square, in metres. The book's density is one base station for each 100 m × 100 m.
        coherence_symbols: S.
        shadowing_db: the standard deviation in dB.
        pathloss_exponent: the gain falls by ten times this in dB for each tenfold distance.
        gain_at_1m_db: the gain at a distance of 1 m.
        spread_deg: of local scattering in azimuth and in elevation, or None for i.i.d. fading.
        noise_power: σ² in watts; the default is −94 dBm.
        k_factor: the Rician factor κ of every link, linear; or "3gpp", by which a link at r metres has a line of
            sight with the probability 1 − r/300, and then κ = 13 − 0.03·r dB. The gains stay as they are. Each
            link has the phase of its distance at 2 GHz.
        dtype: float32 or float64.
    """
    count = 1 if num_drops is None else checks.check_count("num_drops", num_drops, checks.MAX_DROPS, least=0)
    checks.check_count("num_stations", num_stations, checks.MAX_CELLS)
    checks.check_count("num_users", num_users, checks.MAX_USERS_PER_CELL)
    checks.check_count("num_pilots", num_pilots, checks.MAX_PILOTS)
    checks.check_size("The gains", (count, num_stations, num_users))
    checks.check_size("The shadowing's covariance", (count, num_users, num_users))
    if spread_deg is not None:
        antennas = checks.check_count("num_antennas", num_antennas, checks.MAX_ANTENNAS)
        check_scattering_size(count, num_stations, num_users, antennas)
    checks.check_number("shadowing_db", shadowing_db, 0, 40)
    checks.check_number("pathloss_exponent", pathloss_exponent, 0, 10)
    checks.check_decibels("gain_at_1m_db", gain_at_1m_db)
    checks.check_number("side", side, 100, 1e6)  # On a smaller torus that shadowing has no covariance matrix.

    # Positions are complex numbers.
    stations, users = np.empty((count, num_stations), complex), np.empty((count, 1, num_users), complex)
    white = np.empty((count, num_stations, num_users))
    for n in range(count):  # Each has a stream of its own.
        rng = np.random.default_rng(derive_seed(seed, "drop", n))
        stations[n], users[n] = (rng.uniform(0, side, (size, 2)) @ [1, 1j] for size in (num_stations, num_users))
        white[n] = rng.normal(size=white.shape[1:])
    images = side * np.array([x + 1j * y for x in (-1, 0, 1) for y in (-1, 0, 1)])
    offsets, apart = nearest_offsets(users, stations, images), np.abs(nearest_offsets(users, users[:, 0], images))
    distance = np.hypot(np.abs(offsets), _HEIGHT)
    shadowing = shadowing_db * white @ np.linalg.cholesky(2 ** (-apart[:, :, 0] / 9)).mT
    gains = 10 ** ((gain_at_1m_db - 10 * pathloss_exponent * np.log10(distance[:, :, 0]) + shadowing) / 10)
    pilots = weakest_pilots(gains, num_pilots)

    net = Network.cell_free(
        gains,
        pilots,
        num_pilots,
        num_antennas,
        coherence_symbols,
        noise_power,
        angles=np.angle(offsets[:, :, 0]),
        user_positions=as_points(users[:, 0]),
        station_positions=as_points(stations),
    )
    net = select_stations(net)
    # A linear array sees the sine of the azimuth times the cosine of the elevation.
    seen = np.arcsin((offsets.imag / distance).clip(-1, 1))
    phases = None if config_version() < 3 else torch.as_tensor(-2 * np.pi * distance / _WAVELENGTH)
    net = net.replace(line_of_sight=of_layout(seen, distance, num_antennas, k_factor, seed, phases))
    if spread_deg is not None:
        angles = (torch.as_tensor(angle) for angle in (np.angle(offsets), np.arcsin(_HEIGHT / distance)))
        net = net.replace(correlation=elevated_scattering(next(angles), next(angles), num_antennas, spread_deg))
    return (net[0] if num_drops is None else net).to(dtype)


def weakest_pilots(gains: np.ndarray, num_pilots: int, given: np.ndarray | None = None) -> np.ndarray:
    """The book's pilots [..., U] for gains [..., A, U], keeping the entries of `given` that are not negative."""
    pilots = np.broadcast_to(-1 if given is None else given, gains[..., 0, :].shape).copy()
    at_master = np.take_along_axis(gains, gains.argmax(-2)[..., None], -2)  # [..., u, v]
    for user in range(gains.shape[-1]):  # Each choice depends on those before it.
        taken = pilots[..., None] == np.arange(num_pilots)
        heard = np.where(taken.any(-2), (at_master[..., user, None, :] @ taken)[..., 0, :], -1)
        pilots[..., user] = np.where(pilots[..., user] < 0, heard.argmin(-1), pilots[..., user])
    return pilots
