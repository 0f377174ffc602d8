"""A Gauss rule in time: a few instants stand for all symbols of the payload."""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch

from mmimo_torch.network.mobility import phase_turned
from mmimo_torch.network.network import Network


def num_instants(net: Network) -> int:
    """The SE has a sharp dip wherever J₀ passes 0, first at 2.4, so from there on the rule needs many more."""
    assert net.doppler is not None
    phase = phase_turned(net.doppler, net.coherence_symbols - net.num_pilots)
    return 7 + math.ceil(max(0, phase - 1.2) + max(0, 40 * (phase - 2)))


def gauss_instants(net: Network) -> Sequence[tuple[float, float]]:
    return _rule(net.coherence_symbols - net.num_pilots, num_instants(net))


@lru_cache(maxsize=64)
def _rule(length: int, count: int) -> Sequence[tuple[float, float]]:
    """Exact for polynomials in √n, which puts nodes early, where the SE falls fastest at a high SNR.

    It follows Golub and Welsch (1969), with the polynomials' recursion from the Lanczos process.
    """
    x = torch.arange(1, length + 1, dtype=torch.float64, device="cpu").sqrt()
    basis = torch.full_like(x, length**-0.5).unsqueeze(0)
    while len(basis) < count:
        new = x * basis[-1]
        for _ in range(2):
            new = new - basis.T @ (basis @ new)
        basis = torch.cat([basis, (new / new.norm()).unsqueeze(0)])
    nodes, vectors = torch.linalg.eigh((basis * x) @ basis.T)
    return list(zip(nodes.square().tolist(), vectors[0].square().tolist(), strict=True))
