"""Figures of one power control run."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from mmimo_torch.network.network import Network
from mmimo_torch.power.result import Allocation
from mmimo_torch.reports.figures import panels, style

_RANGE_DB = 60  # Users who are switched off would otherwise take the whole scale.


def decibels(power: Tensor) -> np.ndarray:
    """In dB, with a floor well below the typical value."""
    level = 10 * power.double().clamp_min(1e-300).log10().numpy(force=True)
    return np.maximum(level, np.quantile(level, 0.9) - _RANGE_DB)


def se_distribution(net: Network, allocations: dict[str, Allocation]) -> Figure:
    figure, (panel,) = panels(width=5.6)
    shares = np.linspace(0, 1, 1001)
    for n, (name, allocation) in enumerate(allocations.items()):
        se = np.quantile(allocation.se[net.active].numpy(force=True), shares, method="inverted_cdf")
        panel.plot(se, shares, label=name, zorder=9 - n, **style(n, marker=False))
    panel.set(xlabel="SE of a user (bit/s/Hz)", ylabel="Share of users below", ylim=(0, 1))
    figure.legend(loc="outside upper center", ncols=2, fontsize=9, frameon=False)
    return figure


def powers_against_gain(net: Network, found: Allocation, inversion: Allocation) -> Figure:
    figure, (panel,) = panels(width=5.6)
    some = slice(None, None, max(1, int(net.active.sum()) // 3000))
    gain = decibels(net.serving_gains[net.active] / net.noise_power)[some]
    for n, (name, power) in enumerate((("pilot, p", found.pilot_power), ("payload, τ", found.payload_power))):
        colour = style(n)["color"]
        panel.scatter(
            gain, decibels(power[net.active])[some], s=7, alpha=0.5, lw=0, color=colour, label=name, rasterized=True
        )
    order = gain.argsort()
    panel.plot(
        gain[order], decibels(inversion.payload_power[net.active])[some][order], "k", lw=1, label="channel inversion"
    )
    panel.set(xlabel="Serving gain over noise power (dB)", ylabel="Power (dB)")
    panel.legend(fontsize=9, markerscale=2)
    return figure


def power_map(net: Network, found: Allocation) -> Figure | None:
    """The first drop, if its positions are known."""
    if net.user_positions is None:
        return None
    figure, axes = panels(2, width=4.6, height=4.4, sharex=True, sharey=True)
    active = net.active[0]
    x, y = net.user_positions[0][active.cpu()].numpy(force=True).T
    levels = [decibels(power[0][active]) for power in (found.pilot_power, found.payload_power)]
    for panel, level, title in zip(axes, levels, ("Pilot power p", "Payload power τ"), strict=True):
        dots = panel.scatter(x, y, c=level, s=22, lw=0, vmin=np.min(levels), vmax=np.max(levels))
        if net.station_positions is not None:
            east, north = net.station_positions.numpy(force=True).T
            panel.scatter(east, north, marker="^", s=30, c="#D55E00", label="base station")
        panel.set(title=f"{title}, first drop", xlabel="x", aspect="equal")
    axes[0].set_ylabel("y")
    if net.station_positions is not None:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    figure.colorbar(dots, ax=axes, label="Power (dB)", shrink=0.8)
    return figure
