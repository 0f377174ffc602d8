"""Other ways to build a `Network`: without cells, and from channel samples."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.extras import Extras
from mmimo_torch.network.fading import Fading
from mmimo_torch.network.inputs import in_one_cell, law_in_one_cell, own_copy
from mmimo_torch.network.pilot_rules import greedy_drop, on_each_drop
from mmimo_torch.network.samples import fit_samples


class Constructors:
    """The class methods of `Network`."""

    def __init__(self, *arguments: Any, **options: Any) -> None: ...

    @classmethod
    def cell_free(
        cls,
        gains: Tensor | np.ndarray,
        pilots: Tensor | np.ndarray,
        num_pilots: int,
        num_antennas: int,
        coherence_symbols: int = 300,
        noise_power: float = 1.0,
        *,
        correlation: Tensor | np.ndarray | Fading | None = None,
        line_of_sight: Tensor | np.ndarray | None = None,
        doppler: Tensor | np.ndarray | float | None = None,
        serving: Tensor | np.ndarray | None = None,
        angles: Tensor | np.ndarray | None = None,
        extras: Mapping[str, Tensor | np.ndarray] | Extras | None = None,
        user_positions: Tensor | np.ndarray | None = None,
        station_positions: Tensor | np.ndarray | None = None,
    ) -> Self:
        """A base stations that serve U users together. It is one cell, so L = 1 and K = U in every shape.

        The other arguments are those of `Network`.

        Args:
            gains: [..., A, U], linear.
            pilots: [..., U].
            correlation: [..., A, U, M, M], or a shape that broadcasts to it.
            line_of_sight: [..., A, U, M].
            doppler: one number, or [..., U].
            serving: [..., A, U], true where a base station serves a user. By default all serve all.
            angles: [..., A, U].
            user_positions: [..., U, 2].
            station_positions: [..., A, 2].
        """
        gains = in_one_cell("gains", gains, "[..., A, U]", 2, -2)
        if isinstance(correlation, Fading):
            correlation = law_in_one_cell(correlation, gains)
        elif correlation is not None and np.ndim(correlation) > 2:
            correlation = in_one_cell("correlation", correlation, "[..., A, U, M, M]", 3, -4)
        if user_positions is not None:
            user_positions = in_one_cell("user_positions", user_positions, "[..., U, 2]", 2, -3)
        return cls(
            gains,
            in_one_cell("pilots", pilots, "[..., U]", 1, -2),
            num_pilots,
            num_antennas,
            coherence_symbols,
            noise_power,
            correlation=correlation,
            line_of_sight=None
            if line_of_sight is None
            else in_one_cell("line_of_sight", line_of_sight, "[..., A, U, M]", 3, -3),
            doppler=in_one_cell("doppler", doppler, "[..., U]", 1, -2)
            if getattr(doppler, "ndim", isinstance(doppler, list))
            else doppler,
            serving=np.ones((gains.shape[-3], gains.shape[-1]), bool) if serving is None else serving,
            angles=None if angles is None else in_one_cell("angles", angles, "[..., A, U]", 2, -2),
            extras=extras,
            user_positions=user_positions,
            station_positions=station_positions,
        )

    @classmethod
    def from_channels(
        cls,
        channel: Tensor | np.ndarray,
        pilots: Tensor | np.ndarray | None = None,
        num_pilots: int | None = None,
        coherence_symbols: int = 300,
        noise_power: float = 1.0,
        *,
        line_of_sight: bool = False,
    ) -> Self:
        """The network with the gains and the correlation of channel samples [N, ..., L, L, K, M].

        It is a Gaussian stand-in, so score what you find on it by `EmpiricalSE`, on samples that it has not seen. The
        eigenvalues are cross-validated, so few samples do not overfit. Fewer than M give a UserWarning.

        Args:
            channel: complex, with the N blocks first. A user whose serving channel is 0 is absent.
            pilots: [..., L, K]; by default those of `greedy_pilots`.
            num_pilots: B; by default the highest of `pilots`, or K.
            coherence_symbols: S.
            noise_power: σ², in the unit of |h|² times the transmit power.
            line_of_sight: fit the samples' mean as a known line of sight. By default it counts as Rayleigh fading,
                with a UserWarning if it stands out. Samples whose phases turn have no mean, and then give one too.
        """
        gains, fading, mean, messages = fit_samples(channel := torch.as_tensor(channel), line_of_sight or None)
        if gains.shape[-3] != gains.shape[-2]:
            raise ValueError(
                f"channel must have shape [N, ..., L, L, K, M], got {list(channel.shape)}. For cell-free samples, use "
                "load_network with cell_free=True."
            )
        for warning in messages:
            checks.warn(warning)
        if num_pilots is None:
            num_pilots = gains.shape[-1] if pilots is None else int(own_copy(pilots).max()) + 1
        if pilots is None:
            pilots = on_each_drop(greedy_drop, gains, checks.check_count("num_pilots", num_pilots, checks.MAX_PILOTS))
        return cls(
            gains,
            pilots,
            num_pilots,
            channel.shape[-1],
            coherence_symbols,
            noise_power,
            correlation=fading,
            line_of_sight=mean,
        )
