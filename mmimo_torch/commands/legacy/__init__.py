"""Runs of an earlier release."""
