"""Tensor shapes, by name. J counts the base stations that listen: L, unless `stations` picks some."""

from typing import TypeAlias

from jaxtyping import Complex, Float
from torch import Generator, Tensor

PerUser: TypeAlias = Float[Tensor, "*batch L K"]
PerServedUser: TypeAlias = Float[Tensor, "*batch J K"]
PerLink: TypeAlias = Float[Tensor, "*batch J L K"]
Power: TypeAlias = PerUser | float
Channel: TypeAlias = Complex[Tensor, "*batch J L K M"]
Samples: TypeAlias = Complex[Tensor, "*batch J M samples"]
Vectors: TypeAlias = Complex[Tensor, "*batch J M K"]
Symbols: TypeAlias = Complex[Tensor, "*batch J K symbols"]
Seed: TypeAlias = int | Generator
