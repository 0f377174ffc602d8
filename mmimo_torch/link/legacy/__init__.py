"""Receivers that an earlier release stored."""
