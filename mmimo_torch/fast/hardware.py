"""Behind hardware without memory, more blocks lower the sampling error faster than more symbols in each do."""

from mmimo_torch.link.acquisition import Acquisition
from mmimo_torch.network.network import Network


def some_symbols(parts: Acquisition, net: Network) -> int:
    """At least 32, and 512 samples for the gain control, which would follow the fading of fewer too closely."""
    return min(net.coherence_symbols - net.num_pilots, max(32, 512 // net.num_antennas))
