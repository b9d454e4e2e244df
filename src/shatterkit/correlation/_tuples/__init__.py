"""Counting, sampling and listing tuples of any order."""
