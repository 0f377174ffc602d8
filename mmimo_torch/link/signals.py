"""The signals that the base stations receive. They take a seed as the channels do, and can share theirs."""

import math

from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.products import add_product
from mmimo_torch.base.random import RandomStream
from mmimo_torch.base.shapes import Channel, Power, Samples, Seed
from mmimo_torch.base.tensors import safe_sqrt, scaled
from mmimo_torch.link.channel import check_channel
from mmimo_torch.link.pilot_book import PilotBook
from mmimo_torch.network.network import Network
from mmimo_torch.network.powers import check_power


class PilotSignal(nn.Module):
    """Y_j = Σ √p·h·v_bᵀ + N, the paper's (2).

    Args:
        pilot_book: "dft" for v_b[t] = exp(−2πi·b·t/B), "identity", a book [B, B] with one sequence a column, or a
            sequence for each user [L, K, B]. Each has squared norm B. A `Parameter` is trained, and scaled to that.
    """

    def __init__(self, pilot_book: str | Tensor = "dft") -> None:
        super().__init__()
        self.pilot_book = PilotBook(pilot_book)

    @guarded
    def forward(self, channel: Channel, net: Network, pilot_power: Power, *, seed: Seed) -> Samples:
        """Takes any channel [..., J, L, K, M]. Returns [..., J, M, B]."""
        power = check_power("pilot_power", pilot_power, net)
        sequences = self.pilot_book.sequences(net)
        return _receive(channel, sequences, power, net, RandomStream(seed, net.gains, "pilot noise"))


class PayloadSignal(nn.Module):
    """y_j = Σ √τ·h·x + n, for each payload symbol."""

    @guarded
    def forward(self, channel: Channel, symbols: Tensor, net: Network, payload_power: Power, *, seed: Seed) -> Samples:
        """Takes any channel [..., J, L, K, M] and unit-energy symbols [..., L, K, T]. Returns [..., J, M, T]."""
        power = check_power("payload_power", payload_power, net)
        checks.check_tensor("symbols", symbols, (*power.shape[-2:], "T"), net.dtype.to_complex(), net.device)
        checks.check_finite("symbols", symbols)
        checks.broadcast_batch(symbols=symbols.shape[:-3], power=power.shape[:-2])
        return _receive(channel, symbols, power, net, RandomStream(seed, net.gains, "payload noise"))


def _receive(channel: Channel, sent: Tensor, power: Tensor, net: Network, stream: RandomStream) -> Samples:
    return propagate(channel, scaled(sent, safe_sqrt(power).unsqueeze(-1)), net, stream)


def propagate(channel: Channel, sent: Tensor, net: Network, stream: RandomStream) -> Samples:
    """Σ h·xᵀ + noise, for what the users send [..., L, K, n]."""
    check_channel(channel, net)
    batch = checks.broadcast_batch(channel=channel.shape[:-4], symbols=sent.shape[:-3])
    antennas = (channel.shape[-4], net.num_antennas)
    checks.check_size("The received signal", (*batch, *antennas, sent.shape[-1]))
    # All base stations' antennas are the rows of one product.
    rows, blocks = channel.flatten(-3, -2).mT.flatten(-3, -2), len(batch) - len(net.batch_shape)
    noise = stream.normal(*batch[:blocks], *stream.over(batch[blocks:]), rows.shape[-2], sent.shape[-1])
    return add_product(noise, rows, sent.flatten(-3, -2), beta=math.sqrt(net.noise_power)).unflatten(-2, antennas)
