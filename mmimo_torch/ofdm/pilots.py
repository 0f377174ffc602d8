"""Books of pilots for a resource grid: 3GPP's demodulation reference signals, and plain combs."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks

Scrambling: TypeAlias = int | Iterable[int]

# TS 38.211, Tables 6.4.1.1.3-3 and -4, for a slot of 14 symbols: the first symbol of each position, by their number.
_POSITIONS = {1: ([2], [2, 11], [2, 7, 11], [2, 5, 8, 11]), 2: ([2], [2, 10])}
MAX_SUBCARRIERS = 16_384


def dmrs(
    num_ports: int = 4,
    num_subcarriers: int = 48,
    *,
    config_type: int = 1,
    length: int = 1,
    additional_positions: int = 1,
    scrambling_ids: Scrambling = 1,
    slot_number: int = 0,
) -> Tensor:
    """The pilots of 5G's uplink, after 3GPP TS 38.211, 6.4.1.1, as a book [ports, 14, F] for `ResourceGrid`.

    Two ports share the same subcarriers and differ by a cover code, and with double symbols four do. Data go on the
    subcarriers that none of the ports uses. The mapping is of type A, with the first pilots in symbol 2.

    Args:
        num_ports: the first ones of the standard. Type 1 has 4 and type 2 has 6, or twice that with double symbols.
        num_subcarriers: F, a multiple of 12.
        config_type: 1 for every other subcarrier, or 2 for two of every six.
        length: 1 for single symbols, or 2 for double ones.
        additional_positions: up to 3, or 1 with double symbols. One gives the symbols 2 and 11.
        scrambling_ids: the cell's identity, which selects the sequence. A list gives each cell a book of its own,
            [L, ports, 14, F], as in a real network.
        slot_number: in the frame. The sequence depends on it too.
    """
    groups = 1 + checks.check_count("config_type", config_type, 2)
    positions = _POSITIONS[checks.check_count("length", length, 2)]
    starts = positions[checks.check_count("additional_positions", additional_positions, len(positions) - 1, least=0)]
    if checks.check_count("num_ports", num_ports, 4096) > 2 * groups * length:
        raise ValueError(
            f"Type {config_type} has {2 * groups * length} ports at length {length}, got num_ports={num_ports}. Take "
            "length=2 or config_type=2, or combs for any number."
        )
    if checks.check_count("num_subcarriers", num_subcarriers, MAX_SUBCARRIERS) % 12:
        raise ValueError(f"num_subcarriers must be whole resource blocks of 12, got {num_subcarriers}.")
    symbols = [start + second for start in starts for second in range(length)]
    r = _sequences(scrambling_ids, symbols, num_subcarriers // groups, slot_number)  # [..., symbols, m]
    m, book = np.arange(r.shape[-1]), np.zeros((*r.shape[:-2], num_ports, 14, num_subcarriers), complex)
    for port in range(num_ports):
        group = port // 2 % groups
        subcarriers = 2 * m + group if config_type == 1 else 6 * (m // 2) + m % 2 + 2 * group
        cover = (-1.0) ** (port * m + port // (2 * groups) * np.arange(len(symbols))[:, None])
        book[..., port, np.array(symbols)[:, None], subcarriers] = cover * r
    return _boosted(book)


def combs(
    num_ports: int = 4,
    num_subcarriers: int = 48,
    symbols: Sequence[int] = (2, 11),
    *,
    num_symbols: int = 14,
    scrambling_ids: Scrambling | None = None,
) -> Tensor:
    """A book [ports, T, F] in which port b has the subcarriers b, b + ports, b + 2·ports and so on.

    Args:
        num_ports: at most the subcarriers.
        num_subcarriers: F.
        symbols: those that carry the pilots, counted from 0.
        num_symbols: T.
        scrambling_ids: as for `dmrs`. By default all pilots are the same number.
    """
    checks.check_count("num_ports", num_ports, checks.check_count("num_subcarriers", num_subcarriers, MAX_SUBCARRIERS))
    last = checks.check_count("num_symbols", num_symbols, 1024) - 1
    rows = sorted({checks.check_count("A pilot symbol", symbol, last, least=0) for symbol in symbols})
    if not rows:
        raise ValueError("symbols is empty. List at least one that carries pilots.")
    r = np.ones((1, 1)) if scrambling_ids is None else _sequences(scrambling_ids, rows, num_subcarriers, 0)
    book = np.zeros((*r.shape[:-2], num_ports, num_symbols, num_subcarriers), complex)
    own = np.arange(num_subcarriers) % num_ports == np.arange(num_ports)[:, None, None]
    book[..., rows, :] = own * r[..., None, :, :]
    return _boosted(book)


def _boosted(book: np.ndarray) -> Tensor:
    """Each port with the power of all the elements that carry no data."""
    energy, used = (abs(book) ** 2).sum((-2, -1), keepdims=True), book.any(tuple(range(book.ndim - 2))).sum()
    return torch.as_tensor(book * np.sqrt(used / energy), dtype=torch.complex64)


def _sequences(ids: Scrambling, symbols: Sequence[int], count: int, slot_number: int) -> np.ndarray:
    """r(m) [..., symbols, count] of 6.4.1.1.1.1: QPSK from a Gold sequence that starts anew in each symbol."""
    several = isinstance(ids, Iterable) and getattr(ids, "ndim", 1) > 0
    cells = [checks.check_count("A scrambling id", one, 65_535, least=0) for one in (ids if several else [ids])]  # type: ignore[union-attr]
    if not cells:
        raise ValueError("scrambling_ids is empty. List one for each cell.")
    cell, time = (
        np.array(cells)[:, None],
        14 * checks.check_count("slot_number", slot_number, 639, 0) + np.array(symbols),
    )
    signs = 1.0 - 2 * _gold((2**17 * (time + 1) * (2 * cell + 1) + 2 * cell) % 2**31, 2 * count)
    r = signs[..., 0::2] + 1j * signs[..., 1::2]
    return r if several else r[0]


def _gold(start: np.ndarray, count: int) -> np.ndarray:
    """The bits c(n) of 5.2.1, from two shift registers of length 31 after 1600 steps."""
    first, second = np.zeros(1660 + count, np.int8), np.zeros((*start.shape, 1660 + count), np.int8)
    first[0], second[..., :31] = 1, start[..., None] >> np.arange(31) & 1
    for n in range(0, 1600 + count, 28):  # The next 28 bits depend only on known ones.
        first[n + 31 : n + 59] = first[n + 3 : n + 31] ^ first[n : n + 28]
        second[..., n + 31 : n + 59] = sum(second[..., n + k : n + k + 28] for k in range(4)) % 2
    return (first ^ second)[..., 1600 : 1600 + count]
