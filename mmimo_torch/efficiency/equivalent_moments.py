"""The deterministic equivalent of M-MMSE's moments under i.i.d. fading, which gives that of the downlink.

With the received powers a_b on the pilots, and the root t of M = t + Σ_b a_b·t/(1 + a_b·t), the vector lets the share
f_b² = 1/(1 + a_b·t)² of pilot b through, and has the array gain G = t + Σ_b f_b·(1 − f_b).
"""

import torch

from mmimo_torch.base.products import unit_columns
from mmimo_torch.base.tensors import take
from mmimo_torch.efficiency.closed_forms import estimate_variance, on_channels
from mmimo_torch.efficiency.moment_table import StationMoments
from mmimo_torch.efficiency.received_powers import pilot_variances, received_powers
from mmimo_torch.efficiency.theorems import effective_antennas
from mmimo_torch.link.block_loop import Powers
from mmimo_torch.network.links import Links

_ROOT_VARIANCE = 0.25  # The variance of √Gamma(n) for a large n


def equivalent_moments(unit_norm: bool, links: Links, powers: Powers) -> StationMoments:
    """With unit norm in each block the user's own pilot only scales g, so it leaves t and G."""
    p, tau = powers["p"].double(), powers["tau"].double()
    per_pilot = received_powers(links, pilot_variances(links, p), tau)
    users, a = links.served_users, per_pilot.weights.unsqueeze(-2)
    own = unit_columns(take(links.pilots, users.numbers), links.net.num_pilots).mT
    a = a * own.logical_not() if unit_norm else a
    t = effective_antennas(a, links.net.num_antennas)
    f = (1 + a * t).reciprocal()
    gain, through = t + (f * (1 - f)).sum(-1, keepdim=True), f.square().expand(own.shape)
    if unit_norm:
        gain, through = gain - _ROOT_VARIANCE, torch.where(own, _ROOT_VARIANCE, through)
    norm = take(estimate_variance(links, p), users.numbers) * users.valid  # In cells it only says who has a vector.
    return on_channels(StationMoments(own * gain.clamp_min(1e-300).sqrt(), through, norm), links, p)
