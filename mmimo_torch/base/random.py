"""Random numbers that never touch global state."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from mmimo_torch.base.checks import check_count, has_values
from mmimo_torch.base.shapes import Seed

MAX_SEED = 2**63 - 1
_on_cpu = ContextVar("on_cpu", default=False)
_record: ContextVar[list[tuple[int, tuple[int, ...]]] | None] = ContextVar("streams", default=None)


class CommonSeed(int):
    """A seed whose draws are the same for every drop of a batch. A user's part need only pass it on."""


def derive_seed(seed: int, *purpose: object) -> int:
    """An unrelated seed for each purpose, so that one seed given twice does not make noise equal to the channel."""
    text = repr((check_count("seed", seed, MAX_SEED, least=0), *purpose))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) & MAX_SEED


def split_seed(seed: Seed, count: int = 2) -> tuple[int, ...]:
    """Several unrelated seeds from one, for a part of your own that draws more than once.

    One seed always gives the same values, so two draws that are to be independent each need their own.
    """
    seed = as_integer(seed)
    return tuple(type(seed)(derive_seed(seed, "split", n)) for n in range(check_count("count", count, 1_000_000)))


@contextmanager
def recorded_streams() -> Iterator[list[tuple[int, tuple[int, ...]]]]:
    """The seed and the shape of the first draw of each stream inside. Equal entries are equal values."""
    streams: list[tuple[int, tuple[int, ...]]] = []
    token = _record.set(streams)
    try:
        yield streams
    finally:
        _record.reset(token)


def as_integer(seed: Seed) -> int:
    """The seed itself, or the next one from a generator."""
    if isinstance(seed, torch.Generator):
        return int(torch.randint(MAX_SEED, (), generator=seed, device=seed.device))
    return seed if isinstance(seed, CommonSeed) else check_count("seed", seed, MAX_SEED, least=0)


@contextmanager
def drawing_on_the_cpu() -> Iterator[None]:
    """Every device then sees the same random numbers, so that its results can be compared with the CPU's."""
    token = _on_cpu.set(True)
    try:
        yield
    finally:
        _on_cpu.reset(token)


def generator_on(device: torch.device) -> torch.Generator:
    return torch.Generator(device)


def cpu_generator(seed: int, *purpose: object) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(derive_seed(seed, *purpose))


class RandomStream:
    """A stream of draws on the device and in the precision of `like`.

    Draws are made in float32 and widened. That is five times faster, and one seed gives the same draws in both
    precisions.
    """

    def __init__(self, seed: Seed, like: Tensor, *purpose: object) -> None:
        self.device, self.dtype = like.device, like.dtype.to_real()
        self.source = torch.device("cpu") if _on_cpu.get() else like.device
        self.generator, self.common, self._record = None, isinstance(seed, CommonSeed), _record.get()
        if has_values(like):
            self.generator = generator_on(self.source).manual_seed(derive_seed(as_integer(seed), *purpose))

    def over(self, drops: Sequence[int]) -> tuple[int, ...]:
        """The axes of a draw for these drops."""
        return (1,) * len(drops) if self.common else tuple(drops)

    def normal(self, *shape: int) -> Tensor:
        """CN(0, 1)."""
        if self._record is not None and self.generator is not None:
            self._record.append((self.generator.initial_seed(), shape))
            self._record = None
        draw = torch.randn(shape, dtype=torch.complex64, device=self.source, generator=self.generator)
        return draw.to(self.device, self.dtype.to_complex())

    def exponential(self, *shape: int) -> Tensor:
        uniform = torch.rand(shape, dtype=torch.float32, device=self.source, generator=self.generator)
        return -torch.log1p(-uniform).to(self.device, self.dtype)

    def gamma(self, concentration: Tensor) -> Tensor:
        # torch.distributions takes no generator.
        return torch._standard_gamma(concentration.to(self.source, torch.float32), generator=self.generator).to(
            self.device, self.dtype
        )

    def bits(self, *shape: int) -> Tensor:
        return torch.randint(2, shape, dtype=torch.uint8, device=self.source, generator=self.generator).to(self.device)


def bartlett(stream: RandomStream, batch: tuple[int, ...], num_antennas: int, size: int) -> Tensor:
    """R [*batch, min(M, size), size], upper triangular, with RᴴR distributed as UᴴU for U ~ CN(0, 1) [M, size]."""
    count, rank = torch.Size(batch).numel(), min(num_antennas, size)
    if rank == size:
        # Normal draws are the main cost, and each square of them fills two triangles.
        square = stream.normal((count + 1) // 2, size, size)
        factor = torch.cat([square, square.narrow(0, 0, count // 2).mT]).triu_(1)
    else:
        factor = stream.normal(count, rank, size).triu_(1)
    freedom = num_antennas - torch.arange(rank, device=stream.device)
    factor.diagonal(dim1=-2, dim2=-1).add_(stream.gamma(freedom.expand(count, rank)).sqrt())
    return factor.unflatten(0, batch)


def keeping_global_state() -> AbstractContextManager[None]:
    """For Sionna, which reseeds torch. It starts CUDA and reseeds every GPU, also those that are not yet in use."""
    return torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_available() else [])
