"""Random drops of users on wrapped grids of cells. Drop n depends on the seed and on n alone."""

import math
from collections.abc import Callable

import numpy as np
import torch

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.network.correlation import check_scattering_size, local_scattering
from mmimo_torch.network.network import Network
from mmimo_torch.network.rician import of_layout

# Positions are complex numbers. Axial coordinates (q, r) stand for q + r·_SIXTH.
_SIXTH = complex(0.5, math.sqrt(3) / 2)
_PAPER_COLOURS: dict[int, Callable[[int, int], int]] = {
    3: lambda q, r: (q - r) % 3,
    4: lambda q, r: q % 2 + 2 * (r % 2),
    7: lambda q, r: (q + 3 * r) % 7,
}


def hex_network(
    users_per_cell: int = 10,
    pilot_reuse: int = 4,
    num_antennas: int = 100,
    num_drops: int | None = None,
    seed: int = 0,
    *,
    num_cells: int = 19,
    coherence_symbols: int = 300,
    shadowing_db: float = math.sqrt(5),
    pathloss_exponent: float = 3.7,
    radius: float = 500.0,
    gain_at_1m_db: float = 0.0,
    noise_power: float = 1.0,
    spread_deg: float | None = None,
    k_factor: float | str = 0.0,
    dtype: torch.dtype = torch.float64,
) -> Network:
    """The paper's network: wrapped hexagonal cells, users uniform beyond 0.14 radii, and gain C/distance^κ.

    Args:
        users_per_cell: K.
        pilot_reuse: β, a hexagonal number (1, 3, 4, 7, 9, 12, ...). There are β·K pilots.
        num_antennas: M.
        num_drops: the length of the leading axis, or None for one drop without it.
        seed: selects the drops.
        num_cells: L, a hexagonal number. With 19, some cells across the seam share pilots. There is no seam with
            21 for reuse 3 and 7, or 28 for reuse 4 and 7.
        coherence_symbols: S.
        shadowing_db: the standard deviation of C in dB, independent for each link. The paper's variance is 5.
        pathloss_exponent: κ.
        radius: from a base station to a corner of its cell, in metres.
        gain_at_1m_db: the paper leaves this at 0. Set it and `noise_power` to get powers in watts.
        noise_power: σ².
        spread_deg: the angular spread of `local_scattering` on a linear array, or None for i.i.d. fading.
        k_factor: the Rician factor κ of every link, linear; or "3gpp", by which a link at r metres has a line of
            sight with the probability 1 − r/300, and then κ = 13 − 0.03·r dB. The gains stay as they are.
        dtype: float32 or float64.
    """
    _check_sizes(num_drops, num_cells, users_per_cell)
    if spread_deg is not None:
        antennas = checks.check_count("num_antennas", num_antennas, checks.MAX_ANTENNAS)
        check_scattering_size(num_drops or 1, num_cells, num_cells, users_per_cell, antennas)
    checks.check_number("shadowing_db", shadowing_db, 0, 40)
    checks.check_number("pathloss_exponent", pathloss_exponent, 0, 10)
    scale = checks.check_decibels("gain_at_1m_db", gain_at_1m_db)
    colour = _colouring(pilot_reuse)
    i, j = _wrap_vector(num_cells, pilot_reuse)
    cells = sorted(_representatives(i, j).values())
    spacing = math.sqrt(3) * checks.check_positive("radius", radius)
    stations = spacing * np.array([q + r * _SIXTH for q, r in cells])
    images = np.append(spacing * (i + j * _SIXTH) * _SIXTH ** np.arange(6), 0)

    def drop(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        offsets = np.zeros((num_cells, users_per_cell), complex)
        while (near := np.abs(offsets) < 0.14).any():
            # A hexagon is three rhombi.
            u, v, third = rng.random((3, near.sum()))
            offsets[near] = 1j * (u + v * _SIXTH**2) * _SIXTH ** (2 * np.floor(3 * third))
        users = stations[:, None] + radius * offsets
        distance = np.abs(links := nearest_offsets(users, stations, images))
        return (
            users,
            links,
            scale * 10 ** (rng.normal(0, shadowing_db, distance.shape) / 10) / distance**pathloss_exponent,
        )

    users, offsets, gains = _draw(drop, num_drops, seed, (num_cells, users_per_cell))
    net = Network(
        gains,
        _pilots([colour(q, r) for q, r in cells], users_per_cell),
        pilot_reuse * users_per_cell,
        num_antennas,
        coherence_symbols,
        noise_power,
        line_of_sight=of_layout(np.angle(offsets), np.abs(offsets), num_antennas, k_factor, seed),
        angles=np.angle(offsets),
        user_positions=as_points(users),
        station_positions=as_points(stations),
        warn=False,
    ).to(dtype)
    return _scattered(net, spread_deg, approximate=False)


def square_network(
    users_per_cell: int = 10,
    pilot_reuse: int = 4,
    num_antennas: int = 100,
    num_drops: int | None = None,
    seed: int = 0,
    *,
    coherence_symbols: int = 200,
    shadowing_db: float = 10.0,
    spread_deg: float | None = 10.0,
    noise_power: float = 10**-12.4,
    k_factor: float | str = 0.0,
    dtype: torch.dtype = torch.float64,
) -> Network:
    """The running example of Massive MIMO Networks: 16 square cells wrapped on 1 km × 1 km, in watts.

    The gain is −35.3 − 37.6·log₁₀(distance in m) dB. Shadowing is redrawn until the serving base station is the
    strongest, and users keep 35 m from it. The book's users send 0.1 W.

    Args:
        users_per_cell: K.
        pilot_reuse: 1, 2 or 4.
        num_antennas: M.
        num_drops: the length of the leading axis, or None for one drop without it.
        seed: selects the drops.
        coherence_symbols: S.
        shadowing_db: the standard deviation in dB.
        spread_deg: the angular spread of small-angle local scattering, or None for i.i.d. fading.
        noise_power: σ² in watts; the default is −94 dBm.
        k_factor: the Rician factor κ of every link, linear; or "3gpp", by which a link at r metres has a line of
            sight with the probability 1 − r/300, and then κ = 13 − 0.03·r dB. The gains stay as they are.
        dtype: float32 or float64.
    """
    _check_sizes(num_drops, 16, users_per_cell)
    checks.check_number("shadowing_db", shadowing_db, 0, 40)
    if pilot_reuse not in (1, 2, 4):
        raise ValueError(f"pilot_reuse must be 1, 2 or 4 on the square grid, got {pilot_reuse!r}.")
    if spread_deg is not None:
        check_scattering_size(num_drops or 1, 16, 16, users_per_cell, num_antennas)
    row, column = np.divmod(np.arange(16), 4)
    colours = {1: 0 * row, 2: (row + column) % 2, 4: column % 2 + 2 * (row % 2)}[pilot_reuse]
    stations = 250 * (column + 0.5 + 1j * (row + 0.5))
    images = 1000 * np.array([x + 1j * y for x in (-1, 0, 1) for y in (-1, 0, 1)])

    def drop(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        offsets = np.zeros((16, users_per_cell), complex)
        while (near := np.abs(offsets) < 35).any():
            offsets[near] = rng.uniform(-125, 125, (near.sum(), 2)) @ [1, 1j]
        users = stations[:, None] + offsets
        mean = -35.3 - 37.6 * np.log10(np.abs(links := nearest_offsets(users, stations, images)))
        level, redraw = mean.copy(), np.ones(users.shape, bool)
        while redraw.any():
            level[:, redraw] = rng.normal(mean[:, redraw], shadowing_db)
            redraw = level.argmax(0) != np.arange(16)[:, None]
        return users, links, 10 ** (level / 10)

    users, offsets, gains = _draw(drop, num_drops, seed, (16, users_per_cell))
    net = Network(
        gains,
        _pilots(colours.tolist(), users_per_cell),
        pilot_reuse * users_per_cell,
        num_antennas,
        coherence_symbols,
        noise_power,
        line_of_sight=of_layout(np.angle(offsets), np.abs(offsets), num_antennas, k_factor, seed),
        angles=np.angle(offsets),
        user_positions=as_points(users),
        station_positions=as_points(stations),
        warn=False,
    ).to(dtype)
    return _scattered(net, spread_deg, approximate=True)


def _scattered(net: Network, spread_deg: float | None, approximate: bool) -> Network:
    if spread_deg is None or net.angles is None:
        return net
    return net.replace(
        correlation=local_scattering(net.angles, net.num_antennas, spread_deg, approximate, compact=True)
    )


def has_seam(num_cells: int, pilot_reuse: int) -> bool:
    """Whether some cells across the wrap-around share pilots at less than the reuse distance."""
    return not _keeps_colours(*_wrap_vector(num_cells, pilot_reuse), pilot_reuse)


def cells_without_seam(pilot_reuse: int) -> int:
    """The smallest such cluster with at least the paper's 19 cells."""
    sizes = sorted({i * i + i * j + j * j for i in range(65) for j in range(i + 1)})
    return next(size for size in sizes if size >= 19 and not has_seam(size, pilot_reuse))


def _wrap_vector(num_cells: int, pilot_reuse: int) -> tuple[int, int]:
    """Of those that give this many cells, one that maps each colour onto itself if there is one."""
    wraps = _lattice_vectors("num_cells", num_cells)
    return next((wrap for wrap in wraps if _keeps_colours(*wrap, pilot_reuse)), wraps[0])


def _keeps_colours(i: int, j: int, pilot_reuse: int) -> bool:
    colour = _colouring(pilot_reuse)
    return colour(i, j) == colour(-j, i + j) == colour(0, 0)


def _check_sizes(num_drops: int | None, num_cells: int, users_per_cell: int) -> None:
    drops = 1 if num_drops is None else checks.check_count("num_drops", num_drops, checks.MAX_DROPS, least=0)
    checks.check_count("num_cells", num_cells, checks.MAX_CELLS)
    checks.check_count("users_per_cell", users_per_cell, checks.MAX_USERS_PER_CELL)
    checks.check_size("The gains", (drops, num_cells, num_cells, users_per_cell))


def _draw(
    drop: Callable[[np.random.Generator], tuple[np.ndarray, ...]],
    num_drops: int | None,
    seed: int,
    shape: tuple[int, int],
) -> tuple[np.ndarray, ...]:
    count = 1 if num_drops is None else num_drops
    users, gains = np.empty((count, *shape), complex), np.empty((count, shape[0], *shape))
    offsets = np.empty(gains.shape, complex)
    for n in range(count):
        users[n], offsets[n], gains[n] = drop(np.random.default_rng(derive_seed(seed, "drop", n)))
    return (users[0], offsets[0], gains[0]) if num_drops is None else (users, offsets, gains)


def nearest_offsets(users: np.ndarray, stations: np.ndarray, images: np.ndarray) -> np.ndarray:
    """[..., L, L, K]: from the nearest image of each base station to each user."""
    direct = users[..., None, :, :] - stations[..., None, None]
    nearest = direct
    for image in images:
        nearest = np.where(np.abs(direct - image) < np.abs(nearest), direct - image, nearest)
    return nearest


def as_points(positions: np.ndarray) -> np.ndarray:
    return np.stack([positions.real, positions.imag], axis=-1)


def _pilots(colours: list[int], users_per_cell: int) -> np.ndarray:
    return np.array(colours)[:, None] * users_per_cell + np.arange(users_per_cell)


def _lattice_vectors(name: str, size: int) -> list[tuple[int, int]]:
    """Each (i, j) with i² + ij + j² = size."""
    reach = range(math.isqrt(checks.check_count(name, size, checks.MAX_CELLS)) + 1)
    vectors = [(i, j) for i in reversed(reach) for j in reach if i * i + i * j + j * j == size]
    if not vectors:
        raise ValueError(
            f"{name} must be a hexagonal number i² + ij + j² (1, 3, 4, 7, 9, 12, 13, 19, ...), got {size}."
        )
    return vectors


def _coset(q: int, r: int, i: int, j: int) -> tuple[int, int]:
    """Equal for two cells that differ by the vector (i, j) and its rotations."""
    size = i * i + i * j + j * j
    return (q * (i + j) + r * j) % size, (r * i - q * j) % size


def _representatives(i: int, j: int) -> dict[tuple[int, int], tuple[int, int]]:
    """The cell nearest the origin in each coset."""
    span = range(-i - j, i + j + 1)
    farthest_first = sorted(((q * q + q * r + r * r, q, r) for q in span for r in span), reverse=True)
    return {_coset(q, r, i, j): (q, r) for _, q, r in farthest_first}


def _colouring(pilot_reuse: int) -> Callable[[int, int], int]:
    i, j = _lattice_vectors("pilot_reuse", pilot_reuse)[0]
    numbers = {coset: n for n, coset in enumerate(sorted(_representatives(i, j)))}
    return _PAPER_COLOURS.get(pilot_reuse, lambda q, r: numbers[_coset(q, r, i, j)])
