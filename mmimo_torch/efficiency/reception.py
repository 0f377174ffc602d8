"""What reaches each user of the downlink, in the mean over the blocks. It needs no table of moments.

User v's precoder has the parts √ρ·w at its base stations, with w = g/√E‖g‖², or g/‖g‖ in each block. A distributed
precoder has a ρ and a norm for each part. The responses are r_vu = Σ_a √ρ·w_avᴴh_au/σ. A `Precoder` has w = g.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.linalg import diagonal
from mmimo_torch.base.products import column_powers, without_scale
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import power_of, safe_divide, safe_sqrt, take, without_diagonal
from mmimo_torch.efficiency.moment_table import Form, MomentTable, weighted
from mmimo_torch.efficiency.sources import TrueBlocks, responses
from mmimo_torch.link.block_loop import Blocks, Powers, Source, Statistic, Tile, over_blocks
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network


class Reception(NamedTuple):
    """For each user u, [..., L, K]."""

    gain: Tensor  # E r_uu
    variance: Tensor  # var r_uu
    others: Tensor  # Σ_{v ≠ u} E|r_vu|²

    @classmethod
    def of_table(cls, table: MomentTable, rho: Tensor, net: Network) -> "Reception":
        """For ρ as the bounds take it."""
        rho = take(rho.mT, table.stations)
        coherent, spread = weighted(safe_sqrt(rho), table.mean), weighted(rho, table.variance)
        parts = diagonal(coherent) + 0j, diagonal(spread), without_diagonal(power_of(coherent) + spread).sum(-2)
        return cls(*(part.unflatten(-1, net.gains.shape[-2:]) for part in parts))


def precoded(vectors: Vectors, links: Links, form: Form, amplitude: Tensor) -> Vectors:
    """The parts [..., A, M, K], for an `amplitude` [..., A or 1, K] that `amplitudes` gave."""
    unit, scale = _parts(vectors, links, form)
    return unit * (scale * amplitude).to(links.net.dtype).unsqueeze(-2)


def amplitudes(source: Source, forms: Sequence[Form], blocks: Blocks, net: Network, powers: Powers) -> list[Tensor]:
    """For each precoder, the factors on g: √(ρ/E‖g‖²) if it is to have unit mean power, and else √ρ."""
    root = safe_sqrt(powers["rho"].double())
    by_mean = [n for n, form in enumerate(forms) if not form.unit_norm and not form.as_sent]

    def norms(number: int, block: TrueBlocks) -> dict[str, Tensor]:
        unit, scale = _parts(block.vectors[number], block.links, forms[number])
        return {"norm": _norms(unit, block.links, forms[number]) * scale.square()}

    wanted = [Statistic(partial(norms, n), lambda sums, _: [sums.mean("norm")[0]], width=_width(net)) for n in by_mean]
    found = dict(zip(by_mean, over_blocks(source, wanted, blocks, net, powers) if wanted else (), strict=True))
    return [safe_divide(root, safe_sqrt(found[n][0])) if n in found else root for n in range(len(forms))]


def receptions(
    source: Source,
    factors: Sequence[Tensor],
    forms: Sequence[Form],
    use: Callable[[Any, Tile], Sequence[Tensor]],
    blocks: Blocks,
    net: Network,
    powers: Powers,
    genie: bool = False,
) -> list[list[Tensor]]:
    """What is wanted of each precoder's reception, for its `amplitudes`. The first axis is that of `Sums`.

    With `genie`, `use` gets E ln(1 + |r_uu|² / (Σ_{v ≠ u} |r_vu|² + 1)) in its place.
    """

    def measure(number: int, block: TrueBlocks) -> dict[str, Tensor]:
        sent = precoded(block.vectors[number], block.links, forms[number], block.powers[f"amplitude {number}"])
        own, leaks, _, scale = responses(block._replace(vectors=[sent]), 0)
        others = (leaks * scale.square().unsqueeze(-1)).sum((-3, -2))
        own, others = own * scale, others.unflatten(-1, net.gains.shape[-2:])
        return {"nats": (power_of(own) / (others + 1)).log1p()} if genie else {"own": own, "others": others}

    def result(sums: Sums, tile: Tile) -> Sequence[Tensor]:
        if genie:
            return use(sums.mean("nats"), tile)
        return use(Reception(sums.mean("own"), sums.variance("own"), sums.mean("others")), tile)

    wanted = [
        Statistic(partial(measure, n), result, [] if genie else ["own"], _width(net)) for n in range(len(factors))
    ]
    given = {f"amplitude {n}": factor for n, factor in enumerate(factors)}
    return over_blocks(source, wanted, blocks, net, {**powers, **given})


def sent_powers(
    source: Source, forms: Sequence[Form], blocks: Blocks, net: Network, powers: Powers
) -> list[list[Tensor]]:
    """For each precoder, the mean power [..., A] of each base station."""

    def measure(n: int, block: TrueBlocks) -> dict[str, Tensor]:
        sent = precoded(block.vectors[n], block.links, forms[n], block.powers[f"amplitude {n}"])
        return {"power": column_powers(sent).sum(-1)}

    given = {f"amplitude {n}": factor for n, factor in enumerate(amplitudes(source, forms, blocks, net, powers))}
    wanted = [
        Statistic(partial(measure, n), lambda sums, _: [sums.mean("power")[0].to(net.dtype)]) for n in range(len(forms))
    ]
    return over_blocks(source, wanted, blocks, net, {**powers, **given})


def together(source: Source, net: Network) -> Source:
    """Every user hears all base stations, so a tile must hold them all."""
    block = max(source.size.block, net.gains.shape[-2:].numel() ** 2 // net.num_stations)
    return source._replace(size=source.size._replace(block=block, together=True))


def _parts(vectors: Vectors, links: Links, form: Form) -> tuple[Tensor, Tensor]:
    """The vectors at a size near 1, and their scale in float64. With unit norm that is the scale of g/‖g‖."""
    unit, scale = without_scale(links.service.masked(vectors)) if form.by_link else links.service.without_scale(vectors)
    if not form.unit_norm:
        return unit, scale.double()
    return unit, safe_divide(torch.ones_like(scale, dtype=torch.float64), safe_sqrt(_norms(unit, links, form)))


def _norms(unit: Vectors, links: Links, form: Form) -> Tensor:
    return column_powers(unit).double() if form.by_link else links.service.summed(column_powers(unit).double())


def _width(net: Network) -> int:
    return net.gains.shape[-2:].numel() ** 2 if net.serving is not None else 0
