"""Importing this lets a simulator or a report open that was pickled under the name of its earlier module."""

import sys

from mmimo_torch.simulation import measurement, uplink

sys.modules["mmimo_torch.link.simulator"] = uplink
sys.modules["mmimo_torch.link.measurement"] = measurement
