"""The SE of a slot without sampling, under i.i.d. fading in cells: the flat block's formulas, on each element."""

from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import Size, check_memory, chunks_for, graph_fits, how_many, memory_bound
from mmimo_torch.base.gradients import Recomputation
from mmimo_torch.base.linalg import eigvalsh, loaded_solve
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import outer_products, unit_columns
from mmimo_torch.base.shapes import PerUser, Power
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.sums import Named
from mmimo_torch.base.tensors import group_sum, safe_divide, safe_sqrt, squared, without_diagonal
from mmimo_torch.efficiency import exact
from mmimo_torch.efficiency.received_powers import ReceivedPowers, Variances, received_powers
from mmimo_torch.efficiency.theorems import effective_antennas
from mmimo_torch.link.block_loop import Tile, over_tiles, uplink_powers
from mmimo_torch.link.combiners.combiner import as_combiner, check_combiners, our_name, title_of
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, tensors_of, to_bits
from mmimo_torch.network.views import require_cells, require_iid
from mmimo_torch.ofdm.channel import checked_links
from mmimo_torch.ofdm.equalizer import ports_as_pilots
from mmimo_torch.ofdm.grid import ResourceGrid
from mmimo_torch.ofdm.mmse import Accuracy, Posterior, check_bundle, posteriors, shares_ports
from mmimo_torch.ofdm.multipath import Multipath, check_paths

_MOST_SHARED = 0.1  # of an estimate's power, that the other ports' estimates may explain for the exact laws


class _Formula(nn.Module):
    """SE = (1 − P/(T·F))·mean over the data elements of E log₂(1 + SINR)."""

    def __init__(
        self,
        grid: ResourceGrid,
        paths: Multipath,
        combiner: Any = "m-mmse",
        *,
        bundle: int | None = None,
        memory_gb: float | None = None,
    ) -> None:
        super().__init__()
        self.paths, self.grid, self.combiner = check_paths(grid, paths), grid, combiner
        self.bundle, self.memory_gb = check_bundle(bundle), check_memory(memory_gb)
        self._name()

    @property
    def _scored_on(self) -> str:
        """For the caption of a table."""
        method = "exact SE" if isinstance(self, ExactSE) else "deterministic equivalent"
        return f"the {method} of an OFDM slot, for {title_of(self.combiner)}"

    def _name(self) -> str:
        raise NotImplementedError

    def _sum(self, posterior: Posterior, tau: Tensor) -> Tensor:
        """Of E ln(1 + SINR) [..., J, K] over one band's data elements."""
        raise NotImplementedError

    @guarded
    def forward(self, net: Network, pilot_power: Power, payload_power: Power) -> PerUser:
        """Takes powers [..., L, K]. Returns the SE [..., L, K] in bit/s/Hz."""
        grid, paths, powers = self.grid, self.paths, uplink_powers(net, pilot_power, payload_power)
        checked_links(grid, paths, net)
        for require in (require_cells, require_iid):
            require(net, f"ofdm.{type(self).__name__}", "ofdm.MonteCarloSE")
        check_combiners([self.combiner], ports_as_pilots(as_combiner(self.combiner), net, grid))
        p, users = powers["p"], net.gains.shape[-2:].numel()
        strongest = Links(net).snr(p.maximum(powers["tau"])) * net.num_antennas / 16
        dtype = torch.float64 if isinstance(self, ExactSE) else Accuracy.of(strongest).dtype.to_real()

        def work(tile: Tile) -> Named:
            links = Links(tile.net.to(dtype), tile.stations)
            p, tau = (tile.powers[name].to(dtype) for name in ("p", "tau"))
            bands = posteriors(grid, paths, links, p, self.bundle, left_out=1e-5)
            return {"nats": sum(self._sum(one, tau) for one in bands).unsqueeze(0) / grid.num_data}  # type: ignore[union-attr]

        size, call = Size(8 * users * grid.data_mask.numel()), Recomputation(*powers.values(), *tensors_of(net))
        with memory_bound(self.memory_gb):
            forget = not graph_fits(4 * size.fixed * net.num_stations * p.shape[:-2].numel(), p)
            chunks = chunks_for(size, net.num_stations, 1, p)
            (nats,) = over_tiles(work, lambda found, _: [found["nats"].squeeze(0)], net, powers, chunks, call, forget)
        return to_bits(nats, net)


