"""A control variate for M-MMSE under correlation, which lowers the variance of a user's SE several times.

Most of the spread of a user's rate comes from the whitened signal z ~ CN(0, I) on its own pilot. The estimates on that
pilot are √τ·ĥ_v = A_v·z, and to first order the SINR is the quadratic form

    q = xᴴ·T·x,        x = Σ_v w_v·A_v·z,        T = E (Σ τ·(ĥĥᴴ + C) + σ²I)⁻¹,

where w are the weights with which M-MMSE takes the other users of that pilot out. T and w come from a few blocks that
are then set aside. Whatever they are, q = zᴴ·Q·z has the mean tr Q. So rate − β·(q − tr Q) has no bias.
"""

import math

import torch
from torch import Tensor

from mmimo_torch.base.linalg import factor_covariance, triangular_inverse
from mmimo_torch.base.products import apply, column_powers, columns, unit_columns
from mmimo_torch.base.random import CommonSeed, RandomStream, derive_seed
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import dense, safe_divide, safe_sqrt, squared
from mmimo_torch.efficiency.correlated_equivalent import links_in_any_basis
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.fast.combiners import FastMultiCellMMSE, received_with
from mmimo_torch.fast.correlated_mmse import CorrelatedMMSE, per_user
from mmimo_torch.fast.monte_carlo import drawn_estimates
from mmimo_torch.fast.received import Received, interference_of
from mmimo_torch.link.block_loop import Blocks, Draw, Powers, Statistic, Tile, over_blocks
from mmimo_torch.network.network import Network, to_bits

_SET_ASIDE = 8


def rates_with_control_variate(
    layer: MonteCarloSE, net: Network, powers: Powers, blocks: Blocks, errors: bool
) -> list[list[Tensor]]:
    """The gradient is left out."""
    form, sizes = FastMultiCellMMSE(), (net.num_antennas, net.num_pilots)

    def prepare(tile: Tile) -> Draw:
        links, p, tau = links_in_any_basis(tile.net, tile.stations), tile.powers["p"], tile.powers["tau"]
        estimator = CorrelatedMMSE(links, p, layer._book)
        interference = interference_of(estimator, tau, ["noise"])

        def drawn(count: int, seed: int) -> tuple[Tensor, Received]:
            stream = RandomStream(seed, p, "blocks")
            white = stream.normal(count, *stream.over(tile.net.batch_shape), links.num_stations, *sizes)
            return white, received_with(estimator.estimate(white), interference)

        aside = CommonSeed(derive_seed(blocks.seed, "set aside", tile.stations))
        root = _root_of_form(estimator, drawn(_SET_ASIDE, aside)[1], tau)

        def draw(some: range, seed: int) -> dict[str, Tensor]:
            white, received = drawn(len(some), seed)
            own = columns(white, links.own(links.pilots)).movedim(0, -1).transpose(-3, -2)  # z, [..., J, K, M, blocks]
            control = column_powers(apply(root, dense(own))).movedim(-1, 0) - squared(root + 0j).sum((-2, -1))
            return {"rate": form.sinr(received).log1p(), "control": control}

        return draw

    def result(sums: Sums, tile: Tile) -> list[Tensor]:
        rates = _corrected(sums.by_group("rate"), sums.by_group("control"))
        spreads = [values.std(0) / math.sqrt(len(rates)) for values in (rates, rates.sum(-1)) if errors]
        return [to_bits(part, tile.net) for part in (rates.mean(0).clamp_min(0), *spreads)]

    source = drawn_estimates(net, layer._book, layer._layers, ())._replace(prepare=prepare, graphless=True)
    with torch.no_grad():
        return over_blocks(source, [Statistic(dict, result)], blocks._replace(groups=blocks.total), net, powers)


def _root_of_form(estimator: CorrelatedMMSE, y: Received, tau: Tensor) -> Tensor:
    """F [..., J, K, M, M] with Q = Fᴴ·F for each served user, scaled so that tr Q is 1 or 0."""
    links, matrices = estimator.links, estimator.parts[0].matrices
    lower = factor_covariance(y.directions, y.per_pilot.weights, y.noise.root)[1]
    whitener, estimates = triangular_inverse(lower), y.directions * safe_sqrt(y.per_pilot.weights).unsqueeze(-2)
    whitened = whitener @ estimates.to(lower.dtype)
    own = unit_columns(links.served, whitened.shape[-1]).mT
    errors = own.to(lower.dtype) - columns(whitened, links.served).mH @ whitened  # Rows of (I + Ĥᴴ·N⁻¹·Ĥ)⁻¹
    weights = safe_divide(errors, (errors * own).real.sum(-1, keepdim=True)).conj().mean(0)
    resolvent = (whitener.mH @ whitener).mean(0)
    if not matrices.is_complex():  # In the real basis the means are real too.
        weights, resolvent = weights.real, resolvent.real
    same_pilot = links.own(links.pilots).unsqueeze(-1) == links.pilots.unsqueeze(-2)
    amplitudes = safe_sqrt(estimator.snr * links.snr(tau))
    weights = (weights * same_pilot * amplitudes.unsqueeze(-2)).to(matrices.dtype)
    mixed = (weights @ matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:])  # Σ w·A = this times the whitenerᴴ
    left = torch.linalg.cholesky_ex(resolvent)[0].mH.to(matrices.dtype).unsqueeze(-3)
    root = (left @ mixed @ per_user(estimator.whiteners, links.own(links.pilots), matrices).mH).nan_to_num(0, 0, 0)
    return safe_divide(root, torch.linalg.matrix_norm(root, keepdim=True))


def _corrected(rates: Tensor, controls: Tensor) -> Tensor:
    """rate − β·control for each block. Each takes the regression slope β of the other blocks, which keeps the mean."""
    count = len(rates)
    rate, control = rates - rates.mean(0), controls - controls.mean(0)

    def of_others(product: Tensor) -> Tensor:
        return product.sum(0) - product * count / (count - 1)

    return rates - safe_divide(of_others(rate * control), of_others(control * control)) * controls
