"""Random numbers that never touch global state."""

import hashlib

import torch
from torch import Tensor

from mmimo_torch.base.checks import check_count, has_values
from mmimo_torch.base.shapes import Seed

MAX_SEED = 2**63 - 1


def derive_seed(seed: int, *purpose: object) -> int:
    """An unrelated seed for each purpose, so that one seed given twice does not make noise equal to the channel."""
    text = repr((check_count("seed", seed, MAX_SEED, least=0), *purpose))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) & MAX_SEED


def as_integer(seed: Seed) -> int:
    """The seed itself, or the next one from a generator."""
    if isinstance(seed, torch.Generator):
        return int(torch.randint(MAX_SEED, (), generator=seed, device=seed.device))
    return check_count("seed", seed, MAX_SEED, least=0)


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
        self.generator = None
        if has_values(like):
            self.generator = generator_on(like.device).manual_seed(derive_seed(as_integer(seed), *purpose))

    def normal(self, *shape: int) -> Tensor:
        """CN(0, 1)."""
        draw = torch.randn(shape, dtype=torch.complex64, device=self.device, generator=self.generator)
        return draw.to(self.dtype.to_complex())

    def exponential(self, *shape: int) -> Tensor:
        uniform = torch.rand(shape, dtype=torch.float32, device=self.device, generator=self.generator)
        return -torch.log1p(-uniform).to(self.dtype)

    def gamma(self, concentration: Tensor) -> Tensor:
        # torch.distributions takes no generator.
        return torch._standard_gamma(concentration.float(), generator=self.generator).to(self.dtype)

    def bits(self, *shape: int) -> Tensor:
        return torch.randint(2, shape, dtype=torch.uint8, device=self.device, generator=self.generator)