class ExactSE(_Formula):
    """The ergodic SE of a slot without sampling, where all cells share one book and all users one Doppler.

    The estimates on a port are then parallel, so the laws of `mmimo_torch.ExactSE` hold on each element, with its own
    variances. That is exact for combs. Cover codes leak a little into each other, which moves the SE by about 0.1%.

    Args:
        grid: the slot.
        paths: the delay profile and the Doppler.
        combiner: "m-mmse", "m-zf", "mf" or "zf".
        bundle: as for `MMSEEstimator`.
        memory_gb: a bound on the memory of a chunk. It changes no result.
    """

    def _name(self) -> str:
        if not shares_ports(self.grid, self.paths):
            raise ValueError(
                "The exact laws need one book for all cells and one Doppler for all users. Use ofdm.DeterministicSE or "
                "ofdm.MonteCarloSE."
            )
        return exact.ExactSE(self.combiner)._name()

    def _sum(self, posterior: Posterior, tau: Tensor) -> Tensor:
        elements, ports = self.grid._data_of(posterior.band), self.grid.num_ports
        _check_independent_ports(posterior, ports, elements)
        per_port = received_on_ports(posterior, ports, tau, elements)
        return exact.nats_by_law(self._name(), per_port, posterior.links.net.num_antennas).sum(0)


class DeterministicSE(_Formula):
    """The deterministic equivalent of M-MMSE on a slot, for any pilots and any Doppler.

    Let Φ be the covariance of the users' √τ·ĥ on one antenna, over σ² + Σ τ·c, with the eigenvalues λ. Then

        M = t + Σ_i λ_i·t / (1 + λ_i·t)        1 + SINR_u ≈ 1 / [(I + t·Φ)⁻¹]_uu

    That is the short form of the flat block. It is 3% to 4% low at M = 8, 0.6% at M = 32 and 0.15% at M = 100. Unless
    all cells share a book of combs, it takes Φ on 24 typical elements, which errs by about 0.2%. Inside
    `no_shortcuts()` it takes all. The arguments are those of `ExactSE`, and the combiner must be M-MMSE.
    """

    def _name(self) -> str:
        if our_name(as_combiner(self.combiner)) != "m-mmse":
            raise ValueError(
                f"On a grid only M-MMSE has an equivalent, got {title_of(self.combiner)}. Use ofdm.MonteCarloSE."
            )
        return "m-mmse"

    def _sum(self, posterior: Posterior, tau: Tensor) -> Tensor:
        return summed_equivalent(self, posterior, tau)


@plain_form
def summed_equivalent(layer: DeterministicSE, posterior: Posterior, tau: Tensor) -> Tensor:
    step = how_many(posterior.B.shape[:-2].numel() * max(posterior.B.shape[-3], posterior.B.shape[-1]), tau)
    parts = layer.grid._data_of(posterior.band).split(step)
    return torch.cat([equivalent_nats(posterior, tau, some) for some in parts]).sum(0)


def equivalent_nats(posterior: Posterior, tau: Tensor, elements: Tensor) -> Tensor:
    """ln(1 + SINR) [n, ..., J, K]."""
    links, X = posterior.links, _estimates(posterior, elements)
    snr = links.snr(tau)
    noise = 1 + (snr * posterior.errors(elements).movedim(-1, 0)).sum(-1, keepdim=True)
    size = safe_sqrt(snr / noise)
    Phi = outer_products(X) * (size.unsqueeze(-1) * size.unsqueeze(-2))
    t = effective_antennas(eigvalsh(Phi).clamp_min(0), links.net.num_antennas)
    own = unit_columns(links.served, Phi.shape[-1]).to(Phi.dtype)
    solved = loaded_solve(t.unsqueeze(-1) * Phi, torch.ones_like(t), own, "I + t·Φ", "Check the units of the powers.")
    return -(solved * own).real.sum(-2).log()


def _estimates(posterior: Posterior, elements: Tensor) -> Tensor:
    """X [n, ..., J, U, P]: on each antenna, a user's estimate is its row times the whitened pilots."""
    return posterior.channels(posterior.filters, elements)


def received_on_ports(posterior: Posterior, num_ports: int | None, tau: Tensor, elements: Tensor) -> ReceivedPowers:
    """On each element, for estimates that are parallel on each port. Without ports each user has its own direction."""
    links, known = posterior.links, posterior.explained(elements).movedim(-1, 0)
    parts = links.gains, known, (1 - known).clamp_min(0)
    variances = (
        Variances.apart(*parts) if num_ports is None else Variances(*parts, links.pilots, num_ports, complete=True)
    )
    return received_powers(links, variances, tau)


@torch.no_grad()
def _check_independent_ports(posterior: Posterior, num_ports: int, elements: Tensor) -> None:
    X = group_sum(
        _estimates(posterior, elements[:: 1 + len(elements) // 8]).mT, posterior.links.pilots.unsqueeze(-2), num_ports
    )
    X = safe_divide(X, safe_sqrt(squared(X).sum(-2, keepdim=True)))
    shared = without_diagonal(squared(X.mH @ X)).sum(-1).mean((0, -1))
    if not checks.holds(shared <= _MOST_SHARED):
        raise ValueError(
            f"This book's ports leak into each other: their estimates share {shared.max():.0%} of their power, and "
            "the exact laws take them as independent. Use ofdm.DeterministicSE or ofdm.MonteCarloSE."
        )
