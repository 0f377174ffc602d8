"""The powers and the pilots of a user's own rules, checked against the network and the budget."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.modes import evaluating
from mmimo_torch.network.inputs import checked_pilots, own_copy
from mmimo_torch.network.links import check_power
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import is_cell_free, private_copy, without_correlation
from mmimo_torch.power.limits import Limits
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import describe, is_ours, options_of


class OwnAllocation(NamedTuple):
    """On the CPU, with the drops on one axis."""

    powers: Tensor  # [n, 2, L, K] in float64
    pilots: Tensor | None  # [n, L, K], if the rule brings its own
    serving: Tensor | None  # [n, A, U], if it brings a network without cells
    num_pilots: int


def check_rules(name: str, rules: Any) -> None:
    if not (isinstance(rules, Mapping) and all(isinstance(key, str) for key in rules)):
        raise TypeError(f'{name} must map names to rules, such as {{"mine": my_rule}}, got {rules!r}.')


def check_jobs(problem: Problem, scoring: Any) -> None:
    """A training job that is given as a rule knows what it was trained for."""
    advice = "To score it on what it was trained for, pass **job.options."
    for name, rule in problem.baselines.items() if isinstance(problem.baselines, Mapping) else ():
        layer, budget = getattr(rule, "_trained_for", (None, None))
        if is_ours(layer) and options_of(layer)["direction"] != problem.direction:
            raise ValueError(f"The rule {name!r} was not trained for the {problem.direction}. {advice}")
        if is_ours(layer) and is_ours(scoring) and describe(layer) != describe(scoring):
            checks.warn(f"The rule {name!r} was trained {describe(layer)}, and is scored {describe(scoring)}. {advice}")
        if budget is not None and repr(budget) != repr(problem.budget):
            checks.warn(f"The rule {name!r} keeps another budget than the baselines do. {advice}")


def own_allocations(
    rules: Mapping[str, Any] | None, net: Network, limits_for: Callable[[OwnAllocation], Limits], downlink: bool
) -> dict[str, OwnAllocation]:
    """By name. The limits are those of the flattened network, with a rule's own pilots and clusters."""
    check_rules("baselines", {} if rules is None else rules)
    found = {}
    for name, rule in (rules or {}).items():
        with torch.no_grad(), evaluating(rule):
            given = rule(private_copy(net)) if callable(rule) else rule
        try:
            p, tau, pilots = _as_triple(_as_rho(given, net) if downlink else given)
            seen, own = net, OwnAllocation(net.gains[..., :0], None, None, net.num_pilots)
            if isinstance(pilots, Network):
                seen, pilots = _checked_network(pilots, net), pilots.pilots
                own = own._replace(serving=_of_drops(seen.serving, net), num_pilots=seen.num_pilots)
            limits = limits_for(own := own._replace(pilots=None if pilots is None else _as_pilots(pilots, seen)))
            powers = limits.checked(_as_power(p, seen, check_power), _as_power(tau, seen, limits.check_shape))
            found[name] = own._replace(powers=powers.cpu())
        except (ValueError, TypeError) as error:
            raise ValueError(f"The rule {name!r}: {error}") from None
    return found


def _as_rho(given: Any, net: Network) -> Any:
    """(ρ, network) as (None, ρ, network), and the (p, τ, ρ) of `LinkTraining` as (p, ρ). Pilots are integers."""
    if not isinstance(given, tuple | list):
        return given
    if len(given) == 2 and isinstance(given[1], Network):
        return None, *given
    if len(given) != 3 or isinstance(given[2], Network | None) or not own_copy(given[2]).is_floating_point():
        return given
    p, tau = (_as_power(power, net, check_power) for power in given[:2])
    if p is None or tau is None or not torch.allclose(p, tau, rtol=1e-5, atol=0):
        raise ValueError("In the downlink the precoders come from p = τ = held_power, so give ρ alone.")
    return given[0], given[2]


def _as_triple(given: Any) -> Sequence[Any]:
    parts = given if isinstance(given, tuple | list) else (None, given)
    if len(parts) not in (2, 3):
        raise ValueError(f"It must give (p, tau) or (p, tau, pilots), got {len(parts)} values.")
    if parts[1] is None:
        raise ValueError("It returned no powers. A rule must return (p, tau), or ρ in the downlink.")
    if any(isinstance(part, Network) for part in parts[:2]):
        raise ValueError("A network goes after the powers: (p, tau, network), or (rho, network) in the downlink.")
    return (*parts, None)[:3]


def _checked_network(given: Network, net: Network) -> Network:
    """A rule's own network may differ in its pilots and its clusters."""
    ours, theirs = _fixed_parts(net), _fixed_parts(given)
    if changed := [name for name in ours | theirs if not _same(ours.get(name), theirs.get(name))]:
        raise ValueError(
            "Its network must be the one that it was given, with other pilots or other clusters, and it differs in "
            f"{checks.listed(changed)}. Compare on that network in a call of its own."
        )
    return net.replace(pilots=given.pilots, num_pilots=given.num_pilots, serving=given.serving)


def _fixed_parts(net: Network) -> dict[str, Any]:
    names = ("batch_shape", "gains", "num_antennas", "coherence_symbols", "noise_power", "line_of_sight", "doppler")
    found, fading = {name: getattr(net, name) for name in names}, fading_of(net)
    found |= {"its kind": is_cell_free(net), "its shape": net.gains.shape[-3:]}
    found |= {"its law of fading": type(fading), "correlation": None if fading.white else fading.values}
    return found | {f"extras[{name!r}]": x for name, x in net.extras.items()}


def _same(ours: Any, theirs: Any) -> bool:
    if not isinstance(ours, Tensor) or not isinstance(theirs, Tensor):
        return type(ours) is type(theirs) and ours == theirs
    sizes = zip(ours.shape[::-1], theirs.shape[::-1], strict=False)
    return all(a == b or 1 in (a, b) for a, b in sizes) and checks.holds(theirs.to(ours) == ours)


def _of_drops(serving: Tensor | None, net: Network) -> Tensor | None:
    return None if serving is None else serving.expand(*net.batch_shape, -1, -1).reshape(-1, *serving.shape[-2:]).cpu()


def _as_pilots(given: Any, net: Network) -> Tensor:
    pilots = checked_pilots(own_copy(given, net.device), net.gains, net.num_pilots)
    if checks.broadcast_batch(pilots=pilots.shape, network=net.active.shape) != net.active.shape:
        raise ValueError(f"Its pilots must have shape {list(net.active.shape)}, got {list(pilots.shape)}.")
    return pilots.expand(net.active.shape).reshape(-1, *pilots.shape[-2:]).cpu().short()


def _as_power(power: Any, net: Network, check: Callable[[str, Any, Network], Tensor]) -> Any:
    if power is None:
        return None
    plain, axes = without_correlation(net).to(torch.float64), len(net.batch_shape)
    checked = check("Its power", own_copy(power).detach().to(net.device, torch.float64), plain)
    if checked.shape != (one := check("", 0, plain)).shape:
        raise ValueError(f"Its powers must have shape {list(one.shape)}, got {list(checked.shape)}.")
    return checked.reshape(-1, *checked.shape[axes:])
