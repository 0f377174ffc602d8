"""Networks as the runs of an earlier release drew them."""
