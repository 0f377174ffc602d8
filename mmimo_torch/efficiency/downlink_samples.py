"""The downlink SE and duality from samples of any precoders and channels. `DownlinkSE` builds on these."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Channel, PerUser, Power, Vectors
from mmimo_torch.efficiency.bounds import dual_powers
from mmimo_torch.efficiency.estimation_bound import estimation_bound
from mmimo_torch.efficiency.moment_table import Form, MomentTable
from mmimo_torch.efficiency.moments import as_rows, check_downlink_power, downlink_nats
from mmimo_torch.efficiency.sampled_moments import moment_statistic
from mmimo_torch.efficiency.sampling_layer import (
    SampledEstimate,
    jackknife,
    jackknife_groups,
    warn_of_few_blocks,
)
from mmimo_torch.efficiency.sources import samples
from mmimo_torch.efficiency.without_table import rates_without_table
from mmimo_torch.link.block_loop import Blocks, Source, Tile, over_blocks
from mmimo_torch.network.links import Links, check_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, require_still

DOWNLINK_BOUNDS = ("hardening", "estimation", "genie")
NORMALIZATIONS = ("block", "mean")


@guarded
def downlink_se(
    vectors: Vectors,
    channel: Channel,
    net: Network,
    downlink_power: Power,
    normalization: str | None = None,
    *,
    bound: str = "hardening",
    distributed: bool = False,
    standard_errors: bool = False,
) -> Any:
    """The downlink SE [..., L, K] of any precoders on the true channels, in bit/s/Hz.

    Args:
        vectors: g [N, ..., L, M, K], for N blocks and every base station.
        channel: h [N, ..., L, L, K, M].
        net: the network.
        downlink_power: ρ [..., L, K], which a base station spends on each of its users. If `distributed`, there is
            one for each link, in the shape of `net.gains`, and a link that is not served sends nothing.
        normalization: "block" gives each precoder unit norm in each block, as in the textbook. "mean" gives it unit
            mean power. The default is "block", or "mean" if `distributed`, as in the cell-free book. "none" sends the
            vectors as they are, times √ρ.
        bound: "hardening", for users who know only the mean of their precoded channel. Or "estimation", for users
            who learn it from the payload, which is the higher unless the channel hardens well. Or "genie", for
            users who know their gains in each block, which is not achievable without downlink pilots.
        distributed: in a cell-free network, each base station normalises its part of a precoder alone.
        standard_errors: return (se, standard_error, cell_standard_error) instead.
    """
    form, bound = (
        form_of(checked_normalization(normalization, distributed), distributed),
        checked_bound(bound, distributed),
    )
    check_bound_of([form], bound)
    rho = check_downlink_power(downlink_power, net, distributed)
    if normalization is None and is_cell_free(net):
        warn_of_default(form)
    schedule = rho.ndim > 2 + len(net.batch_shape) and len(rho) > 1
    source, blocks, rho = _of_samples(vectors, channel, net, rho, standard_errors, bound != "genie")
    if schedule and len(rho) == len(channel):
        checks.warn(
            f"downlink_power has a first axis of {len(rho)}, like the blocks. It is read as that many allocations, "
            'each held over all blocks. For a power in each block, scale the vectors, and use normalization="none".'
        )
    if bound == "estimation":
        (found,) = estimation_bound(source, 1, form.unit_norm, blocks, net, {"rho": rho}, standard_errors)
    elif bound == "genie" or distributed or form.as_sent:
        (found,) = rates_without_table(source, [form], bound == "genie", blocks, net, {"rho": rho}, standard_errors)
    else:
        statistic = moment_statistic(0, form, net, partial(hardening_se, form, standard_errors))
        (found,) = over_blocks(source, [statistic], blocks, net, {"rho": rho})
    return SampledEstimate(*found) if standard_errors else found[0]


@guarded
def duality_powers(vectors: Vectors, channel: Channel, net: Network, payload_power: Power) -> PerUser:
    """The ρ [..., L, K] at which `downlink_se(..., "mean")` equals `empirical_se` at τ. Then Σρ = Στ.

    Takes g [N, ..., L, M, K], the channel [N, ..., L, L, K, M] and τ [..., L, K].
    """
    source, blocks, tau = _of_samples(vectors, channel, net, check_power("payload_power", payload_power, net), False)
    return over_blocks(source, [moment_statistic(0, Form(), net, dual_of_table)], blocks, net, {"tau": tau})[0][0]


def checked_normalization(normalization: str | None, distributed: bool) -> str:
    usual = "mean" if distributed else "block"
    return checks.check_choice(
        "normalization", usual if normalization is None else normalization, (*NORMALIZATIONS, "none")
    )


def form_of(normalization: str, by_link: bool, held: bool = False) -> Form:
    return Form(by_link, normalization == "block", held, normalization == "none")


def check_bound_of(forms: Sequence[Form], bound: str) -> None:
    if bound == "estimation" and any(form.as_sent for form in forms):
        raise ValueError('The estimation bound takes normalised precoders. Use bound="hardening" or "genie".')


def warn_of_default(form: Form) -> None:
    if form.unit_norm and not form.by_link:
        checks.warn(
            'These centralised precoders have unit norm in each block, by the default normalization="block". The '
            'cell-free book and our power control take "mean", which can give a far other SE. Set normalization.'
        )


def checked_bound(bound: str, distributed: bool) -> str:
    if checks.check_choice("bound", bound, DOWNLINK_BOUNDS) == "estimation" and distributed:
        raise ValueError('The estimation bound has no form for distributed precoders. Use bound="hardening".')
    return bound


def hardening_se(form: Form, errors: bool, table: MomentTable, tile: Tile) -> list[Tensor]:
    return jackknife(downlink_nats(table, tile, form.by_link), tile.net, errors)


def dual_of_table(table: MomentTable, tile: Tile) -> list[Tensor]:
    tau = tile.powers["tau"]
    return [dual_powers(table, as_rows(tau)).reshape(tau.shape).to(tile.net.dtype)]


def _of_samples(
    vectors: Vectors, channel: Channel, net: Network, power: Tensor, errors: bool, biased: bool = True
) -> tuple[Source, Blocks, Tensor]:
    require_still(net, "A function of samples, which have no time axis,", "DownlinkSE")
    source, power = samples(vectors, channel, Links(net), power)
    blocks = Blocks(len(channel), groups=jackknife_groups(len(channel), errors, channel, Links(net)))
    if biased:
        warn_of_few_blocks(len(channel))
    return source, blocks, power
