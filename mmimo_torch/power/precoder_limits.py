"""The limits on precoders that are sent as they are: for each base station, and for each antenna."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.shapes import Vectors
from mmimo_torch.base.tensors import as_real
from mmimo_torch.network.network import Network


class PrecoderLimits(NamedTuple):
    """In watts, in each block. Either may be None."""

    station: Tensor | None  # [J]
    antenna: Tensor | None  # [J, M]

    @classmethod
    def of(cls, station: Any, antenna: Any, net: Network) -> "PrecoderLimits":
        if station is None and antenna is None:
            raise ValueError("The budget has no limit for a precoder. Give it station_watts, antenna_watts or both.")
        shape = (net.num_stations, net.num_antennas)
        return cls(_each("station_watts", station, shape[:1], net), _each("antenna_watts", antenna, shape, net))

    def loads(self, vectors: Vectors) -> Tensor:
        """[..., J]: each base station's largest power over its limit."""
        powers = torch.linalg.vecdot(parts := as_real(vectors), parts)
        loads = [] if self.station is None else [powers.sum(-1) / self.station]
        loads += [] if self.antenna is None else [(powers / self.antenna).amax(-1)]
        return torch.stack(loads).amax(0)

    def scaled(self, vectors: Vectors, together: bool, up: bool = False) -> Vectors:
        """One factor for each base station, or one for all that serve `together`. That keeps the nulls."""
        loads = self.loads(vectors).amax(-1, keepdim=True) if together else self.loads(vectors)
        return vectors * torch.where(loads > (0 if up else 1), loads, 1).rsqrt().to(vectors.real.dtype)[..., None, None]

    def check(self, vectors: Vectors, name: str) -> None:
        if not checks.holds((loads := self.loads(vectors.detach())) <= 1 + 1e-4):
            raise ValueError(
                f"The precoder {name} sends {loads.max():.3g} times a limit of the budget. End its forward with "
                "budget.clip_precoders(estimate.network, vectors)."
            )


def _each(name: str, limit: Any, shape: tuple[int, ...], net: Network) -> Tensor | None:
    if limit is None:
        return None
    limit = torch.as_tensor(limit, dtype=torch.float64, device="cpu")
    if limit.shape not in (shape[:n] for n in range(len(shape) + 1)):
        raise ValueError(
            f"For precoders {name} must be one number, or have the shape {list(shape)} or its first axis, got "
            f"{list(limit.shape)}."
        )
    return limit.reshape(*limit.shape, *[1] * (len(shape) - limit.ndim)).expand(shape).to(net.device)
