"""The downlink SE, by default by the hardening bound. With reciprocity each combiner g is a precoder w.

"block" takes w = g/‖g‖, and "mean" takes w = g/√E‖g‖². The layer fills a table of moments, and bounds.py has the bound.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import memory_bound
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import PerUser, Power, Seed
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.efficiency.ageing import Instants, over_time
from mmimo_torch.efficiency.bounds import station_power
from mmimo_torch.efficiency.closed_forms import WITH_CLOSED_FORM, by_formula, closed_form, require_closed_form
from mmimo_torch.efficiency.downlink_samples import (
    check_bound_of,
    checked_bound,
    checked_normalization,
    dual_of_table,
    form_of,
    hardening_se,
    warn_of_default,
)
from mmimo_torch.efficiency.equivalent_moments import equivalent_moments
from mmimo_torch.efficiency.estimation_bound import estimation_bound
from mmimo_torch.efficiency.moment_table import Form, MomentTable, Use
from mmimo_torch.efficiency.moments import Moments, as_rows, check_downlink_power, moments_of
from mmimo_torch.efficiency.reception import Reception, amplitudes, receptions, sent_powers, together
from mmimo_torch.efficiency.sampled_moments import moment_statistic, with_few_groups
from mmimo_torch.efficiency.sampling_layer import (
    Combiners,
    SampledEstimate,
    SimulatedSE,
    jackknife_groups,
)
from mmimo_torch.efficiency.sources import antennas
from mmimo_torch.efficiency.without_table import rates_without_table
from mmimo_torch.link.agreement import naming_precision
from mmimo_torch.link.block_loop import Blocks, Powers, Source, Tile, over_blocks, uplink_powers
from mmimo_torch.link.channel import ChannelModel
from mmimo_torch.link.combiners.combiner import (
    AnyCombiner,
    Precoder,
    check_combiners,
    is_distributed,
    our_name,
    refuse_centralised,
    title_of,
)
from mmimo_torch.link.estimation import Estimator
from mmimo_torch.network.links import Links, check_link_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, require_cells, require_iid, require_still, standing_still


class DownlinkSE(SimulatedSE):
    """The downlink SE by `downlink_se`, with precoders from the uplink's combiners at the powers p and τ.

    With our own parts it draws nothing where the bound has a closed form. That is MF on any network with "mean", and
    under i.i.d. fading MF and the zero-forcing precoders with either normalisation, unless they are centralised.
    Elsewhere it simulates, in cells under i.i.d. fading at a cost that does not grow with M. If the users move, the
    precoders are set at the pilots and held. The other arguments are those of `EmpiricalSE`.

    Args:
        precoder: a combiner's name, or any layer or function from (estimate, payload_power) to vectors, or a
            `Precoder`. A list of any of them adds a first axis to the result, and shares the simulation.
        normalization: "block", "mean" or "none", as for `downlink_se`. That of a `Precoder` is always "none".
        bound: "hardening", "estimation" or "genie", as for `downlink_se`. The last two simulate at the antennas.
        distributed: in a cell-free network, give each link a power of its own, so that ρ has the shape of `net.gains`.
            "l-mmse", "lp-mmse" and "lp-zf" always do. "mf" and a function of your own are centralised without this.
        deterministic: take the deterministic equivalent of "m-mmse" in place of a simulation. It is for cells under
            i.i.d. fading, where from 50 antennas on a user's SE errs by about 0.1%.
        perfect_csi: build the precoders from the true channels at the time of the pilots. p then plays no part, τ
            still sets the regularisation, and the pilots still take their share of the block.
    """

    deterministic = _normalization_given = False

    def __init__(
        self,
        precoder: Combiners = "m-mmse",
        num_blocks: int | None = None,
        seed: Seed = 0,
        *,
        normalization: str | None = None,
        bound: str = "hardening",
        distributed: bool = False,
        deterministic: bool = False,
        perfect_csi: bool = False,
        estimator: Estimator | None = None,
        channel: ChannelModel | None = None,
        pilot_book: str | Tensor = "dft",
        memory_gb: float | None = None,
    ) -> None:
        super().__init__(precoder, estimator, channel, pilot_book, num_blocks, seed, memory_gb, perfect_csi=perfect_csi)
        self.distributed = bool(distributed)
        if all(isinstance(one, Precoder) for one in self._layers):
            if normalization not in (None, "none"):
                raise ValueError(
                    f"A Precoder is sent as it is, so normalization={normalization!r} has no effect. Leave it out."
                )
            normalization = "none"
        self.normalization = checked_normalization(normalization, self._by_link())
        for one in (one for one in self._layers if normalization == "none" and our_name(one)):
            raise ValueError(
                f'{title_of(one)} has no power of its own to be sent with. Use normalization="block" or "mean".'
            )
        self.bound = checked_bound(bound, self._by_link())
        check_bound_of(self._forms, self.bound)
        self._normalization_given = normalization is not None
        self._in_model = estimator is None and channel is None and not perfect_csi
        self.deterministic = bool(deterministic)
        given: dict[str, Any] = {"num_blocks": num_blocks, "estimator": estimator, "channel": channel}
        given |= {"bound": None if bound == "hardening" else bound, "perfect_csi": perfect_csi or None}
        for name in (name for name, value in given.items() if deterministic and value is not None):
            raise ValueError(f"deterministic takes an equivalent of the model, so {name} has no effect. Leave it out.")
        for one in (
            one for one in self._layers if deterministic and our_name(one) not in ("m-mmse", *WITH_CLOSED_FORM)
        ):
            raise ValueError(f"{title_of(one)} has no equivalent in the downlink. Leave deterministic out.")

    def extra_repr(self) -> str:
        others = f", bound={self.bound!r}" * (self.bound != "hardening") + ", distributed=True" * self.distributed
        others += ", perfect_csi=True" * self.perfect_csi
        method = "deterministic=True" if self.deterministic else f"num_blocks={self.num_blocks}"
        return f"normalization={self.normalization!r}, {method}{others}"

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> PerUser:
        """Takes p, τ and ρ [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        return self._rates(net, self._checked(net, pilot_power, payload_power, downlink_power), errors=False)[0]

    @guarded
    def estimate(
        self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power
    ) -> SampledEstimate:
        """The same SE, with its standard errors. Here the cells are not independent."""
        return SampledEstimate(*self._rates(net, self._checked(net, pilot_power, payload_power, downlink_power), True))

    @guarded
    def station_power(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> Tensor:
        """The mean power [..., A] that each base station spends.

        A centralised precoder spreads a user's ρ over its base stations, so there this is a mean over the blocks.
        """
        powers = self._checked(net, pilot_power, payload_power, downlink_power)
        if self._sends_as_is:
            with self._at_work(net) as blocks:
                return self._stacked(
                    sent_powers(self._source(still := standing_still(net)), self._forms, blocks, still, powers)
                )[0]
        if self._by_link() or not is_cell_free(net):
            return self._stacked([[powers["rho"].sum(-1)]] * len(self._layers))[0]
        with self._at_work(net) as blocks:  # The precoders are held, so their power does not change with time.
            return self._stacked(self._tables(blocks, powers, _spent, standing_still(net)))[0]

    @guarded
    def duality_powers(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """The ρ that gives each user the use-and-then-forget SINR which this layer's vectors give it in the uplink."""
        if self._by_link():
            raise ValueError('duality_powers takes centralised precoders. Use "m-mmse", "p-mmse", "p-rzf" or "mf".')
        powers = uplink_powers(net, pilot_power, payload_power)
        require_still(net, "duality_powers, which matches one SINR for each user,", "net.replace(doppler=None)")
        with self._at_work(net) as blocks:
            return self._stacked(self._tables(blocks, powers, dual_of_table, net))[0]

    @guarded
    def moments(self, net: Network, pilot_power: Power, payload_power: Power) -> Moments:
        """The `Moments` of the precoders at p and τ, which give the hardening bound at any ρ without another draw.

        For distributed precoders they take the base stations to fade independently, as they do in the model.
        """
        if self.bound != "hardening":
            raise ValueError(f'The {self.bound} bound needs more than two moments. Use bound="hardening".')
        return self._moments(net, uplink_powers(net, pilot_power, payload_power))

    def _moments(self, net: Network, powers: Powers, instants: Instants | None = None) -> Moments:
        by_link, several = self._by_link(), isinstance(self.combiner, list | tuple)
        with self._at_work(net) as blocks:
            found = partial(self._tables, blocks, powers)
            return moments_of(found, net, by_link, "optimal" if by_link else "none", several, instants)

    def _tables(self, blocks: Blocks, powers: Powers, use: Use, net: Network) -> list[list[Tensor]]:
        if self._sends_as_is:
            raise ValueError(
                "A precoder that is sent as it is chooses its own powers, so it has no moments, no duality and "
                "no search for ρ. Score it with DownlinkSE, and train it with LinkTraining."
            )
        if not self.deterministic:
            return tables(self, self._layers, use, blocks, net, powers)
        equivalent = partial(equivalent_moments, self._form.unit_norm)
        return [
            by_formula(equivalent, self._form, use, net, powers)
            if our_name(one) == "m-mmse"
            else closed_form(one, self._form, use, net, powers)
            for one in self._layers
        ]

    def _require(self, net: Network, what: str, alternative: str) -> None:
        """Refuse a network on which this layer has no formula."""
        if self.bound != "hardening" or self.perfect_csi or not self.pilots.pilot_book.is_orthogonal(net):
            raise ValueError(
                f"{what} needs the hardening bound and estimates from orthogonal pilots. Use {alternative}."
            )
        if self.deterministic:
            require_cells(net, what, alternative)
            require_iid(net, what, alternative)
        for one in (one for one in self._layers if not self.deterministic or our_name(one) != "m-mmse"):
            require_closed_form(one, net, self._form, alternative)

    @property
    def _form(self) -> Form:
        return form_of(self.normalization, self._by_link(), held=True)

    @property
    def _forms(self) -> list[Form]:
        return [
            form_of("none", self._by_link(), True) if isinstance(one, Precoder) else self._form for one in self._layers
        ]

    @property
    def _sends_as_is(self) -> bool:
        return any(form.as_sent for form in self._forms)

    def _source(self, net: Network) -> Source:
        """A simulation at the antennas of all base stations at once."""
        return together(antennas(net, self, self._layers, held=True), net)

    def _by_link(self) -> bool:
        """Whether ρ has a power for each link."""
        if self.distributed:
            refuse_centralised("distributed", self._layers)
        if len(kinds := {self.distributed or is_distributed(layer) for layer in self._layers}) > 1:
            raise ValueError("Centralised and distributed precoders take different ρ. Give each kind its own layer.")
        return kinds.pop()

    def _equal_shares(self, net: Network, tau: Tensor) -> Tensor:
        """The ρ that spends the sum of τ equally: in each cell, or else at each base station that precodes alone."""
        if self._form.as_sent:
            return net.active.to(tau.dtype)
        if not self._by_link():
            return safe_divide(tau.sum(-1, keepdim=True), net.active.sum(-1, keepdim=True).to(tau.dtype)) * net.active
        served = check_link_power("downlink_power", 1.0, net)
        shares = safe_divide(served, served.sum(-1, keepdim=True))
        return shares * (tau.sum(-1, keepdim=True).unsqueeze(-3) / shares.sum((-3, -1), keepdim=True))

    def _checked(self, net: Network, pilot_power: Power, payload_power: Power, downlink_power: Power) -> Powers:
        """p, τ and ρ on the same leading axes. The ρ of the links is [..., A, U]."""
        powers = uplink_powers(net, pilot_power, payload_power)
        check_combiners(self._layers, net)
        powers["rho"] = check_downlink_power(downlink_power, net, self._by_link())
        batch = checks.broadcast_batch(uplink_powers=powers["p"].shape[:-2], downlink_power=powers["rho"].shape[:-2])
        return {name: power.expand(*batch, -1, -1) for name, power in powers.items()}

    @contextmanager
    def _at_work(self, net: Network, errors: bool = False) -> Iterator[Blocks]:
        if self.deterministic:
            self._require(net, "The downlink's equivalent", "deterministic=False")
        self._check_samples(net, self.num_blocks)
        check_combiners(self._layers, net)
        if not self._normalization_given and is_cell_free(net) and self._first("normalization"):
            warn_of_default(self._form)
        with memory_bound(self.memory_gb), naming_precision(self, net):
            yield self._blocks(jackknife_groups(self.num_blocks, errors, self.channel, Links(net)))

    def _rates(self, net: Network, powers: Powers, errors: bool) -> list[Tensor]:
        with self._at_work(net, errors) as blocks:
            if self.bound != "estimation":
                with_table = self.bound == "hardening" and not self._sends_as_is
                rates = rates_of_blocks if not with_table else rates_of_links if self._by_link() else rates_of_tables
                return over_time(net, lambda instant: self._stacked(rates(self, blocks, instant, powers, errors)))
            require_still(net, "The estimation bound, whose users learn one gain for a block,", 'bound="hardening"')
            self._warn_of_few_blocks()
            source, unit_norm = antennas(net, self, self._layers), self._form.unit_norm
            return self._stacked(estimation_bound(source, len(self._layers), unit_norm, blocks, net, powers, errors))


@plain_form
def tables(
    layer: DownlinkSE, precoders: Sequence[AnyCombiner], use: Use, blocks: Blocks, net: Network, powers: Powers
) -> list[list[Tensor]]:
    """What is wanted of each precoder's table, from a simulation at the antennas."""
    layer._warn_of_few_blocks()
    form = layer._form
    wanted = [moment_statistic(n, form, net, use) for n in range(len(precoders))]
    blocks = with_few_groups(blocks, wanted[0], net) if form.by_link else blocks
    apart = form.by_link and all(map(our_name, precoders))
    return over_blocks(antennas(net, layer, precoders, apart, held=True), wanted, blocks, net, powers)


@plain_form
def rates_of_tables(
    layer: DownlinkSE, blocks: Blocks, net: Network, powers: Powers, errors: bool
) -> list[list[Tensor]]:
    """Each precoder's SE by the hardening bound."""
    return layer._tables(blocks, powers, partial(hardening_se, layer._form, errors), net)


@plain_form
def rates_of_links(layer: DownlinkSE, blocks: Blocks, net: Network, powers: Powers, errors: bool) -> list[list[Tensor]]:
    """The same for distributed precoders, whose base stations may depend on each other through a part of the user's."""
    layer._warn_of_few_blocks()
    source = antennas(net, layer, layer._layers, held=True)
    return rates_without_table(source, layer._forms, False, blocks, net, powers, errors)


def rates_of_blocks(
    layer: DownlinkSE, blocks: Blocks, net: Network, powers: Powers, errors: bool
) -> list[list[Tensor]]:
    """For precoders that are sent as they are, or users who know their gains."""
    if layer.bound == "hardening":
        layer._warn_of_few_blocks()
    return rates_without_table(layer._source(net), layer._forms, layer.bound == "genie", blocks, net, powers, errors)


@plain_form
def what_users_receive(layer: DownlinkSE, blocks: Blocks, views: Sequence[Network], powers: Powers) -> list[Tensor]:
    """The factors on the layer's vectors, and then the parts of a `Reception` at each of these instants."""
    source = layer._source(views[0])
    factors = amplitudes(source, layer._forms, blocks, views[0], powers)
    found = [receptions(source, factors, layer._forms, of_all_blocks, blocks, net, powers)[0] for net in views]
    return [*factors, *(part for parts in found for part in parts)]


def of_all_blocks(heard: Reception, _: Tile) -> list[Tensor]:
    return [part.select(0, 0) for part in heard]


def _spent(table: MomentTable, tile: Tile) -> list[Tensor]:
    return [station_power(table, as_rows(tile.powers["rho"])).squeeze(0).to(tile.net.dtype)]
