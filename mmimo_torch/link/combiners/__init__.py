"""Receive combiners. Each maps (estimate, payload_power [..., L, K]) to vectors g [..., J, M, K].

Each `forward` is the equation as the paper writes it. fast/combiners.py has the same ones in faster forms.
"""

# Defining a combiner offers its name.
from mmimo_torch.link.combiners import mmse, zero_forcing, cell_free  # noqa: F401, I001
