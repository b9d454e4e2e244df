"""Turning Python into cached machine code."""
