"""The search for powers: its state, its phases and its baselines, in both directions."""
