"""Figures of one power control run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from scipy.spatial import Voronoi
from torch import Tensor

from mmimo_torch.base.intervals import Interval, for_table, mean_interval
from mmimo_torch.base.tensors import safe_divide
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import sum_name
from mmimo_torch.power.allocation import Allocation, ResultFields
from mmimo_torch.power.comparison import Comparison
from mmimo_torch.power.objectives.listed import kind_of
from mmimo_torch.reports.figures import distribution, panels, plain_text, se_label, style

_RANGE_DB = 60  # Users who are switched off would otherwise take the whole scale.


def decibels(power: Tensor) -> np.ndarray:
    """In dB, with a floor well below the typical value."""
    level = 10 * power.double().clamp_min(1e-300).log10().numpy(force=True)
    return np.maximum(level, np.quantile(level, 0.9) - _RANGE_DB)


def se_distribution(net: Network, allocations: dict[str, Allocation]) -> Figure:
    return distribution({name: allocation.se[net.active].numpy(force=True) for name, allocation in allocations.items()})


def powers_against_gain(
    net: Network, found: Allocation, reference: Allocation, name: str = "channel inversion", downlink: bool = False
) -> Figure:
    figure, (panel,) = panels(width=4.4, height=3.4)
    some = slice(None, None, max(1, int(net.active.sum()) // 3000))
    gain = decibels(net.serving_gains[net.active] / net.noise_power)[some]
    # With a noise power of 1 the powers have no unit, so show what they give.
    unit = net.serving_gains.double() if net.noise_power == 1 else 1e3
    for n, (label, power) in enumerate(
        (("pilot", found.pilot_power), ("downlink" if downlink else "payload", found._user_power))
    ):
        colour = style(n)["color"]
        panel.scatter(
            gain,
            decibels((power * unit)[net.active])[some],
            s=7,
            alpha=0.5,
            lw=0,
            color=colour,
            label=label,
            rasterized=True,
        )
    # Points, because a rule's power need not be a function of the gain alone.
    rule = decibels((reference._user_power * unit)[net.active])[some]
    panel.scatter(gain, rule, s=2.5, lw=0, color="k", label=name, rasterized=True)
    title = "SNR per antenna that the power gives (dB)" if net.noise_power == 1 else "Power (dBm)"
    panel.set(xlabel="Serving gain over noise power (dB)", ylabel=title)
    panel.legend(fontsize=9, markerscale=2)
    return figure


def power_map(
    net: Network, found: Allocation, reference: Allocation, name: str = "channel inversion", downlink: bool = False
) -> Figure | None:
    """The first drop's powers over a plain rule's, which takes the path loss out."""
    if net.user_positions is None:
        return None
    ratios = {} if downlink else {"Pilot power": found.pilot_power / reference.pilot_power}
    ratios["Downlink power" if downlink else "Payload power"] = found._user_power / reference._user_power
    figure, axes = panels(
        len(ratios), width=4.8 / len(ratios), height=4.8 if downlink else 3.3, sharex=True, sharey=True
    )
    levels = [decibels(ratio[0][net.active[0]]) for ratio in ratios.values()]
    reach = np.clip(np.quantile(np.abs(levels), 0.98), 1, 30)
    for panel, level, title in zip(axes, levels, ratios, strict=True):
        dots = _users_on_map(panel, net, title, 22 / len(ratios), c=level, cmap="RdBu_r", vmin=-reach, vmax=reach)
        panel.label_outer()
    figure.colorbar(dots, ax=axes, label=f"First drop: dB over {name}", location="bottom", aspect=30, extend="both")
    return figure


def link_map(net: Network, found: Allocation, direction: str) -> Figure | None:
    """Which links of the first drop carry the power. A user's one power is split as its gains are."""
    if net.user_positions is None or net.station_positions is None or net.serving is None:
        return None
    by_link, gains = found.payload_power.ndim > found.se.ndim, (net.gains.squeeze(-2) * net.serving)[0].double()
    power = found.payload_power[0].squeeze(-2) * (1 if by_link else safe_divide(gains, gains.sum(0)))
    share = (power / power.max()).numpy(force=True)
    station, user = np.nonzero(share > 1e-3)
    order = np.argsort(share[station, user])
    station, user = station[order], user[order]
    ends = net.station_positions.reshape(-1, net.num_stations, 2)[0].numpy(force=True)
    users = net.user_positions[0, 0].numpy(force=True)
    lines = np.stack([ends[station], users[user]], 1)
    if net.labels is None:  # Our layout wraps around, so a link may leave at one edge and come back at the other.
        side = np.ptp(np.concatenate([ends, users]), axis=0)
        offset = (lines[:, 1] - lines[:, 0] + side / 2) % side - side / 2
        lines = np.concatenate(
            [np.stack([lines[:, 0], lines[:, 0] + offset], 1), np.stack([lines[:, 1] - offset, lines[:, 1]], 1)]
        )
    levels = np.resize(10 * np.log10(share[station, user]), len(lines))
    figure, (panel,) = panels(width=5, height=5.9)
    dots = _users_on_map(
        panel, net, f"{direction.capitalize()} power on each link, first drop", 12, color=style(1)["color"]
    )
    panel.autoscale(False)
    links = LineCollection(list(lines), array=levels, cmap="Blues", linewidths=0.3 + (levels + 30) / 14, zorder=0.5)
    links.set_clim(-30, 0)
    label = "dB over the strongest link" + ("" if by_link else ", with a user's power split as its gains are")
    stations = panel.scatter(ends[:, 0], ends[:, 1], marker="^", s=34, c="black", edgecolors="white", lw=0.5, zorder=3)
    figure.legend([stations, dots], ["base station", "user"], loc="outside upper center", ncols=2, frameon=False)
    figure.colorbar(panel.add_collection(links), ax=panel, label=label, location="bottom", aspect=30)
    return figure


