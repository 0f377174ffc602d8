"""On a uniform linear array one rotation of the antennas makes every correlation matrix real, which halves the work.

Any other matrix is rotated too, so that a seed's blocks depend neither on that structure nor on a gradient.
"""

from torch import Tensor

from mmimo_torch.base.tensors import dense
from mmimo_torch.network.fading import Fading, Toeplitz, all_lags
from mmimo_torch.network.links import Links


class RealLinks(Links):
    """Links whose correlation is Qᴴ·R·Q, for the unitary Q = (I + i·J)/√2 with J the reversal of the antennas."""

    def mean(self) -> Tensor | None:
        mean = super().mean()
        return None if mean is None else (mean - 1j * mean.flip(-1)) / 2**0.5

    def _matrices(self, fading: Fading) -> Tensor:
        if type(fading) is not Toeplitz:
            matrices = fading.covariance()
            if fading.mirrored:
                return matrices.imag.flip(-2).add_(matrices.real)
            turned = matrices.add(matrices.flip(-1), alpha=1j)
            return turned.add(turned.flip(-2), alpha=-1j) / 2
        lags, size = all_lags(fading.values), fading.values.shape[-1]
        real, imaginary = (dense(part).unfold(-1, size, 1) for part in (lags.real, lags.imag.flip(-1)))
        return real.flip(-2) - imaginary
