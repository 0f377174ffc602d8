"""The powers of a user's own rules, checked against the budget."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mmimo_torch.base.modes import evaluating
from mmimo_torch.network.inputs import own_copy
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import without_correlation
from mmimo_torch.power.budget import Limits


def own_powers(rules: Mapping[str, Any] | None, net: Network, limits: Limits) -> dict[str, Tensor]:
    """[n, 2, L, K] by name, in float64 on the CPU. `limits` are those of the flattened network."""
    if rules is not None and not (isinstance(rules, Mapping) and all(isinstance(name, str) for name in rules)):
        raise TypeError(f'baselines must map names to rules, such as {{"mine": my_rule}}, got {rules!r}.')
    found = {}
    for name, rule in (rules or {}).items():
        with torch.no_grad(), evaluating(rule):
            given = rule(net) if callable(rule) else rule
        try:
            found[name] = limits.checked(*(_as_power(part, net) for part in _as_pair(given))).cpu()
        except (ValueError, TypeError) as error:
            raise ValueError(f"The baseline {name!r}: {error}") from None
    return found


def _as_pair(given: Any) -> Sequence[Any]:
    if given is None or isinstance(given, tuple | list) and given and given[-1] is None:
        raise ValueError("It returned no powers. A rule must return (p, tau), or ρ in the downlink.")
    if isinstance(given, tuple | list) and len(given) != 2:
        raise ValueError(f"It must give (p, tau), got {len(given)} values.")
    return given if isinstance(given, tuple | list) else (None, given)


def _as_power(power: Any, net: Network) -> Any:
    if power is None:
        return None
    checked = check_power(
        "Its power", own_copy(power).detach().to(net.device, torch.float64), without_correlation(net).to(torch.float64)
    )
    if checked.shape != net.active.shape:
        raise ValueError(f"Its powers must have shape {list(net.active.shape)}, got {list(checked.shape)}.")
    return checked.reshape(-1, *checked.shape[-2:])
