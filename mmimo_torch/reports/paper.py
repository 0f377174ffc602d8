"""The figures, gains and claims of Li, Björnson, Larsson, Zhou and Wang (arXiv 1509.01756), Section V."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from mmimo_torch.base.intervals import Interval, gain_interval, mean_interval
from mmimo_torch.link.combiners.combiner import COMBINERS
from mmimo_torch.reports.figures import panels, se_label, style

PUBLISHED = {(4, 10): 0.28, (4, 30): 0.56, (7, 10): 0.40, (7, 30): 0.84}  # By (β, K), at M = 200
_REUSES = (1, 3, 4, 7)
_METHODS = {"m-mmse": "exact", "s-mmse": "monte-carlo", "m-zf": "exact", "mf": "exact"}
_QUOTED = 200


class Point(NamedTuple):
    pilot_reuse: int
    users_per_cell: int
    num_antennas: int
    combiner: str
    method: str


class Claim(NamedTuple):
    text: str
    holds: bool
    evidence: str


Sums = dict[Point, Tensor]  # Each drop's sum SE per cell


def points(antennas: Iterable[int]) -> list[Point]:
    sizes = sorted({*antennas, _QUOTED})
    methods = ("deterministic", "monte-carlo", "exact")
    found = [Point(reuse, 10, size, "m-mmse", method) for reuse in _REUSES for size in sizes for method in methods]
    for reuse, users in PUBLISHED:
        pilots = reuse * users
        for name, method in _METHODS.items():
            # M-ZF starts at B + 1, and rises steeply from there.
            steep = {pilots + 1, pilots + 4, pilots + 12} if name == "m-zf" else set()
            kept = sorted(size for size in {*sizes, *steep} if name != "m-zf" or size > pilots)
            found += [Point(reuse, users, size, name, method) for size in kept]
    return list(dict.fromkeys(found))


def quoted_points() -> list[Point]:
    return [Point(*network, _QUOTED, name, _METHODS[name]) for network in PUBLISHED for name in ("m-mmse", "s-mmse")]


def _curve(sums: Sums, reuse: int, users: int, combiner: str = "m-mmse", method: str = "") -> dict[int, float]:
    wanted = (reuse, users, combiner, method or _METHODS[combiner])
    return {
        point.num_antennas: float(sum_se.mean()) for point, sum_se in sums.items() if (*point[:2], *point[3:]) == wanted
    }


def records(sums: Sums) -> list[dict[str, Any]]:
    names = ("sum_se_per_cell", "half_width")
    return [point._asdict() | dict(zip(names, mean_interval(values), strict=True)) for point, values in sums.items()]


def gains(sums: Sums) -> dict[tuple[int, int], tuple[Interval, Interval, Interval]]:
    """M-MMSE, S-MMSE, and the gain of the first over the second."""
    found = {}
    for network in PUBLISHED:
        multi, single = (sums[Point(*network, _QUOTED, name, _METHODS[name])] for name in ("m-mmse", "s-mmse"))
        found[network] = mean_interval(multi), mean_interval(single), gain_interval(multi, single)
    return found


def claims(sums: Sums) -> list[Claim]:
    sizes = list(_curve(sums, 1, 10))

    def grows(gain: dict[tuple[int, int], float]) -> tuple[bool, str]:
        rising = gain[4, 10] < min(gain[4, 30], gain[7, 10]) and max(gain[4, 30], gain[7, 10]) < gain[7, 30]
        return rising, "; ".join(f"β = {reuse}, K = {users}: {value:.0%}" for (reuse, users), value in gain.items())

    falling = [m for m in sizes if any(_curve(sums, a, 10)[m] >= _curve(sums, b, 10)[m] for a, b in pairwise(_REUSES))]
    errors = {
        (reuse, m): _curve(sums, reuse, 10, method="deterministic")[m] / exact - 1
        for reuse in _REUSES
        for m, exact in _curve(sums, reuse, 10).items()
    }
    reuse, size = max(errors, key=lambda key: abs(errors[key]))
    below_mf = [
        f"{COMBINERS[name].title} at β = {network[0]}, K = {network[1]}, M = {m}"
        for network in PUBLISHED
        for name in ("m-mmse", "s-mmse", "m-zf")
        for m, value in _curve(sums, *network, name).items()
        if value < _curve(sums, *network, "mf").get(m, _below(_curve(sums, *network, "mf"), m))
    ]
    crowded = [m for m in sizes if _curve(sums, 7, 30)[m] >= _curve(sums, 7, 10)[m]]
    common = [m for m in sizes if m > 210]
    nearest = min(common, key=lambda m: abs(m - 300), default=0)
    found = [
        Claim("The sum SE rises with β up to 7, for K = 10.", not falling, _except_at(falling)),
        Claim(
            "Theorem 3 matches the true SE, also at small M (taken as within 10%).",
            abs(errors[reuse, size]) < 0.1,
            f"Its largest error is {errors[reuse, size]:+.1%}, at β = {reuse} and M = {size}.",
        ),
        Claim(
            "MF is always the lowest.",
            not below_mf,
            f"{len(below_mf)} points lie below it, the first being {below_mf[0]}." if below_mf else "At every point.",
        ),
        Claim(
            "The gain over S-MMSE grows with β and K.", *grows({key: gain[2].mean for key, gain in gains(sums).items()})
        ),
        Claim("At β = 7, M-MMSE has a lower sum SE with K = 30 than with K = 10.", not crowded, _except_at(crowded)),
    ]
    if nearest:
        over_zf = {key: _curve(sums, *key)[nearest] / _curve(sums, *key, "m-zf")[nearest] - 1 for key in PUBLISHED}
        rising, evidence = grows(over_zf)
        text = "The gain over M-ZF is small at K = 10 (taken as under 10%), and grows with β and K."
        found.append(Claim(text, rising and max(over_zf[4, 10], over_zf[7, 10]) < 0.1, f"At M = {nearest}: {evidence}"))
    shares = [
        min(_curve(sums, *key, "m-zf").values()) / _below(_curve(sums, *key), key[0] * key[1] + 1) for key in PUBLISHED
    ]
    text = "M-ZF can be very low at small M (taken as under half of M-MMSE)."
    return [*found, Claim(text, max(shares) < 0.5, f"At M = B + 1 it has at most {max(shares):.0%} of M-MMSE's SE.")]


def _below(curve: dict[int, float], size: int) -> float:
    """A lower bound on a rising curve at this M."""
    return max((value for m, value in curve.items() if m <= size), default=1e-300)


def _except_at(sizes: list[int]) -> str:
    return f"Not at M = {', '.join(map(str, sizes))}." if sizes else "At every M."


def figures(sums: Sums) -> dict[str, Figure]:
    figure, (panel,) = panels(width=5.2, height=4)
    for n, reuse in enumerate(reversed(_REUSES)):
        approximate, simulated = (_curve(sums, reuse, 10, method=method) for method in ("deterministic", "monte-carlo"))
        panel.plot(list(approximate), list(approximate.values()), **style(n, marker=False))
        marks: dict[str, Any] = style(n) | {"linestyle": "none", "markerfacecolor": "none", "markersize": 5}
        panel.plot(list(simulated), list(simulated.values()), label=f"simulation, β = {reuse}", **marks)
    line = Line2D([], [], color="black", linewidth=1.4, label="Theorem 3")
    panel.legend(handles=[*panel.get_legend_handles_labels()[0], line], fontsize=9, loc="lower right")
    panel.set_title("M-MMSE, K = 10", fontsize=11)
    drawn = {"approximation": figure}

    for reuse in (4, 7):
        drawn[f"combiners_reuse{reuse}"], axes = panels(2, width=4.2, sharey=True)
        for panel, users in zip(axes, (10, 30), strict=True):
            for n, name in enumerate(_METHODS):
                curve = _curve(sums, reuse, users, name)
                panel.plot(list(curve), list(curve.values()), label=COMBINERS[name].title, **style(n))
            panel.set_title(f"β = {reuse}, K = {users}", fontsize=11)
        axes[0].legend(fontsize=9, loc="upper left")
    for figure in drawn.values():
        figure.axes[0].set(ylabel=se_label(), ylim=(0, None))
        for panel in figure.axes:
            panel.set(xlabel="Number of antennas, M", xlim=(0, None))
    return drawn
