"""Channel estimation without statistics."""

from functools import partial

import torch
from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal
from mmimo_torch.base.products import mix
from mmimo_torch.base.shapes import Samples
from mmimo_torch.base.tensors import safe_divide, safe_sqrt, squared, times_identity
from mmimo_torch.link.estimation import ChannelEstimate, PilotEstimator, mmse_estimate
from mmimo_torch.network.links import Links


class LeastSquaresEstimator(PilotEstimator):
    """Estimates every channel without its statistics: ĥ = Y·v*/(B·√p). A user without pilot power gets ĥ = 0.

    Combiners get ĥ and its true error covariance. That error is correlated with ĥ, so `sinr` and `Equalizer` take the
    gain and the noise of the resulting g from the MMSE estimate of the same pilots. They are then the true ones.

    Args:
        pilot_book: as for `PilotSignal`.
    """

    def _estimate(self, signal: Samples, links: Links, power: Tensor) -> ChannelEstimate:
        net, size = links.net, links.net.num_pilots
        sequences, p = self.pilot_book.sequences(net).flatten(-3, -2), power.flatten(-2).unsqueeze(-2)
        channels = torch.einsum("...jmt,...ut->...jum", signal, safe_divide(sequences.conj(), size * safe_sqrt(p.mT)))

        # The error is the other users' channels, by their share of this sequence, and noise. Or the whole channel.
        own = torch.eye(p.shape[-1], dtype=torch.bool, device=net.device)
        shares = torch.where(p.mT > 0, safe_divide(squared(sequences @ sequences.mH / size) * p, p.mT) * ~own, own)
        noise = safe_divide(torch.full_like(p, net.noise_power / size), p)
        users = net.pilots.shape[-2:]
        error: dict[str, Tensor] = {"error_variance": (links.scattered @ shares.mT + noise).unflatten(-1, users)}
        if not links.fading.white:
            covariance = mix(shares.unsqueeze(-3) * links.scattered.unsqueeze(-2), links.correlation())
            error = {"error_covariance": add_to_diagonal(covariance, noise.unsqueeze(-1)).unflatten(-3, users)}
        if (mean := links.mean()) is not None:
            # Means add up coherently, so the error has a mean of its own. The combiners get its second moment.
            overlap = sequences.conj() @ sequences.mT / size * safe_divide(safe_sqrt(p), safe_sqrt(p.mT))
            bias = (overlap - own.to(overlap.dtype)).unsqueeze(-3) @ mean
            spread = error.get("error_covariance")
            spread = times_identity(error["error_variance"], net.num_antennas) if spread is None else spread
            error = {"error_covariance": spread + (bias.unsqueeze(-1) * bias.conj().unsqueeze(-2)).unflatten(-3, users)}
        estimate = ChannelEstimate.from_channels(channels.unflatten(-2, users), net, **error, stations=links.stations)
        if links.fading.white or self.pilot_book.is_orthogonal(net):
            estimate._posterior = partial(mmse_estimate, self, signal, links, power)
        return estimate
