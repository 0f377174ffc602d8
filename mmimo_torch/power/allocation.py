"""Powers with their SE and the figures that describe them, and the record of a search."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from mmimo_torch.base.shapes import PerUser
from mmimo_torch.network.network import Network
from mmimo_torch.power.limits import block_energy
from mmimo_torch.power.utility import geometric_mean, minimum, sum_per_cell


class About(NamedTuple):
    """What the table of a result says in words."""

    name: str
    objective: str
    weighted: bool
    scoring: str
    own_rules: tuple[str, ...] = ()
    consumption: str = ""


@dataclass(frozen=True, repr=False)
class Allocation:
    """Powers [..., L, K], the SE that they score, and for each drop [...] the objective and the metrics.

    The metrics are "sum_se_per_cell", "geometric_mean", "percentile_5", "minimum" and "energy". Targets add
    "target_share", and a consumption "bits_per_joule". Each is a figure of one drop: for the percentile of all users,
    pool `se`. `network` holds the pilots and the clusters that the allocation uses. In the downlink `payload_power` is
    ρ, and for distributed precoders that has the shape of the gains.
    """

    pilot_power: PerUser
    payload_power: PerUser
    se: PerUser
    objective: Tensor
    metrics: dict[str, Tensor]
    network: Network

    @property
    def _user_power(self) -> PerUser:
        """The payload power, as each user's sum where there is one for each link."""
        return self.payload_power.sum(-3) if self.payload_power.ndim > self.se.ndim else self.payload_power

    def __repr__(self) -> str:
        return f"Allocation(shape={list(self.se.shape)}, mean objective={float(self.objective.mean()):.4g})"


@dataclass(frozen=True, repr=False)
class ResultFields(Allocation):
    """The fields of a `PowerResult`, which a `Comparison` reads."""

    baselines: dict[str, Allocation]
    converged: Tensor
    iterations: Tensor
    kept_baseline: Tensor
    by_pilot_length: dict[int, Tensor]
    target_share: Tensor | None
    unmet: Tensor | None
    _about: About = About("optimised", "own", False, "the SE that was given")


def metrics(net: Network, present: Tensor, p: PerUser, tau: PerUser, se: PerUser) -> dict[str, Tensor]:
    """Figures for each drop, over the users that are present. The energy is that of the mean user in one block."""
    active = present.to(se.dtype)
    return {
        "sum_se_per_cell": sum_per_cell(se, active),
        "geometric_mean": geometric_mean(se, active),
        "percentile_5": se.masked_fill(~present, math.nan).flatten(-2).nanquantile(0.05, dim=-1),
        "minimum": minimum(se, active),
        "energy": block_energy(net, p, tau).sum((-2, -1)) / active.sum((-2, -1)),
    }
