"""The powers and the pilots of a user's own rules, checked against the network and the budget."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import evaluating
from mmimo_torch.network.inputs import checked_pilots, own_copy
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import without_correlation
from mmimo_torch.power.budget import Limits


class OwnAllocation(NamedTuple):
    """On the CPU, with the drops on one axis."""

    powers: Tensor  # [n, 2, L, K] in float64
    pilots: Tensor | None  # [n, L, K], if the rule brings its own


def check_rules(name: str, rules: Any) -> None:
    if not (isinstance(rules, Mapping) and all(isinstance(key, str) for key in rules)):
        raise TypeError(f'{name} must map names to rules, such as {{"mine": my_rule}}, got {rules!r}.')


def own_allocations(
    rules: Mapping[str, Any] | None, net: Network, limits_for: Callable[[Tensor | None], Limits]
) -> dict[str, OwnAllocation]:
    """By name. The limits are those of the flattened network, with a rule's own pilots."""
    check_rules("baselines", {} if rules is None else rules)
    found = {}
    for name, rule in (rules or {}).items():
        with torch.no_grad(), evaluating(rule):
            given = rule(net) if callable(rule) else rule
        try:
            p, tau, pilots = _as_triple(given)
            limits = limits_for(pilots := None if pilots is None else _as_pilots(pilots, net))
            powers = limits.checked(_as_power(p, net, check_power), _as_power(tau, net, limits.check_shape))
            found[name] = OwnAllocation(powers.cpu(), pilots)
        except (ValueError, TypeError) as error:
            raise ValueError(f"The rule {name!r}: {error}") from None
    return found


def _as_triple(given: Any) -> Sequence[Any]:
    parts = given if isinstance(given, tuple | list) else (None, given)
    if len(parts) not in (2, 3):
        raise ValueError(f"It must give (p, tau) or (p, tau, pilots), got {len(parts)} values.")
    if parts[1] is None:
        raise ValueError("It returned no powers. A rule must return (p, tau), or ρ in the downlink.")
    return (*parts, None)[:3]


def _as_pilots(given: Any, net: Network) -> Tensor:
    pilots = checked_pilots(own_copy(given, net.device), net.gains, net.num_pilots)
    if checks.broadcast_batch(pilots=pilots.shape, network=net.active.shape) != net.active.shape:
        raise ValueError(f"Its pilots must have shape {list(net.active.shape)}, got {list(pilots.shape)}.")
    return pilots.expand(net.active.shape).reshape(-1, *pilots.shape[-2:]).cpu().short()


def _as_power(power: Any, net: Network, check: Callable[[str, Any, Network], Tensor]) -> Any:
    if power is None:
        return None
    plain, axes = without_correlation(net).to(torch.float64), len(net.batch_shape)
    checked, one = (
        check("Its power", own_copy(power).detach().to(net.device, torch.float64), plain),
        check("", 0, plain),
    )
    if checked.shape != one.shape:
        raise ValueError(f"Its powers must have shape {list(one.shape)}, got {list(checked.shape)}.")
    return checked.reshape(-1, *checked.shape[axes:])
