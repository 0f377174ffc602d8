"""Blocks of i.i.d. fading without antennas: the SINR depends only on the Gram matrix of the pilot directions.

The received powers here have their served directions last (`own_last`): the "near" ones, after the "far" ones.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base.chunks import Size
from mmimo_torch.base.gradients import needs_gradient, with_gradient_of
from mmimo_torch.base.linalg import (
    add_to_diagonal,
    diagonal,
    factor_covariance,
    inverse_weights,
    triangular_inverse,
    try_cholesky,
)
from mmimo_torch.base.products import gram, rescaled
from mmimo_torch.base.random import RandomStream, bartlett
from mmimo_torch.base.sums import Sums
from mmimo_torch.base.tensors import dense, squared, tail, take
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE, mean_rate
from mmimo_torch.efficiency.received_powers import ReceivedPowers, payload_variances, received_powers
from mmimo_torch.fast.combiners import FastForm, FastMultiCellMMSE, form_of
from mmimo_torch.fast.received import Received, white_interference
from mmimo_torch.link.block_loop import Blocks, Draw, Powers, Source, Tile, over_blocks
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, tensors_of


def rates_of_gram_factors(
    layer: MonteCarloSE, net: Network, powers: Powers, blocks: Blocks, errors: bool
) -> list[list[Tensor]]:
    def mean(sums: Sums, tile: Tile) -> Tensor:
        return with_slopes(sums.mean("rate"), sums.mean("slopes"), tile) if "slopes" in sums else sums.mean("rate")

    def of(form: FastForm) -> list[Tensor]:
        if type(form) is not FastMultiCellMMSE:
            statistic = mean_rate(lambda y: {"rate": form.detect(y)[1].log1p()}, errors)
            return over_blocks(gram_factors(net, form), [statistic], blocks, net, powers)[0]
        shared = blocks_per_sample(net.num_antennas, net.num_pilots, net.users_per_cell, blocks.total)
        statistic = mean_rate(
            partial(mmse_rates, form, needs_gradient(*powers.values(), *tensors_of(net))), errors, mean
        )
        samples = blocks._replace(total=blocks.total // shared)
        return over_blocks(whitened_factors(net, shared), [statistic], samples, net, powers)[0]

    return [of(form_of(combiner)) for combiner in layer._layers]


def blocks_per_sample(num_antennas: int, num_pilots: int, users: int, num_blocks: int) -> int:
    """How many M-MMSE blocks share one draw of the other cells' directions, which is most of the work.

    Each block keeps its exact law. With M ≥ B and many such directions, their draw explains little of the variance.
    At least 32 independent samples are left for the standard error.
    """
    if num_antennas < num_pilots:
        return 1
    most = min(16, (num_pilots - users) // 3, num_blocks // 32)
    return max(count for count in range(1, max(1, most) + 1) if num_blocks % count == 0)


def gram_factors(net: Network, form: FastForm) -> Source:
    """`Received` blocks for our combiners but M-MMSE. They need the Gram matrix of the served directions alone."""

    def prepare(tile: Tile) -> Draw:
        far, near = _split_powers(tile)

        def draw(blocks: range, seed: int) -> Received:
            stream = RandomStream(seed, far, "blocks")
            batch = (len(blocks), *stream.over(tile.net.batch_shape), far.shape[-2])
            if form.suppresses == "all":  # Nulling a direction costs one antenna.
                antennas, noise_level = net.num_antennas - far.shape[-1], None
            else:  # Each far direction is independent of g, and adds its power times ‖g‖² times Exp(1).
                antennas, noise_level = (
                    net.num_antennas,
                    1 + (far * stream.exponential(*batch, far.shape[-1])).sum(-1, True),
                )
            return Received(
                bartlett(stream, batch, antennas, near.weights.shape[-1]), white_interference(near, noise_level)
            )

        return draw

    return Source(prepare, Size(0, (net.users_per_cell + 4) ** 2))


class Whitened(NamedTuple):
    """Samples of several blocks each, in a frame where the noise and the far directions are white."""

    received: Received  # [samples, drops, J, blocks, ...]
    far_directions: Callable[[], Tensor]


def whitened_factors(net: Network, shared: int) -> Source:
    """`Whitened` samples of `shared` blocks, for M-MMSE. They have no graph."""

    def prepare(tile: Tile) -> Draw:
        far, near = _split_powers(tile)
        interference = white_interference(
            ReceivedPowers(**{key: x.detach().unsqueeze(-2) for key, x in vars(near).items()})
        )

        def draw(samples: range, seed: int) -> Whitened:
            stream = RandomStream(seed, far, "blocks")
            batch = (len(samples), *stream.over(tile.net.batch_shape), far.shape[-2])
            served, others = _whitened(stream, batch, shared, net.num_antennas, far.detach(), near.weights.shape[-1])
            return Whitened(Received(served, interference), others)

        return draw

    users, pilots = net.users_per_cell, net.num_pilots
    return Source(prepare, Size(0, max(pilots * max(pilots, shared * users), shared * users**2)), graphless=True)


def mmse_rates(form: FastForm, differentiate: bool, sample: Whitened) -> dict[str, Tensor]:
    """Each sample's mean "rate" ln(1 + SINR), and its "slopes" [..., K, 2 + B] in s, i and each direction's power."""
    received, per_pilot = sample.received, sample.received.per_pilot
    signal, contamination = per_pilot.signal, per_pilot.contamination
    if not differentiate and (output := _output_from_pivots(received.directions, per_pilot)) is not None:
        return {"rate": torch.log1p(signal * output / (1 + contamination * output)).mean(-2)}
    vectors = rescaled(form.solve(received))
    own, leaks, noise = received.powers(vectors)
    gain = squared(own)
    rest = ((leaks * per_pilot.weights.unsqueeze(-1)).sum(-2) + noise) / gain + contamination
    found = {"rate": torch.log1p(signal / rest).mean(-2)}
    if differentiate:
        # The combiner maximises the SINR, so its own change has no first-order effect.
        by_signal = (rest + signal).reciprocal().unsqueeze(-1)
        by_rest = -(signal / rest).unsqueeze(-1) * by_signal
        directions = sample.far_directions()
        shared = vectors.narrow(-2, 0, directions.shape[-2]).mT.flatten(-3, -2)
        far_leaks = squared(shared @ directions.conj()).unflatten(-2, gain.shape[-2:])
        by_leak = by_rest / gain.unsqueeze(-1)
        parts = (by_signal, by_rest, far_leaks * by_leak, leaks.mT * by_leak)
        found["slopes"] = torch.cat([part.mean(-3) for part in parts], dim=-1)
    return found


def with_slopes(rate: Tensor, slopes: Tensor, tile: Tile) -> Tensor:
    """The mean rate, with the gradient that the mean of `mmse_rates`' slopes gives it."""
    far, near = _split_powers(tile)
    own = torch.stack([near.signal, near.contamination], dim=-1)
    per_pilot = torch.cat([far, near.weights], dim=-1).unsqueeze(-2).expand(*own.shape[:-1], -1)
    return with_gradient_of(rate, (slopes * torch.cat([own, per_pilot], dim=-1)).sum(-1))


