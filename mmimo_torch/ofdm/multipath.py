"""How a link fades over a slot: its delay profile in frequency, and its Doppler in time.

Between two elements the correlation is K = J₀(2π·f_D·Δt)·Σ_l P_l·exp(−2πi·Δf·τ_l). It has a low rank r, so we hold it
as K = A·Aᴴ. A link is then r independent weights g, with h[n] = Σ_a A[n, a]·g_a.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.linalg import eigh
from mmimo_torch.base.shortcuts import plain_form
from mmimo_torch.base.tensors import safe_sqrt
from mmimo_torch.network.network import Network
from mmimo_torch.ofdm.grid import NORMAL_PREFIX, ResourceGrid, check_grid

# 3GPP TR 38.901, Tables 7.7.2-1 to -3: the delays over the delay spread, and the powers in dB.
_TDL = {
    "A": (
        "0 .3819 .4025 .5868 .461 .5375 .6708 .575 .7618 1.5375 1.8978 2.2242 2.1718 2.4942 2.5119 3.0582 4.081 4.4579 "
        "4.5695 4.7966 5.0066 5.3043 9.6586",
        "-13.4 0 -2.2 -4 -6 -8.2 -9.9 -10.5 -7.5 -15.9 -6.6 -16.7 -12.4 -15.2 -10.8 -11.3 -12.7 -16.2 -18.3 -18.9 "
        "-16.6 -19.9 -29.7",
    ),
    "B": (
        "0 .1072 .2155 .2095 .287 .2986 .3752 .5055 .3681 .3697 .57 .5283 1.1021 1.2756 1.5474 1.7842 2.0169 2.8294 "
        "3.0219 3.6187 4.1067 4.279 4.7834",
        "0 -2.2 -4 -3.2 -9.8 -1.2 -3.4 -5.2 -7.6 -3 -8.9 -9 -4.8 -5.7 -7.5 -1.9 -7.6 -12.2 -9.8 -11.4 -14.9 -9.2 -11.3",
    ),
    "C": (
        "0 .2099 .2219 .2329 .2176 .6366 .6448 .656 .6584 .7935 .8213 .9336 1.2285 1.3083 2.1704 2.7105 4.2589 4.6003 "
        "5.4902 5.6077 6.3065 6.6374 7.0427 8.6523",
        "-4.4 -1.2 -3.5 -5.2 -2.5 0 -2.2 -3.9 -7.4 -7.1 -10.7 -11.1 -5.1 -6.8 -8.7 -13.2 -13.9 -13.9 -15.8 -17.1 -16 "
        "-15.7 -21.6 -22.8",
    ),
}
PROFILES = tuple(_TDL)
_MOST_LATE = 0.4  # of the power, past the cyclic prefix
_MOST_DOPPLER = 0.1  # of the spacing. The interference between subcarriers is then at −18 dB.


class Multipath(nn.Module):
    """The fading of every link over a slot: Rayleigh paths of these delays and powers, with Jakes' Doppler spectrum.

    Any argument may be a tensor with a gradient, or a `Parameter`. Interference between symbols and between
    subcarriers is not modelled, so a profile with over 40% of its power past the cyclic prefix is refused, and
    so is a Doppler above a tenth of the spacing.

    Args:
        delays_s: of the paths, in seconds.
        powers: of the paths, linear. They are scaled to sum to 1, since the network's gains hold the whole power.
        doppler_hz: the largest Doppler shift, speed·carrier/c: one number, or [L, K] with one for each user.
    """

    def __init__(
        self, delays_s: Tensor | Sequence[float], powers: Tensor | Sequence[float], doppler_hz: Tensor | float = 0.0
    ) -> None:
        super().__init__()
        self.delays_s, self.powers, self.doppler_hz = _held(delays_s), _held(powers), _held(doppler_hz)
        self._stretch = _held(1.0)  # A factor on all delays
        if self.delays_s.ndim != 1 or self.delays_s.shape != self.powers.shape or not 0 < len(self.powers) <= 4096:
            shapes = f"{list(self.delays_s.shape)} and {list(self.powers.shape)}"
            raise ValueError(f"delays_s and powers must each list up to 4096 paths, got shapes {shapes}.")
        if self.doppler_hz.ndim not in (0, 2):
            raise ValueError(f"doppler_hz must be one number or [L, K], got shape {list(self.doppler_hz.shape)}.")
        checks.check_non_negative("delays_s", self.delays_s)
        checks.check_non_negative("doppler_hz", self.doppler_hz)
        self._profile()

    @classmethod
    def tdl(cls, profile: str, delay_spread_s: Tensor | float, doppler_hz: Tensor | float = 0.0) -> "Multipath":
        """The tapped delay line "A", "B" or "C" of 3GPP TR 38.901, with this rms delay spread, such as 3e-7."""
        delays, levels = (
            [float(x) for x in row.split()] for row in _TDL[checks.check_choice("profile", profile, _TDL)]
        )
        paths, spread = cls(delays, [10 ** (level / 10) for level in levels], doppler_hz), _held(delay_spread_s)
        checks.check_number("delay_spread_s", spread.detach(), 0)
        if spread.requires_grad:
            paths._stretch = spread
        else:
            paths.delays_s = paths.delays_s * spread
        return paths

    def extra_repr(self) -> str:
        delays, powers = (x.detach() for x in self._profile())
        spread = (powers @ (delays - powers @ delays).square()).sqrt()
        return (
            f"{len(delays)} paths, a delay spread of {1e9 * spread:.3g} ns, up to {self.doppler_hz.detach().max():g} Hz"
        )

    @property
    def _is_trained(self) -> bool:
        return any(x.requires_grad for x in (self.delays_s, self.powers, self.doppler_hz, self._stretch))

    def _profile(self) -> tuple[Tensor, Tensor]:
        """The delays, and the powers with sum 1. They are few, and are worked on in float64 on the CPU."""
        delays, powers, stretch = (x.to("cpu", torch.float64) for x in (self.delays_s, self.powers, self._stretch))
        checks.check_non_negative("powers", powers, " They are linear, not dB.")
        if not powers.sum() > 0:
            raise ValueError("powers are all 0. At least one path must have power.")
        return delays * stretch, powers / powers.sum()

    def _arguments(self) -> dict[str, Any]:
        """Those that make it again, as they are now."""
        values = (*self._profile(), self.doppler_hz)
        return {name: x.detach().cpu() for name, x in zip(("delays_s", "powers", "doppler_hz"), values, strict=True)}

    def _check(self, grid: ResourceGrid, net: Network | None = None) -> None:
        (delays, powers), doppler = (x.detach() for x in self._profile()), float(self.doppler_hz.detach().abs().max())
        prefix = max(grid.symbol_s * grid.spacing_hz - 1, NORMAL_PREFIX) / grid.spacing_hz
        if not powers[delays > prefix].sum() <= _MOST_LATE or not delays.abs().max() < 1 / grid.spacing_hz:
            raise ValueError(
                f"{powers[delays > prefix].sum():.0%} of the power comes past the cyclic prefix of {prefix:.3g} s, up "
                f"to {delays.max():.3g} s late. Delays are in seconds, so 100 ns is 1e-7."
            )
        if not doppler <= _MOST_DOPPLER * grid.spacing_hz:
            raise ValueError(
                f"A Doppler of {doppler:g} Hz is over a tenth of the spacing of {grid.spacing_hz:g} Hz. Subcarriers "
                "then interfere, which is not modelled. Lower doppler_hz, or widen the spacing."
            )
        if net is not None and self.doppler_hz.shape not in ((), net.gains.shape[-2:]):
            users = list(net.gains.shape[-2:])
            raise ValueError(f"doppler_hz has shape {list(self.doppler_hz.shape)}, and the users are {users}.")


def _held(values: Any) -> Tensor:
    if isinstance(values, Tensor) and (values.requires_grad or isinstance(values, nn.Parameter)):
        return values
    return torch.as_tensor(values, dtype=torch.float64, device="cpu").clone()


def check_paths(grid: Any, paths: Any) -> Multipath:
    if not isinstance(paths, Multipath):
        raise TypeError(f'paths must be a Multipath, such as Multipath.tdl("A", 3e-7), got {type(paths).__name__}.')
    paths._check(check_grid(grid))
    return paths


def factors(grid: ResourceGrid, paths: Multipath, subcarriers: range, left_out: float) -> tuple[Tensor, Tensor]:
    """A in time, [U or 1, T, Q], and in frequency, [F, paths]. Both are smooth in the delays and the Doppler.

    By Bessel's integral, J₀(x) is the mean of exp(i·x·cos θ) over θ. So Q equally strong Doppler shifts give it, with
    an error of at most 2·(x/2)^2Q/(2Q)!.
    """
    (delays, powers), doppler = paths._profile(), paths.doppler_hz.to("cpu", torch.float64).reshape(-1, 1, 1)
    times = grid.symbol_s * torch.arange(grid.num_symbols, dtype=torch.float64, device="cpu").unsqueeze(-1)
    half = math.log(max(math.pi * float(doppler.detach().abs().max() * times[-1]), 1e-30))
    count = next(q for q in range(1, 10_000) if 2 * q * half - math.lgamma(2 * q + 1) < math.log(left_out / 2))
    angles = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / count)
    hertz = grid.spacing_hz * (grid._used[subcarriers.start : subcarriers.stop] - grid.fft_size // 2).double()
    in_time = torch.exp(2j * math.pi * doppler * times * angles.cos()) / math.sqrt(count)
    return in_time, safe_sqrt(powers) * torch.exp(-2j * math.pi * hertz.unsqueeze(-1) * delays)


class Basis(NamedTuple):
    """A on one band: A[(t, f), a] = time[t, q]·frequency[f, a], where q is the function of time that a has."""

    time: Tensor  # [U or 1, T, Q]
    counts: list[int]  # of the r terms that have each function, in their order
    frequency: Tensor  # [the band's subcarriers, r]
    first: int  # of those
    num_subcarriers: int  # of the grid

    @property
    def functions(self) -> Tensor:
        return torch.repeat_interleave(torch.tensor(self.counts, device="cpu")).to(self.time.device)

    def at(self, elements: Tensor) -> Tensor:
        """[U or 1, n, r] for the elements t·F + f."""
        t, f = (x.to(self.time.device) for x in (elements // self.num_subcarriers, elements % self.num_subcarriers))
        return self.time.index_select(2, self.functions).index_select(1, t) * self.frequency.index_select(
            0, f - self.first
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> "Basis":
        return Basis(self.time.to(device, dtype), self.counts, self.frequency.to(device, dtype), *self[3:])


@plain_form
def basis_of(grid: ResourceGrid, paths: Multipath, subcarriers: range, left_out: float) -> Basis:
    """Each path at each Doppler shift. A shortcut may leave out this share of the power."""
    time, frequency = factors(grid, paths, subcarriers, 1e-13)
    counts = [frequency.shape[-1]] * time.shape[-1]
    return Basis(time, counts, frequency.repeat(1, time.shape[-1]), subcarriers.start, grid.num_subcarriers)


def strongest_terms(grid: ResourceGrid, paths: Multipath, subcarriers: range, left_out: float) -> Basis:
    """The eigenvectors of K, down to this share of its power. They are products of those in time and in frequency."""
    (time, in_time), (frequency, in_frequency) = map(principal, factors(grid, paths, subcarriers, left_out / 100))
    shares, order = (in_time.amax(0).unsqueeze(-1) * in_frequency).flatten().sort(stable=True)
    kept = order[shares.cumsum(0) > left_out].sort(descending=True).values
    used, counts = (kept // len(in_frequency)).unique_consecutive(return_counts=True)
    return Basis(
        time[..., used],
        counts.tolist(),
        frequency[:, kept % len(in_frequency)],
        subcarriers.start,
        grid.num_subcarriers,
    )


def principal(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonal columns with the same A·Aᴴ, and their shares of the power. Each has a fixed phase."""
    values, vectors = eigh(factor.mH @ factor)
    turned = factor @ vectors
    return turned * turned[..., :1, :].sgn().conj().where(turned[..., :1, :] != 0, 1), values.clamp_min(
        0
    ) / factor.shape[-2]
