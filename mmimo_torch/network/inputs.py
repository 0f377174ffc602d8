"""The tensors that a network is given: copied, and checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.extras import Extras
from mmimo_torch.base.gradients import needs_gradient
from mmimo_torch.base.tensors import as_real, compactly, moved_like
from mmimo_torch.network.fading import Fading


def own_copy(value: Any, device: torch.device | None = None) -> Tensor:
    """A copy, so that nothing can change it after the checks."""
    if not isinstance(value, Tensor):
        return torch.from_numpy(np.array(value, order="C")).to(device or torch.get_default_device())
    return value if value.is_leaf and value.requires_grad else compactly(value, torch.clone)


def in_one_cell(name: str, value: Any, shape: str, rank: int, dim: int) -> Tensor:
    """A cell-free network's tensor of at least `rank` axes, with an axis for its one cell."""
    if (tensor := own_copy(value)).ndim < rank:
        raise ValueError(f"{name} must have shape {shape}, got {list(tensor.shape)}.")
    return tensor.unsqueeze(dim)


def checked_gains(gains: Tensor, noise_power: float) -> Tensor:
    if gains.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"gains must have dtype float32 or float64, got {gains.dtype}.")
    checks.check_non_negative("gains", gains, " Gains are linear: convert dB with 10**(x/10).")
    limits = torch.finfo(gains.dtype)
    if not limits.tiny <= noise_power <= limits.max or not checks.holds((gains.detach() / noise_power).isfinite()):
        raise ValueError(f"noise_power {noise_power:g} is out of range for these gains in {gains.dtype}. Rescale both.")
    return gains


def checked_serving(serving: Any, gains: Tensor) -> Tensor | None:
    """As booleans [..., A, U], or None for cells. The gains must have the shape that goes with it."""
    shape = list(gains.shape)
    if serving is None:
        if gains.ndim < 3 or shape[-3] != shape[-2] or 0 in shape[-3:]:
            advice = " For gains [A, U] without cells, use Network.cell_free." * (gains.ndim == 2)
            raise ValueError(f"gains must have shape [..., L, L, K] (base station, cell, user), got {shape}.{advice}")
        return None
    if gains.ndim < 3 or shape[-2] != 1 or 0 in shape[-3:]:
        raise ValueError(f"With serving, gains must have shape [..., A, 1, U], got {shape}. Use Network.cell_free.")
    serving = own_copy(serving, gains.device).detach()
    if serving.dtype != torch.bool and not checks.holds((serving == 0) | (serving == 1)):
        raise ValueError("serving must hold only 0 and 1, or booleans: 1 where a base station serves a user.")
    checks.check_tensor("serving", serving := serving != 0, (shape[-3], shape[-1]), torch.bool, gains.device)
    checks.broadcast_batch(gains=gains.shape[:-3], serving=serving.shape[:-2])
    linked = gains.detach().squeeze(-2) > 0
    if not checks.holds(fine := (linked & serving).any(-2) == linked.any(-2)):
        users = [str(user) for user in fine.logical_not().nonzero()[:, -1].unique().tolist()]
        raise ValueError(
            f"No base station that has a link to them serves these users, counted from 0: {checks.listed(users)}. "
            "Let each one's strongest base station serve it, or set all its gains to 0 to leave it out."
        )
    return serving


def checked_pilots(pilots: Tensor, gains: Tensor, num_pilots: int) -> Tensor:
    if pilots.is_floating_point() or pilots.is_complex() or pilots.dtype == torch.bool:
        raise TypeError(f"pilots must be integers, got {pilots.dtype}. Convert them with .long().")
    pilots = pilots.long()
    checks.check_tensor("pilots", pilots, gains.shape[-2:], torch.long, gains.device)
    if not checks.holds((pilots >= 0) & (pilots < num_pilots)):
        raise ValueError(
            f"pilots must be from 0 to num_pilots − 1 = {num_pilots - 1}, got {int(pilots.min())} to "
            f"{int(pilots.max())}. Raise num_pilots, or subtract 1 if they count from 1."
        )
    return pilots


def checked_positions(name: str, positions: Any, shape: tuple[int, ...]) -> Tensor | None:
    if positions is None:
        return None
    points = own_copy(positions)
    if not 2 <= points.ndim <= len(shape) + 1 or points.shape != (*shape, 2)[-points.ndim :]:
        raise ValueError(f"{name} must have shape {[*shape, 2]}, got {list(points.shape)}.")
    return points.expand(*shape, 2)


