"""Gains and angles that are valid but implausible."""

import math

from torch import Tensor

from mmimo_torch.base import checks


def gain_warnings(gains: Tensor, serving: Tensor) -> list[str]:
    """For linear gains [..., L, L, K], and the serving ones."""
    if not checks.has_values(gains) or gains.requires_grad or not gains.numel():
        return []
    active, messages = serving > 0, []
    outshone = (gains.amax(-3) > 2 * serving)[active].double().mean()
    if outshone > 0.5:
        messages.append(
            f"{outshone:.0%} of the users are over 3 dB stronger at another base station than at their own. Check the "
            "order of the axes and of the cells, and that these are gains and not path losses."
        )
    elif 20 < gains.max() < 300 and gains[gains > 0].min() > 20 and (gains.amax(-3) > serving).double().mean() > 0.5:
        messages.append("The gains look like path losses in dB. Gains are linear: convert with 10**(-x/10).")
    return messages


def warn_of_degrees(angles: Tensor) -> None:
    if not checks.holds(angles.abs() <= 2 * math.pi + 1):
        checks.warn(f"The angles reach {angles.abs().max():.0f}, like degrees. They must be radians: use deg2rad().")


def phase_warnings(line_of_sight: Tensor | None, serving: Tensor | None) -> list[str]:
    """Base stations that work together add up their signals, so the phases between them matter."""
    if line_of_sight is None or serving is None or min(serving.shape[-2:]) < 2 or not checks.has_values(line_of_sight):
        return []
    first = line_of_sight.detach().select(-1, 0)
    text = (
        "Every line of sight has the phase 0 at its first antenna, so all users line up across the base stations, and "
        "the SE is far too low. Give each link its own: line_of_sight(angles, M, k_factor, phases=...)."
    )
    return [text] if checks.holds((first.imag == 0) & (first.real >= 0)) else []
