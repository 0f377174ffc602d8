"""What only an earlier release needs."""
