"""Ergodic spectral efficiency: deterministic, Monte Carlo and exact."""
