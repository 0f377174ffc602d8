"""One coherence block: channel, estimation, combining, modulation and receivers."""