def gains(comparison: Comparison) -> Figure:
    """Over every baseline, with the paired intervals."""
    found = {label: gains["objective"] for label, gains in comparison.gains.items() if label not in comparison.equal_to}
    figure, (panel,) = panels(width=4.8, height=1.1 + 0.4 * len(found))
    means, widths = ([100 * (figure or 0) for figure in part] for part in zip(*found.values(), strict=True))
    bars = panel.barh(
        [plain_text(label).replace(", ", ",\n") for label in found],
        means,
        0.6,
        xerr=widths,
        color=style(0)["color"],
        capsize=2,
    )
    panel.bar_label(bars, [for_table(Interval(gain.mean, None), "+.1%") for gain in found.values()], padding=3)
    panel.set(xlabel="Gain in the objective over it (%)")
    panel.margins(x=0.35)
    panel.invert_yaxis()
    return figure


def shares_of_optimum(shares: dict[str, Tensor]) -> Figure:
    """Each row's objective over the search's: a dot for each drop, and a bar at their mean."""
    figure, (panel,) = panels(width=5.6, height=1.1 + 0.4 * len(shares))
    for n, share in enumerate(100 * x.flatten().numpy(force=True) for x in shares.values()):
        panel.scatter(share, np.full(len(share), n), s=12, alpha=0.4, lw=0, color=style(n > 0)["color"])
        panel.plot([share.mean()] * 2, [n - 0.3, n + 0.3], color="k", linewidth=1.4)
    panel.set_yticks(range(len(shares)), [plain_text(label).replace(", ", ",\n") for label in shares])
    panel.set(xlabel="Share of the optimum on each drop (%)")
    panel.invert_yaxis()
    return figure


def pilot_map(net: Network) -> Figure | None:
    if net.user_positions is None:
        return None
    figure, (panel,) = panels(width=5, height=5)
    pilots = net.pilots[0][net.active[0]].numpy(force=True)
    dots = _users_on_map(panel, net, "Pilots, first drop", 105, c=pilots % 12, cmap="Set3", vmin=-0.5, vmax=11.5)
    first = net.labels.first_pilot if net.labels else 0
    for place, pilot in zip(np.asarray(dots.get_offsets()), pilots[:600], strict=False):
        panel.annotate(str(pilot + first), place, ha="center", va="center_baseline", fontsize=7)
    return figure


def objective_by_length(result: ResultFields, objective: str) -> Figure:
    figure, (panel,) = panels()
    lengths = list(result.by_pilot_length)
    means, widths = zip(*map(mean_interval, result.by_pilot_length.values()), strict=True)
    panel.errorbar(lengths, means, [width or 0 for width in widths], capsize=2, **style(0))
    label = kind_of(objective).axis or se_label(sum_name(result.network))
    panel.set(xlabel="Pilot length, B", ylabel=label, xticks=lengths)
    return figure


def _users_on_map(panel: Axes, net: Network, title: str, size: float = 24, **colours: Any) -> PathCollection:
    assert net.user_positions is not None
    x, y = net.user_positions[0].cpu()[net.active[0].cpu()].numpy(force=True).T
    if net.station_positions is not None:
        stations = net.station_positions.reshape(-1, net.num_stations, 2)[0].numpy(force=True)
        if cells := net.num_cells == net.num_stations:
            panel.add_collection(LineCollection(_borders(stations), colors="0.6", linewidths=0.7, zorder=1))
        panel.scatter(stations[:, 0], stations[:, 1], marker="^", s=22 if cells else 7, c="black", lw=0.5 * cells)
        size = size if cells else 2.5 * size
    unit = "m" if net.labels is None else "the file's unit"
    panel.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")
    panel.grid(False)
    return panel.scatter(x, y, s=size, lw=0.3, edgecolors="0.3", zorder=2, **colours)


def _borders(stations: np.ndarray) -> list[np.ndarray]:
    """Where the nearest base station changes. A regular grid is continued, to close its outer cells."""
    points = np.unique(stations @ [1, 1j])  # Sectors share a site.
    offsets = (points[:, None] - points)[~np.eye(len(points), dtype=bool)]
    if not offsets.size:
        return []
    spacing = np.abs(offsets).min()
    steps = np.unique((offsets[np.abs(offsets) < 1.001 * spacing] / spacing).round(5)) * spacing
    beyond = np.unique(((points[:, None] + steps).ravel() / spacing).round(4)) * spacing if len(steps) > 3 else points
    beyond = beyond[np.abs(beyond[:, None] - points).min(1) > spacing / 2]
    far = points.mean() + 10 * np.abs(offsets).max() * 1j ** np.arange(4)
    every = np.concatenate([points, beyond, far])
    cells = Voronoi(np.stack([every.real, every.imag], -1))
    reach = np.abs(offsets).max()
    ridges = [
        cells.vertices[ends]
        for pair, ends in zip(cells.ridge_points, cells.ridge_vertices, strict=True)
        if pair.min() < len(points)
    ]
    return [ridge for ridge in ridges if np.abs(ridge @ [1, 1j] - points.mean()).max() < 2 * reach]
