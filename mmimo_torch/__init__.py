"""Differentiable layers and power control for multi-cell massive MIMO.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from mmimo_torch import ofdm
from mmimo_torch.base.checks import ConvergenceError
from mmimo_torch.base.random import split_seed
from mmimo_torch.base.shortcuts import no_shortcuts
from mmimo_torch.base.version import __version__ as __version__
from mmimo_torch.efficiency.deterministic import DeterministicSE
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.downlink_samples import downlink_se, duality_powers
from mmimo_torch.efficiency.empirical import EmpiricalSE, empirical_se
from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.efficiency.moments import Moments
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE
from mmimo_torch.efficiency.theorems import ResolventEquivalent, SquaredResolventEquivalent
from mmimo_torch.fast import choice as _choice  # noqa: F401
from mmimo_torch.fast.legacy import combiner_members as _members  # noqa: F401
from mmimo_torch.files.load import load_network, save_network
from mmimo_torch.link.channel import RayleighChannel, RicianChannel
from mmimo_torch.link.combiners.combiner import Combiner, Precoder
from mmimo_torch.link.combiners.mmse import MultiCellMMSE, RegularizedZF, SingleCellMMSE
from mmimo_torch.link.combiners.zero_forcing import MatchedFilter, MultiCellZF, SingleCellZF
from mmimo_torch.link.estimation import ChannelEstimate, MMSEEstimator
from mmimo_torch.link.hardware import Distortion, Quantizer
from mmimo_torch.link.least_squares import LeastSquaresEstimator
from mmimo_torch.link.modulation import Demapper, Mapper
from mmimo_torch.link.receivers.classical import DataAidedReceiver
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.link.signals import PayloadSignal, PilotSignal
from mmimo_torch.link.sinr import sinr
from mmimo_torch.network import collation as _collation  # noqa: F401
from mmimo_torch.network.cell_free import cell_free_network
from mmimo_torch.network.clustering import select_stations
from mmimo_torch.network.correlation import exponential_correlation, local_scattering, planar_scattering
from mmimo_torch.network.layouts import hex_network, square_network
from mmimo_torch.network.network import Network
from mmimo_torch.network.pilots import greedy_pilots, random_pilots
from mmimo_torch.network.rician import line_of_sight
from mmimo_torch.network.tr38901 import tr38901_network
from mmimo_torch.power.budget import Budget
from mmimo_torch.power.compare import compare
from mmimo_torch.power.energy import Consumption
from mmimo_torch.power.inversion import channel_inversion
from mmimo_torch.power.optimize import optimize_power
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.weighted_mmse import WeightedMMSE
from mmimo_torch.runs import load_result, load_sweep
from mmimo_torch.simulation.downlink import DownlinkSimulator
from mmimo_torch.simulation.legacy import pickles as _pickles  # noqa: F401
from mmimo_torch.simulation.uplink import LinkSimulator

__all__ = [
    "Budget",
    "ChannelEstimate",
    "Combiner",
    "Consumption",
    "ConvergenceError",
    "DataAidedReceiver",
    "Demapper",
    "DeterministicSE",
    "Distortion",
    "DownlinkSE",
    "DownlinkSimulator",
    "EmpiricalSE",
    "Equalizer",
    "ExactSE",
    "LearnedReceiver",
    "LeastSquaresEstimator",
    "LinkSimulator",
    "MMSEEstimator",
    "Mapper",
    "MatchedFilter",
    "Moments",
    "MonteCarloSE",
    "MultiCellMMSE",
    "MultiCellZF",
    "Network",
    "PayloadSignal",
    "PilotSignal",
    "PowerPolicy",
    "Precoder",
    "Quantizer",
    "WeightedMMSE",
    "RayleighChannel",
    "RegularizedZF",
    "ResolventEquivalent",
    "RicianChannel",
    "SingleCellMMSE",
    "SingleCellZF",
    "SquaredResolventEquivalent",
    "cell_free_network",
    "channel_inversion",
    "compare",
    "downlink_se",
    "duality_powers",
    "empirical_se",
    "exponential_correlation",
    "greedy_pilots",
    "hex_network",
    "line_of_sight",
    "load_network",
    "load_result",
    "load_sweep",
    "local_scattering",
    "no_shortcuts",
    "ofdm",
    "optimize_power",
    "planar_scattering",
    "random_pilots",
    "save_network",
    "select_stations",
    "sinr",
    "split_seed",
    "square_network",
    "tr38901_network",
]
