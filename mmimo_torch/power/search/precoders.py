"""The SE of the downlink, whose precoders stay fixed while a search moves ρ."""

from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, cast

import torch
from torch import Tensor

from mmimo_torch.efficiency.ageing import instants_of
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.moment_table import MomentTable
from mmimo_torch.efficiency.moments import Moments
from mmimo_torch.efficiency.sampling_layer import SampledEstimate
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import assigned_like
from mmimo_torch.power.limits import payload_rows
from mmimo_torch.power.search.drops import SE, Drops


@dataclass(frozen=True, eq=False)
class FixedPrecoders(SE):
    """A `DownlinkSE` at fixed uplink powers. Its blocks are drawn once for each drop, and leave a formula in ρ.

    Where no table of moments holds, it `simulates`: the layer is called each time.
    """

    most_kept: int = 0
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)  # a cache, not state

    def __call__(self, drops: Drops, powers: Tensor) -> Tensor:
        if self.simulates:
            return cast(DownlinkSE, self.layer)(*self._arguments(drops, powers)).double()
        return self.moments(drops)._downlink_se(payload_rows(powers).squeeze(-2 if self.by_link else -3))

    def estimate(self, drops: Drops, powers: Tensor) -> SampledEstimate:
        return cast(DownlinkSE, self.layer).estimate(*self._arguments(drops, powers))

    @property
    def by_link(self) -> bool:
        return cast(DownlinkSE, self.layer)._by_link()

    def moments(self, drops: Drops) -> Moments:
        if self not in drops.cache:
            drops.cache[self] = self.moments_of_rows(drops.rows, drops.net, drops.limits.held)
        return drops.cache[self]

    def moments_of_rows(self, rows: Tensor, net: Network, p: Tensor) -> Moments:
        """Of the drops of these numbers, with the pilots and the clusters of `net`."""
        assigned, times = [x for x in (net.pilots, net.serving) if x is not None], instants_of(self.net)
        keys: list[Any] = [(row, net.device, net.num_pilots) for row in rows.tolist()]
        for part in assigned:
            parts = part.expand(len(net), -1, -1).numpy(force=True)
            keys = [(*key, own.tobytes()) for key, own in zip(keys, parts, strict=True)]
        if missing := [n for n, key in enumerate(keys) if key not in self._kept]:
            some = torch.tensor(missing, device="cpu")
            seen = assigned_like(self.net[rows[some]].to(net.device), net[some])
            with torch.no_grad():
                powers = dict.fromkeys(("p", "tau"), p[some].to(seen.dtype))
                found = cast(DownlinkSE, self.layer)._moments(seen, powers, times)._table
            self._kept.update({keys[n]: found.map(itemgetter(position)) for position, n in enumerate(missing)})
        self._kept.update({key: self._kept.pop(key) for key in keys})  # Those in use go last.
        table = MomentTable.stacked([self._kept[key] for key in keys])
        for key in list(self._kept)[: -max(self.most_kept, len(keys))]:
            del self._kept[key]
        return Moments(table, net, times, self.by_link, "none")

    def _arguments(self, drops: Drops, powers: Tensor) -> tuple[Network, Tensor, Tensor, Tensor]:
        net = drops.seen_by(self)
        p, rho = (part.to(net.dtype) for part in drops.limits.apart(powers))
        return net, p, p, rho
