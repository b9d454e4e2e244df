"""Seeded synthetic data, for tests, randoms and examples."""

from shatterkit.mocks._points import thomas, uniform

__all__ = ["thomas", "uniform"]
