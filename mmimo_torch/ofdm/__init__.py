"""An OFDM slot: the link level on a resource grid of T symbols and F subcarriers.

Each resource element is a flat block. So a layer here has the name and the call of its flat twin, with the grid first,
and its estimate goes through every combiner of `mmimo_torch`. The names in `__all__` are the public interface.
"""

from mmimo_torch.ofdm import fast as _fast  # noqa: F401
from mmimo_torch.ofdm.channel import RayleighChannel, Signal
from mmimo_torch.ofdm.data_aided import DataAidedReceiver
from mmimo_torch.ofdm.equalizer import Equalizer
from mmimo_torch.ofdm.formulas import DeterministicSE, ExactSE
from mmimo_torch.ofdm.grid import ResourceGrid
from mmimo_torch.ofdm.least_squares import LeastSquaresEstimator
from mmimo_torch.ofdm.link import LinkSimulator
from mmimo_torch.ofdm.mmse import MMSEEstimator
from mmimo_torch.ofdm.monte_carlo import MonteCarloSE
from mmimo_torch.ofdm.multipath import Multipath
from mmimo_torch.ofdm.neural import NeuralReceiver
from mmimo_torch.ofdm.pilots import combs, dmrs
from mmimo_torch.ofdm.rejection import InterferenceRejection

__all__ = [
    "DataAidedReceiver",
    "DeterministicSE",
    "Equalizer",
    "ExactSE",
    "InterferenceRejection",
    "LeastSquaresEstimator",
    "LinkSimulator",
    "MMSEEstimator",
    "MonteCarloSE",
    "Multipath",
    "NeuralReceiver",
    "RayleighChannel",
    "ResourceGrid",
    "Signal",
    "combs",
    "dmrs",
]
