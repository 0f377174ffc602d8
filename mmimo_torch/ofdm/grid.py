"""The resource grid: where the pilots and the data of a slot go."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import ComplexWeights
from mmimo_torch.base.shapes import common_shape
from mmimo_torch.base.tensors import squared
from mmimo_torch.network.network import Network, check_network
from mmimo_torch.network.views import has_mean

NORMAL_PREFIX = 1 / 14  # of a symbol without its prefix, on average


class Band(NamedTuple):
    """Neighbouring subcarriers that are estimated together."""

    subcarriers: range
    pilots: Tensor  # which of the grid's pilot elements it has
    pilot_elements: Tensor  # their numbers t·F + f


class ResourceGrid(ComplexWeights):
    """A slot of T symbols and F subcarriers, with the pilots that each port sends on it.

    A user's port is its number in `net.pilots`. Data go on the elements where the whole book is 0, and the other P are
    the pilot elements. Each port's sequence is scaled to the squared norm P, which is 3GPP's power boost. A user then
    spends P·p + (T·F − P)·τ in a slot.

    Args:
        book: [ports, T, F] for all cells, or [L, ports, T, F] with one for each, as `dmrs` and `combs` give it. A
            `Parameter` is trained on all the pilot elements.
        spacing_hz: between two subcarriers.
        data_mask: [T, F], True where data go, to leave some elements empty.
        guards: the unused subcarriers below and above the F that the book has.
        dc_null: whether the subcarrier in the middle of all those is unused too.
        symbol_s: from one symbol to the next. By default it is 15/(14·spacing), as with 5G's normal cyclic prefix.

    Attributes:
        num_pilots: P.
        num_data: T·F − P, the symbols that a user sends in a slot.
        payload_share: their share of the elements, the pre-log of the SE.
    """

    def __init__(
        self,
        book: Tensor,
        spacing_hz: float = 30e3,
        *,
        data_mask: Tensor | None = None,
        guards: tuple[int, int] = (0, 0),
        dc_null: bool = False,
        symbol_s: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(book, Tensor) or book.ndim not in (3, 4) or not book.numel():
            given = list(book.shape) if isinstance(book, Tensor) else type(book).__name__
            raise ValueError(f"book must be a tensor [ports, T, F], or [L, ports, T, F], got {given}.")
        checks.check_finite("book", book)
        self.book = book if book.requires_grad or isinstance(book, torch.nn.Parameter) else book.to("cpu", copy=True)
        self.num_ports, self.num_symbols, self.num_subcarriers = book.shape[-3:]
        self.spacing_hz = checks.check_number("spacing_hz", spacing_hz, 100, 1e9)
        usual = (1 + NORMAL_PREFIX) / self.spacing_hz
        self.symbol_s = checks.check_number(
            "symbol_s", usual if symbol_s is None else symbol_s, 0.999 / spacing_hz, 2 * usual
        )
        self.data_mask = _checked_mask(book.detach().cpu() != 0, data_mask)
        self._pilot_elements, self._data_elements = ((self.data_mask == x).flatten().nonzero()[:, 0] for x in (0, 1))
        self.num_pilots, self.num_data = len(self._pilot_elements), len(self._data_elements)
        self.payload_share = self.num_data / self.data_mask.numel()
        self._order = torch.cat([self._pilot_elements, self._data_elements]).argsort()

        below, above = (checks.check_count("guards", count, 65_536, least=0) for count in guards)
        self._layout = {"guards": (below, above), "dc_null": bool(dc_null)}
        self.fft_size = below + self.num_subcarriers + bool(dc_null) + above
        used = torch.arange(below, self.fft_size - above, device="cpu")
        self._used = used[used != self.fft_size // 2] if dc_null else used
        if len(self._used) != self.num_subcarriers:
            raise ValueError(f"With the guards {tuple(guards)}, DC lies in one of them. Leave dc_null out.")

    @classmethod
    def from_sionna(cls, grid: Any) -> "ResourceGrid":
        """From a `sionna.phy.ofdm.ResourceGrid`. Its streams are the ports, one transmitter after another."""
        mask, pilots = (
            torch.as_tensor(x).cpu().flatten(0, 1) for x in (grid.pilot_pattern.mask, grid.pilot_pattern.pilots)
        )
        if not (mask == mask[0]).all():
            raise ValueError("In this grid some streams send data on others' pilots. Give all streams one mask.")
        book = pilots.new_zeros(mask.shape).masked_scatter(mask.bool(), pilots)
        guards = tuple(int(count) for count in grid.num_guard_carriers)
        settings: Any = {"guards": guards, "dc_null": bool(grid.dc_null), "symbol_s": float(grid.ofdm_symbol_duration)}
        return cls(book, float(grid.subcarrier_spacing), data_mask=mask[0] == 0, **settings)

    def extra_repr(self) -> str:
        books = f"{len(self.book)} books of " * (self.book.ndim == 4)
        size = f"{self.num_symbols} × {self.num_subcarriers}"
        return f"{size}, {books}{self.num_ports} ports, {self.num_pilots} pilot elements"

    def fit(self, net: Network) -> Network:
        """The network with this slot as its block: B becomes the P pilot elements, and S all T·F elements.

        Budgets and the pre-log then hold as they are. The users keep their pilots, which are now their ports.
        """
        check_network(net)
        self._check_users(net)
        return net.replace(num_pilots=self.num_pilots, coherence_symbols=self.data_mask.numel())

    def sequences(self, net: Network) -> Tensor:
        """What each user sends on the pilot elements, [..., L, K, P]."""
        book = self._book(net.gains)
        cells = torch.arange(len(book), device=net.device).unsqueeze(-1)
        rows = net.pilots + self.num_ports * cells
        return book.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def fill(self, pilots: Tensor, symbols: Tensor) -> Tensor:
        """The grid [..., T, F] of pilots [..., P] and symbols [..., data elements], which go symbol after symbol."""
        for name, values, count in (("pilots", pilots, self.num_pilots), ("symbols", symbols, self.num_data)):
            checks.check_tensor(name, values, (count,), pilots.dtype, pilots.device)
        batch = common_shape(pilots.shape[:-1], symbols.shape[:-1])
        both = torch.cat([pilots.expand(*batch, -1), symbols.expand(*batch, -1)], -1)
        return both.index_select(-1, self._order.to(both.device)).unflatten(-1, self.data_mask.shape)

    def data(self, values: Tensor) -> Tensor:
        """[..., data elements] out of [..., T, F]."""
        return self._at(values, self._data_elements)

    def pilots(self, values: Tensor) -> Tensor:
        """[..., P] out of [..., T, F]."""
        return self._at(values, self._pilot_elements)

    def used(self, values: Tensor) -> Tensor:
        """[..., F] out of [..., all subcarriers]: without the guards and DC, as for Sionna's `y` and `h_freq`."""
        if values.shape[-1] != self.fft_size:
            raise ValueError(
                f"With its guards and DC the grid has {self.fft_size} subcarriers, got {list(values.shape)}."
            )
        return values.index_select(-1, self._used.to(values.device))

    def _arguments(self) -> dict[str, Any]:
        """Those that make it again, with the book as it is now."""
        tensors = {"book": self.book.detach().cpu(), "data_mask": self.data_mask}
        return tensors | self._layout | {"spacing_hz": self.spacing_hz, "symbol_s": self.symbol_s}

    def _at(self, values: Tensor, elements: Tensor) -> Tensor:
        self._check_values("The grid's values", values)
        return values.flatten(-2).index_select(-1, elements.to(values.device))

    def _book(self, like: Tensor) -> Tensor:
        """[L or 1, ports, P], scaled, on the device and in the precision of `like`."""
        book = self.pilots(self.book).to(like.device, like.dtype.to_complex())
        power = squared(book).mean(-1, keepdim=True)
        if self.book.requires_grad and not checks.holds((power > 0) & (power < math.inf)):
            raise ValueError("A port of the trained book is 0 or not finite, so it cannot be scaled.")
        return (book * power.rsqrt()).reshape(-1, self.num_ports, self.num_pilots)

    def _bands(self, width: int) -> list[Band]:
        """Of about equal width, in whole resource blocks where they are that wide."""
        count, unit = math.ceil(self.num_subcarriers / width), 12 if width % 12 == 0 else 1
        blocks = math.ceil(self.num_subcarriers / unit)
        edges = [min(unit * math.ceil(blocks * n / count), self.num_subcarriers) for n in range(count + 1)]
        carriers = self._pilot_elements % self.num_subcarriers
        inside = (
            (range(a, b), ((carriers >= a) & (carriers < b)).nonzero()[:, 0])
            for a, b in zip(edges, edges[1:], strict=False)
        )
        return [Band(some, pilots, self._pilot_elements[pilots]) for some, pilots in inside]

    def _data_of(self, band: Band) -> Tensor:
        carriers = self._data_elements % self.num_subcarriers
        return self._data_elements[(carriers >= band.subcarriers.start) & (carriers < band.subcarriers.stop)]

    def _check(self, net: Network) -> None:
        check_network(net)
        if (net.num_pilots, net.coherence_symbols) != (self.num_pilots, self.data_mask.numel()):
            raise ValueError(
                f"The network has {net.num_pilots} pilots in {net.coherence_symbols} symbols, and the grid has "
                f"{self.num_pilots} in {self.data_mask.numel()} elements. Fit it first: net = grid.fit(net)."
            )
        self._check_users(net)

    def _check_users(self, net: Network) -> None:
        if net.doppler is not None:
            raise ValueError(
                "On a grid the motion belongs to Multipath, and this network has a Doppler of its own. Use "
                "net.replace(doppler=None), and give Multipath doppler_hz: the old one over the symbol time it was for."
            )
        if has_mean(net):
            raise ValueError(
                "A slot has Rayleigh fading, and this one has a line of sight. Use net.replace(line_of_sight=None), "
                "and pass your own channel if it is to have one."
            )
        if self.book.ndim == 4 and len(self.book) != net.num_cells:
            raise ValueError(
                f"The grid has a book for each of {len(self.book)} cells, and the network has {net.num_cells}."
            )
        if not checks.holds(net.pilots < self.num_ports):
            raise ValueError(
                f"The network uses port {int(net.pilots.max())}, counted from 0, and the book has {self.num_ports}. "
                "Take a book with more ports, or a network with fewer pilots."
            )

    def _check_values(self, name: str, values: Any) -> None:
        if not isinstance(values, Tensor):
            raise TypeError(f"{name} must be a torch.Tensor, got {type(values).__name__}.")
        if values.shape[-2:] != self.data_mask.shape:
            with_guards = values.ndim and values.shape[-1] == self.fft_size != self.num_subcarriers
            advice = (
                "It still has the guards or DC: take them out with grid.used(...)."
                if with_guards
                else ("If it has guards or DC, give them to ResourceGrid, and take them out with grid.used(...).")
            )
            raise ValueError(
                f"{name} must end in the grid's {list(self.data_mask.shape)}, got {list(values.shape)}. {advice}"
            )


def _checked_mask(sent: Tensor, given: Any) -> Tensor:
    if not sent.any((-2, -1)).all():
        raise ValueError("A port of the book is 0 everywhere. Give each one pilots, or leave it out.")
    pilots = sent.flatten(0, -3).any(0)
    mask = ~pilots if given is None else torch.as_tensor(given).to("cpu", copy=True)
    if mask.shape != pilots.shape or mask.dtype != torch.bool:
        raise ValueError(f"data_mask must be booleans {list(pilots.shape)}, got {mask.dtype} {list(mask.shape)}.")
    if (mask & pilots).any():
        symbol, subcarrier = (mask & pilots).nonzero()[0].tolist()
        raise ValueError(f"The book has pilots on data elements, first in symbol {symbol} on subcarrier {subcarrier}.")
    if not mask.any():
        raise ValueError("The book has pilots on every element, which leaves none for data. Set it to 0 where data go.")
    return mask


def check_grid(grid: Any) -> ResourceGrid:
    if not isinstance(grid, ResourceGrid):
        raise TypeError(
            f"grid must be an ofdm.ResourceGrid, got {type(grid).__name__}. Make one of a book, or of Sionna's with "
            "ResourceGrid.from_sionna."
        )
    return grid
