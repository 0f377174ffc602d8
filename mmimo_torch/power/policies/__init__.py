"""Our learned policy of power control, in its two forms."""
