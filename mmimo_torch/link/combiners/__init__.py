"""Receive combiners. Each maps (estimate, payload_power [..., L, K]) to vectors g [..., J, M, K]."""
