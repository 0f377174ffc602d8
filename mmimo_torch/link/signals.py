"""The signals that the base stations receive. They take a seed as the channels do, and can share theirs."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.modes import ComplexWeights, guarded
from mmimo_torch.base.products import add_product
from mmimo_torch.base.random import RandomStream, as_integer
from mmimo_torch.base.shapes import Channel, Power, Samples, Seed
from mmimo_torch.base.tensors import safe_sqrt, scaled, squared
from mmimo_torch.link.channel import check_channel, fresh_fading
from mmimo_torch.network.links import Links, Stations, check_power
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import is_moving


class PilotSignal(nn.Module):
    """What the base stations receive while the users send their pilots: Y_j = Σ √p·h·v_bᵀ + N, the paper's (2).

    Args:
        pilot_book: "dft" for v_b[t] = exp(−2πi·b·t/B), "identity", a book [B, B] with one sequence a column, or a
            sequence for each user [L, K, B]. Each has squared norm B. A `Parameter` is trained, and scaled to that.
    """

    def __init__(self, pilot_book: str | Tensor = "dft") -> None:
        super().__init__()
        self.pilot_book = as_pilot_book(pilot_book)

    @guarded
    def forward(self, channel: Channel, net: Network, pilot_power: Power, *, seed: Seed) -> Samples:
        """Takes any channel [..., J, L, K, M]. Returns [..., J, M, B]."""
        power = check_power("pilot_power", pilot_power, net)
        sequences = self.pilot_book.sequences(net)
        sent = scaled(sequences, safe_sqrt(power).unsqueeze(-1))
        return propagate(channel, sent, net, RandomStream(seed, net.gains, "pilot noise"))


class PayloadSignal(nn.Module):
    """What the base stations receive while the users send their payload: y_j = Σ √τ·h·x + n, the paper's (12).

    If the network has a Doppler, the channel that is given is that at the pilots. It then changes from symbol to
    symbol, by the network's own law.
    """

    @guarded
    def forward(
        self,
        channel: Channel,
        symbols: Tensor,
        net: Network,
        payload_power: Power,
        *,
        seed: Seed,
        stations: Stations = None,
    ) -> Samples:
        """Takes any channel [..., J, L, K, M] and unit-energy symbols [..., L, K, T]. Returns [..., J, M, T].

        With a Doppler, `stations` must list the J base stations that the channel is of, unless those are all.
        """
        power = check_power("payload_power", payload_power, net)
        checks.check_tensor("symbols", symbols, (*power.shape[-2:], "T"), net.dtype.to_complex(), net.device)
        checks.check_finite("symbols", symbols)
        checks.broadcast_batch(symbols=symbols.shape[:-3], power=power.shape[:-2])
        seed, sent = as_integer(seed), scaled(symbols, safe_sqrt(power).unsqueeze(-1))
        return propagate_payload(channel, sent, net, seed, stations)


def propagate_payload(channel: Channel, sent: Tensor, net: Network, seed: int, stations: Stations) -> Samples:
    """`propagate` on h[n] = h̄ + Σ_q f_q[n]·h_q. Each term is a payload on a constant channel."""
    noise = RandomStream(seed, net.gains, "payload noise")
    if not is_moving(net):
        return propagate(channel, sent, net, noise)
    links = Links(net, stations)
    check_channel(channel, net, links.num_stations, "With a Doppler and these stations, channel")
    (first, *others), mean = net.time_basis(sent.shape[-1]).unbind(-2), links.mean()
    signal = propagate(channel, (sent * first), net, noise)

    def plus(channels: Tensor, function: Tensor) -> Samples:
        rows = channels.mT.flatten(-3, -2)
        return add_product(signal.flatten(-3, -2), rows, (sent * function).flatten(-3, -2)).unflatten(
            -2, signal.shape[-3:-1]
        )

    if mean is not None:
        signal = plus(mean, 1 - first)
    for q, function in enumerate(others):
        signal = plus(fresh_fading(links, signal.shape[:-3], seed, q).flatten(-3, -2), function)
    return signal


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


class PilotBook(ComplexWeights):
    """The book "dft" or "identity", a book V [B, B] with one sequence a column, or a sequence for each user [L, K, B].

    A sequence has squared norm B, so that p is the power of a symbol. A trained one is scaled to that.
    """

    matrix: Tensor | None

    def __init__(self, book: str | Tensor) -> None:
        super().__init__()
        self.kind, self.orthogonal, matrix = "custom", True, None
        self.trained: Tensor | None = None
        if not isinstance(book, Tensor):
            self.kind = checks.check_choice("pilot_book", book, ("dft", "identity"))
        elif book.ndim != 3 and (book.ndim != 2 or book.shape[0] != book.shape[1]):
            raise ValueError(
                "pilot_book must have shape [B, B], one sequence a column, or [L, K, B], one for each user. "
                f"Got {list(book.shape)}."
            )
        elif book.requires_grad or isinstance(book, nn.Parameter):
            self.trained = book
        else:
            # Held as real pairs, because Module.to() and .double() mangle complex buffers.
            wide = book.to(torch.complex128).resolve_conj()
            if not checks.holds((_mean_power(wide) - 1).abs() < 1e-4):
                raise ValueError(
                    "Each sequence of pilot_book must have squared norm B, so that p is the power of a symbol. "
                    "Multiply a unitary matrix by √B."
                )
            matrix, self.orthogonal = torch.view_as_real(wide).clone(), _is_orthogonal(wide)
        self.register_buffer("matrix", matrix)
        self.register_load_state_dict_post_hook(_look_again)

    def extra_repr(self) -> str:
        return self.kind

    def forward(self, net: Network) -> Tensor:
        """The book or the sequences, on the network's device and in its precision."""
        size, dtype = net.num_pilots, net.dtype.to_complex()
        if self.trained is not None:
            book = self.trained.to(net.device, dtype)
            power = _mean_power(book)
            if not checks.holds((power > 0) & (power < math.inf)):
                raise ValueError("A sequence of pilot_book is 0 or not finite, so it cannot be scaled.")
            return _fitting(book * power.rsqrt(), net)
        if self.matrix is not None:
            return _fitting(torch.view_as_complex(self.matrix.to(net.device, net.dtype)), net)
        return self._named(size, net.device).to(dtype)

    def same_as(self, other: "PilotBook") -> bool:
        ours, theirs = self._custom(), other._custom()
        if ours is None and theirs is None:
            return self.kind == other.kind
        size = (theirs if ours is None else ours).shape[-1]  # type: ignore[union-attr]
        a, b = (one._named(size, torch.device("cpu")) if x is None else x for one, x in ((self, ours), (other, theirs)))
        return a.shape == b.shape and torch.allclose(a, b, atol=1e-3)

    def _custom(self) -> Tensor | None:
        book = self.trained if self.matrix is None else torch.view_as_complex(self.matrix.double())
        return None if book is None else (x := book.detach().to("cpu", torch.complex128)) * _mean_power(x).rsqrt()

    def _named(self, size: int, device: torch.device) -> Tensor:
        checks.check_size("The pilot book", (size, size))
        if self.kind == "identity":
            return math.sqrt(size) * torch.eye(size, dtype=torch.complex128, device=device)
        steps = torch.arange(size, dtype=torch.float64, device=device)
        return torch.exp(-2j * math.pi / size * (steps.outer(steps) % size))

    @property
    def for_each_user(self) -> bool:
        """Whether the network's own pilots play no part."""
        return (book := self._custom()) is not None and book.ndim == 3

    def check(self, net: Network) -> None:
        """Refuse a network that a book of the user's does not fit."""
        if self.kind == "custom":
            self(net)

    def sequences(self, net: Network) -> Tensor:
        """What each user sends, [..., L, K, B]."""
        book = self(net)
        return book if book.ndim == 3 else book.mT.index_select(0, net.pilots.flatten()).unflatten(0, net.pilots.shape)

    def despread(self, signal: Samples, net: Network) -> Tensor:
        """Y·V*/√(B·σ²), for an orthogonal book."""
        return signal @ (self(net).conj() / math.sqrt(net.num_pilots * net.noise_power))

    def is_orthogonal(self, net: Network) -> bool:
        """Whether the paper's shortcuts apply. They would give a trained book a wrong gradient.

        Under i.i.d. fading such a book never takes them, so that its blocks are the same with a gradient and without.
        """
        if self.trained is None:
            return self.orthogonal
        return not fading_of(net).white and not needs_gradient(self.trained) and _is_orthogonal(self(net))


def _look_again(book: PilotBook, _: Any) -> None:
    book.orthogonal = book.matrix is None or _is_orthogonal(torch.view_as_complex(book.matrix.double()))


def _mean_power(book: Tensor) -> Tensor:
    return squared(book).mean(0 if book.ndim == 2 else -1, keepdim=True)


def _is_orthogonal(book: Tensor) -> bool:
    identity = torch.eye(len(book), device=book.device)
    return book.ndim == 2 and checks.holds((book.mH @ book / len(book) - identity).abs() < 1e-4)


def _fitting(book: Tensor, net: Network) -> Tensor:
    if book.ndim == 2 and len(book) != net.num_pilots:
        raise ValueError(f"The pilot book has {len(book)} sequences, but num_pilots is {net.num_pilots}.")
    if book.ndim == 3 and list(book.shape) != (wanted := [net.num_cells, net.users_per_cell, net.num_pilots]):
        raise ValueError(f"The pilot sequences must have shape [L, K, B] = {wanted}, got {list(book.shape)}.")
    return book


def as_pilot_book(book: Any) -> PilotBook:
    return book if isinstance(book, PilotBook) else PilotBook(book)
