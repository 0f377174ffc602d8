"""Linear combining for moving users, whose estimates age from symbol to symbol."""

import math

import torch
from torch import Tensor

from mmimo_torch.base.products import apply, column_powers, unit_columns
from mmimo_torch.base.shapes import Samples, Symbols
from mmimo_torch.base.tensors import as_matrix, safe_divide, safe_sqrt, squared
from mmimo_torch.link.combiners.combiner import AnyCombiner
from mmimo_torch.link.estimation import ChannelEstimate, posterior_of
from mmimo_torch.link.sinr import checked_vectors
from mmimo_torch.network.mobility import bessel_j0, phase_turned

_MOST_PARTS = 9


def combine_in_time(
    combiner: AnyCombiner, signal: Samples, estimate: ChannelEstimate, tau: Tensor
) -> tuple[Symbols, Tensor, Tensor]:
    """For each symbol, [..., J, K, T]: gᴴy, its SINR by (15), and the amplitude √τ·gᴴĥ[n]/σ.

    With ĥ[n] = h̄ + ρ[n]·(ĥ − h̄), each user's interference through a fixed g is a polynomial of degree 2 in its ρ[n].
    """
    known, links, length = posterior_of(estimate), estimate._links, signal.shape[-1]
    net, service, mean = links.net, links.service, links.mean()
    assert net.doppler is not None
    times = torch.arange(1, length + 1, device=net.device)
    rho = bessel_j0(2 * math.pi * net.doppler.double().unsqueeze(-1) * times).to(net.dtype)  # [..., L, K, T]
    power = tau.flatten(-2).unsqueeze(-2).unsqueeze(-2) / net.noise_power
    own = unit_columns(links.served, power.shape[-1]).mT
    fading = known.channels.flatten(-3, -2) - (0 if mean is None else mean)
    errors, shapes = known._errors_of_links(), None if links.fading.white else links.correlation()

    def through(g: Tensor, spread: Tensor) -> Tensor:
        """gᴴ·C·g [..., J, K, U], for each user's variance or covariance."""
        if not spread.is_complex():
            return service.summed((column_powers(g).unsqueeze(-1) * spread.unsqueeze(-2)).flatten(-2)).unflatten(
                -1, (g.shape[-1], -1)
            )
        forms = (g.conj().unsqueeze(-3) * apply(spread, g.unsqueeze(-3))).real.sum(-2).mT
        return service.summed(forms.flatten(-2)).unflatten(-1, forms.shape[-2:])

    def part(start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        predicted = estimate.predicted((start + stop + 1) / 2)
        g = service.without_scale(checked_vectors(combiner(predicted, tau), predicted, tau))[0]
        of_users = rho.narrow(-1, start, stop - start)
        r, response = of_users.flatten(-3, -2).unsqueeze(-3), service.combined(g, fading.mT)
        prior = through(g, links.scattered if shapes is None else as_matrix(links.scattered) * shapes)
        rest = (power * prior) @ (1 - r.square()) + (
            power * (through(g, errors) + squared(response) * ~own)
        ) @ r.square()
        gain = (response * own).sum(-1, keepdim=True) * links.of_served(of_users, -3)
        if mean is not None:
            direct = service.combined(g, mean.mT)
            rest = (
                rest
                + (power * squared(direct) * ~own).sum(-1, keepdim=True)
                + (2 * power * (direct * response.conj()).real * ~own) @ r
            )
            gain = gain + (direct * own).sum(-1, keepdim=True)
        amplitude = gain * safe_sqrt(links.of_served(tau) / net.noise_power).unsqueeze(-1)
        ratio = safe_divide(squared(amplitude), rest.clamp_min(0) + service.summed(column_powers(g)).unsqueeze(-1))
        return service.combined(g, signal.narrow(-1, start, stop - start)), ratio, amplitude

    count = max(1, min(length, _MOST_PARTS, math.ceil(2.3 * phase_turned(net.doppler, length))))
    parts = [part(n * length // count, (n + 1) * length // count) for n in range(count)]
    outputs, ratio, amplitude = (torch.cat(values, -1) for values in zip(*parts, strict=True))
    return outputs, ratio, amplitude
