"""From nats to the SE."""

import math

from torch import Tensor

from mmimo_torch.network.network import Network


def to_bits(nats: Tensor, net: Network) -> Tensor:
    """The SE in bit/s/Hz, pre-log included, from ln(1 + SINR)."""
    return (nats * (net.prelog / math.log(2))).to(net.dtype)
