"""Parts of a link that run, but disagree with each other. Each look waits on the device, so a layer takes it once."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import Channel
from mmimo_torch.base.tensors import nan_median, safe_divide, squared, take
from mmimo_torch.link.estimation import ChannelEstimate
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network


def warn_of_pilot_books(sent: PilotBook, estimator: Any) -> None:
    parts = estimator.modules() if isinstance(estimator, nn.Module) else ()
    if any(isinstance(part, PilotBook) and not part.same_as(sent) for part in parts):
        checks.warn("The estimator has another pilot_book than the users send. Give it the same one.")


def warn_of_shared_samples(samples: Tensor, net: Network) -> None:
    drops = net.gains.detach().reshape(-1, *net.gains.shape[-3:])
    if samples.shape[1:-4].numel() == 1 and not checks.holds(drops == drops.narrow(0, 0, min(1, len(drops)))):
        checks.warn(
            f"The samples are of one drop, and serve all {len(drops)} drops of this network, whose gains differ. "
            "Give each drop its own: [N, drops, L, L, K, M]."
        )


@torch.no_grad()
def warn_of_wrong_gains(channel: Channel, links: Links) -> None:
    measured = squared(channel).double().mean((0, -1)).flatten(-2)
    ratio = torch.where(links.gains > 0, measured / links.gains, math.nan).flatten(-2)
    # The median link shows gains that are mixed up. The mean over the links is sharp enough to show a common factor.
    median = nan_median(10 * ratio.log10().abs()).nan_to_num(0, math.inf)
    common = 10 * ratio.nanmean(-1).log10().abs().nan_to_num(0, math.inf)
    draws = len(channel) * ratio.isfinite().sum(-1).clamp_min(1)
    if not checks.holds((median <= 3 + 10 / len(channel) ** 0.5) & (common <= 1.5 + 15 * draws**-0.5)):
        checks.warn(
            f"The channel's mean power is {median.maximum(common).max():.0f} dB from the network's gains. A channel "
            "must include its gain, in the network's unit. For samples, take the network from Network.from_channels."
        )


@torch.no_grad()
def warn_of_wrong_error(estimate: ChannelEstimate, channel: Channel, links: Links) -> None:
    true = links.service.masked(take(channel.flatten(-3, -2).mT, links.served.unsqueeze(-2)))
    error = squared(true - estimate.served_channels).mean(-2)
    claimed = links.own(estimate.error_variance.flatten(-2) * links.serves())
    measured, claimed = (safe_divide(x, links.own(links.gains)).double().mean() for x in (error, claimed))
    most = 2 + 20 / true.numel() ** 0.5
    if not checks.holds((measured <= most * claimed + 1e-9) & (claimed <= most * measured + 1e-9)):
        checks.warn(
            f"The estimator reports a normalised error of {claimed:.2g} for the served users, and {measured:.2g} is "
            "measured. Combiners and LLRs take it on trust, so give ChannelEstimate the true error."
        )


def warn_of_wrong_noise(log_ratio: float) -> None:
    """Takes the mean logarithm of the symbols' squared error over the noise that their receiver reports."""
    if abs(log_ratio) > math.log(3):
        checks.warn(
            f"The symbols' measured error is {math.exp(log_ratio):.2g} times the noise that the receiver reports, so "
            "its LLRs, BER, rate and block errors are worse than its symbols allow. Check the estimate's error."
        )


@contextmanager
def naming_precision(module: nn.Module, net: Network) -> Iterator[None]:
    """torch's own error does not say whose weights have which precision."""
    try:
        yield
    except RuntimeError as error:
        others = [(name, w.dtype) for name, w in module.named_parameters() if w.dtype.to_real() != net.dtype]
        if not others or "type" not in str(error).lower():
            raise
        name, dtype = others[0]
        if dtype == torch.complex64 and any(w.dtype == torch.float64 for w in module.parameters()):
            raise PrecisionError(
                f"The weight {name} is {dtype}, since .double() skips complex weights, and the network is {net.dtype}. "
                "Make it complex128 too: weight.data = weight.data.to(torch.complex128)."
            ) from error
        raise PrecisionError(
            f"The weight {name} is {dtype}, and the network is {net.dtype}. Training gives the networks "
            f"the weights' precision, so do the same here: net.to({dtype.to_real()})."
        ) from error


class PrecisionError(TypeError, RuntimeError):
    pass
