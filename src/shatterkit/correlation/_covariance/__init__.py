"""Patches, their sums, and resampling."""
