"""A description of a network with one leading axis. The table and the picture show its first drop."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mmimo_torch.base.text import aligned
from mmimo_torch.efficiency.exact import ExactSE, has_exact_se
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import station_names
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.reports.figures import panels, style

_MOST_ROWS = 40


def _levels(net: Network) -> np.ndarray:
    """The SNR [L, L, K] in dB at power 1, and NaN for no link."""
    snr = (net.gains[0].double() / net.noise_power).numpy(force=True)
    return 10 * np.log10(np.where(snr > 0, snr, np.nan))


def _served(net: Network) -> np.ndarray:
    """[J, L, K]: whom each base station serves."""
    return (Links(net[0]).serves().unflatten(-1, net.pilots.shape[-2:]) & net.active[0] & (net.gains[0] > 0)).numpy(
        force=True
    )


def network_text(net: Network, noise_known: bool) -> str:
    active, pilots = net.active[0].numpy(force=True), net.pilots.expand(net.active.shape)[0].numpy(force=True)
    rows = [["base station", "users", "pilots used", "lowest SNR", "highest SNR"]]
    for name, present, snr in zip(station_names(net)[:_MOST_ROWS], _served(net), _levels(net), strict=False):
        span = [f"{extreme(snr[present]):.1f}" if present.any() else "" for extreme in (np.min, np.max)]
        rows.append([name, str(present.sum()), str(len(set(pilots[present]))), *span])
    everyone = 10 * (net.serving_gains[net.active].double() / net.noise_power).log10()
    sharing = np.bincount(pilots[active], minlength=net.num_pilots)
    noise = f"{net.noise_power:.4g}" + ("" if noise_known else " (assumed)")
    lines = [
        aligned(rows) + (f"\n... and {net.num_stations - _MOST_ROWS} more" if net.num_stations > _MOST_ROWS else ""),
        f"\nSNR per antenna at the serving base station (or their sum), for power 1 and noise power {noise}:",
        f"from {everyone.min():.1f} to {everyone.max():.1f} dB, median {everyone.median():.1f} dB.",
        f"A pilot has from {sharing.min()} to {sharing.max()} users.",
    ]
    if has_exact_se("m-mmse", net):
        power = channel_inversion(net[0])
        se = ExactSE()(net[0], power, power).sum(-1).mean()
        lines.append(f"M-MMSE under channel inversion at 0 dB has a sum SE per cell of {se:.4f} bit/s/Hz.")
    return "\n".join(lines)


def network_figure(net: Network) -> Figure:
    figure, (links, loads) = panels(2, width=5.6, height=4.2, width_ratios=(2.4, 1), sharey=True)
    active = net.active[0].numpy(force=True)
    links.grid(False)
    if active.any():
        image = links.imshow(_levels(net)[:, active], aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=links, label="SNR at power 1 (dB)")
    links.set(xlabel="User, in the order of the cells", ylabel="Base station", title="Links; white is none")
    if net.num_stations <= _MOST_ROWS:
        links.set_yticks(
            range(net.num_stations), [name[:28] for name in station_names(net)], fontsize=8, parse_math=False
        )
    loads.barh(range(net.num_stations), _served(net).sum((-2, -1)), color=style(0)["color"])
    loads.set(xlabel="Users", title="Load", ylim=(net.num_stations - 0.5, -0.5))
    loads.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure
