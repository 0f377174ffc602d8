"""A Gauss rule in time: a few instants stand for all symbols of the payload."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import torch

from mmimo_torch.efficiency.ageing import check_instants
from mmimo_torch.network.mobility import phase_turned
from mmimo_torch.network.network import Network

_MOST_NODES = 100


def num_instants(net: Network) -> int:
    """The SE has a sharp dip wherever J₀ passes 0, first at 2.4, so from there on the rule needs many more.

    Near such a zero the SINR is up to M·J₀², so the dip narrows as 1/√M.
    """
    assert net.doppler is not None
    phase = phase_turned(net.doppler, net.coherence_symbols - net.num_pilots)
    antennas = net.num_antennas * (1 if net.serving is None else net.num_stations)
    return 7 + math.ceil(max(0, phase - 1.2) + max(0, 40 * (phase - 2)) * max(1, math.sqrt(antennas / 24)))


def gauss_instants(net: Network) -> Sequence[tuple[float, float]]:
    """A long rule is split over equal parts of the payload, since its cost grows as the square of its nodes."""
    length, count = net.coherence_symbols - net.num_pilots, num_instants(net)
    check_instants(count, net)
    parts = math.ceil(count / _MOST_NODES)
    return [
        (symbol, weight * (stop - start) / length)
        for start, stop in pairwise(n * length // parts for n in range(parts + 1))
        for symbol, weight in _rule(start, stop, math.ceil(count / parts))
    ]


@lru_cache(maxsize=256)
def _rule(start: int, stop: int, count: int) -> Sequence[tuple[float, float]]:
    """Exact for polynomials in √n, which puts nodes early, where the SE falls fastest at a high SNR.

    It follows Golub and Welsch (1969), with the polynomials' recursion from the Lanczos process.
    """
    x = torch.arange(start + 1, stop + 1, dtype=torch.float64, device="cpu").sqrt()
    basis = torch.full_like(x, len(x) ** -0.5).unsqueeze(0)
    while len(basis) < count:
        new = x * basis[-1]
        for _ in range(2):
            new = new - basis.T @ (basis @ new)
        basis = torch.cat([basis, (new / new.norm()).unsqueeze(0)])
    nodes, vectors = torch.linalg.eigh((basis * x) @ basis.T)
    return list(zip(nodes.square().tolist(), vectors[0].square().tolist(), strict=True))
