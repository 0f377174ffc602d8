"""All that the blocks say of a `DownlinkSE` at fixed uplink powers, for a search that tries many ρ."""

from typing import TypeAlias

from torch import Tensor

from mmimo_torch.efficiency.coupling import Coupling
from mmimo_torch.efficiency.downlink import DownlinkSE, couplings, on_true_channels
from mmimo_torch.efficiency.link_coupling import LinkCoupling, link_statistic
from mmimo_torch.efficiency.sources import antennas
from mmimo_torch.efficiency.station_power import Shares, share_statistic
from mmimo_torch.link.block_loop import Tile, over_blocks
from mmimo_torch.link.combiners.combiner import our_name
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free

AnyCoupling: TypeAlias = Coupling | LinkCoupling


def moments_of(layer: DownlinkSE, net: Network, p: Tensor, width: int) -> tuple[AnyCoupling, Shares | None]:
    """The coupling at p = τ, and the shares of a centralised precoder. `width` is the most users of a base station."""
    unit_norm = layer.normalization == "block"

    def whole(coupling: AnyCoupling, tile: Tile) -> list[Tensor]:
        return [
            part.squeeze(0) for part in (coupling.widened(width) if isinstance(coupling, LinkCoupling) else coupling)
        ]

    with layer._at_work(net) as blocks:
        if not is_cell_free(net):
            return Coupling(*couplings(layer, whole, blocks, net, (p, p))[0]), None
        layer._warn_of_few_blocks()
        if layer._by_link():
            source = antennas(net, layer, layer._layers, apart=bool(our_name(layer.combiner)))
            (found,) = over_blocks(source, [link_statistic(0, unit_norm, net, whole)], blocks, net, (p, p))
            return LinkCoupling(*found), None
        wanted = [on_true_channels(net, 0, unit_norm, whole), share_statistic(0, unit_norm, net)]
        found, shares = over_blocks(antennas(net, layer, layer._layers), wanted, blocks, net, (p, p))
        return Coupling(*found), Shares(*shares)
