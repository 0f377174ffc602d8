"""Checkpoints of an earlier release."""
