"""Receive combiners. Each maps (estimate, payload_power [..., L, K]) to vectors g [..., J, M, K]."""

# Defining a combiner offers its name, and lists of names keep this order.
from mmimo_torch.link.combiners import mmse, zero_forcing, cell_free  # noqa: F401, I001