def law_in_one_cell(law: Fading, gains: Tensor) -> Fading:
    """A law whose values are for links [..., A, U], unless they already have the axis of the one cell."""
    links = law.values.shape[: law.values.ndim - law.rank]
    ready = len(links) < 2 or len(links) > 2 and links[-2] == 1 != gains.shape[-3]
    return law if ready else law.map(lambda values, rank: values.unsqueeze(1 - rank))


def checked_angles(angles: Any, gains: Tensor, batch: torch.Size) -> Tensor | None:
    if angles is None:
        return None
    angles = own_copy(angles, gains.device)
    checks.check_tensor("angles", angles, gains.shape[-3:], gains.dtype, gains.device)
    check_drops("angles", angles.shape[:-3], batch)
    return angles


def checked_line_of_sight(given: Any, gains: Tensor, num_antennas: int, fading: Fading) -> Tensor | None:
    if given is None:
        return None
    mean, shape = own_copy(given, gains.device), (*gains.shape[-3:], num_antennas)
    checks.check_tensor("line_of_sight", mean, shape, gains.dtype.to_complex(), gains.device)
    if not checks.holds(torch.linalg.vector_norm(as_real(mean.detach()), dim=-1).square() <= (1 + 1e-4) * num_antennas):
        raise ValueError(
            "line_of_sight must be finite with ‖m‖² ≤ M, since it leaves out the gain. Build it with "
            "line_of_sight(angles, num_antennas, k_factor), or divide a mean channel by the root of its gain."
        )
    if fading.has_mean:
        raise ValueError("The law of this network's fading has a mean of its own. Leave out line_of_sight.")
    return _unless_zero(mean)


def checked_doppler(given: Any, gains: Tensor) -> Tensor | None:
    if given is None:
        return None
    doppler = own_copy(given, gains.device)
    if not isinstance(given, Tensor) or not doppler.ndim:  # A number has no precision of its own.
        doppler = doppler.to(gains.device, gains.dtype)
    doppler = doppler if doppler.ndim else doppler.expand(gains.shape[-2:])
    checks.check_tensor("doppler", doppler, gains.shape[-2:], gains.dtype, gains.device)
    if not checks.holds(doppler.detach().abs() <= 1):
        raise ValueError(
            "doppler is the Doppler shift times the symbol time, so it must be a number up to 1. For example, 50 Hz "
            "and 10 µs give 5e-4."
        )
    checks.check_non_negative(
        "doppler", doppler + 1e-5 * doppler.requires_grad, " It is the largest shift, without a sign."
    )
    return _unless_zero(doppler)


def _unless_zero(tensor: Tensor) -> Tensor | None:
    return (
        None
        if not needs_gradient(tensor) and not tensor.requires_grad and checks.has_values(tensor) and not tensor.any()
        else tensor
    )


def checked_extras(extras: Any, gains: Tensor, batch: torch.Size) -> Extras:
    """Numbers take the network's precision and device, as they do in `Network.to`."""
    if not isinstance(extras, Extras):
        if not isinstance(extras, Mapping | None) or not all(isinstance(name, str) for name in extras or ()):
            raise TypeError(f'extras must map names to tensors, such as {{"speed": speed}}, got {extras!r}.')
        given = {name: own_copy(value) for name, value in (extras or {}).items()}
        for name, tensor in given.items():
            if tensor.shape[: len(batch)] != batch:
                raise ValueError(
                    f"extras[{name!r}] must start with the axes of the drops, {list(batch)}, got {list(tensor.shape)}. "
                    "Expand a value that all drops share."
                )
        extras = Extras({name: (tensor, tensor.ndim - len(batch)) for name, tensor in given.items()})
    for name, (tensor, rank) in extras.tensors.items():
        check_drops(f"extras[{name!r}]", tensor.shape[: tensor.ndim - rank], batch)
    return extras.map(lambda tensor, _: moved_like(tensor, gains))


def check_drops(name: str, leading: torch.Size, batch: torch.Size) -> None:
    """Refuse leading axes that do not broadcast to those of the network."""
    if len(leading) > len(batch) or any(n not in (1, m) for n, m in zip(leading[::-1], batch[::-1], strict=False)):
        raise ValueError(
            f"{name} is for drops {list(leading)}, and the network has {list(batch)}. Give it for the same drops."
        )