def _split_powers(tile: Tile) -> tuple[Tensor, ReceivedPowers]:
    links, p, tau = Links(tile.net, tile.stations), tile.powers["p"], tile.powers["tau"]
    per_pilot = received_powers(links, payload_variances(links, p), tau).own_last()
    count = max(0, per_pilot.weights.shape[-1] - per_pilot.index.shape[-1])
    return per_pilot.weights.narrow(-1, 0, count), replace(
        per_pilot, weights=tail(per_pilot.weights, count), index=per_pilot.index - count
    )


def _whitened(
    stream: RandomStream, batch: tuple[int, ...], blocks: int, num_antennas: int, far: Tensor, size: int
) -> tuple[Tensor, Callable[[], Tensor]]:
    """The served directions [samples, drops, L, blocks, rows, size], whitened against noise and the far directions.

    In the Bartlett factor [[F, X], [0, R]] that takes X to C⁻¹X, where CCᴴ = I + F·diag(a)·Fᴴ. The function that is
    returned gives the far directions C⁻¹F in the same frame.
    """
    rank = min(num_antennas, far.shape[-1])
    outside = bartlett(stream, (*batch, blocks), num_antennas - rank, size)
    factor = bartlett(stream, batch, num_antennas, far.shape[-1])
    if rank == 0:
        return outside, lambda: factor
    whitener = triangular_inverse(factor_covariance(factor, far)[1])
    inside = stream.normal(*batch, blocks * size, rank) @ whitener.to(factor.dtype).mT
    inside = inside.unflatten(-2, (blocks, size))
    served = torch.cat([inside, dense(outside.mT).expand(*inside.shape[:-1], -1)], dim=-1).mT
    return served, lambda: (whitener @ factor.to(whitener.dtype)).to(factor.dtype)


def _output_from_pivots(served: Tensor, per_pilot: ReceivedPowers) -> Tensor | None:
    """Z = 1/[H⁻¹]_bb − 1/a_b for H = UᴴU + A⁻¹, from H's factor. None if that is not reliable."""
    if served.shape[-2] < served.shape[-1]:
        return None
    matrix = gram(served)
    norms = diagonal(matrix).real.clone()
    ridge = inverse_weights(per_pilot.weights)
    lower = try_cholesky(add_to_diagonal(matrix, ridge))
    if lower is None:
        return None
    pivots = norms - squared(lower.tril(-1)).sum(-1)  # The squared pivots less 1/a, which would swamp a weak user.
    inverse = torch.linalg.solve_triangular(lower, torch.diag_embed(diagonal(lower)), upper=False)
    later = squared(inverse.tril(-1)).sum(-2)
    return take(((pivots - later * ridge) / (1 + later)).clamp_min(0), per_pilot.index)
