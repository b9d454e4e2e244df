"""Seeded synthetic data, for tests, randoms and examples."""

from shatterkit.mocks._fields import gaussian, lognormal, zeldovich
from shatterkit.mocks._points import thomas, uniform
from shatterkit.mocks._spectra import zeldovich_power

__all__ = ["gaussian", "lognormal", "thomas", "uniform", "zeldovich", "zeldovich_power"]
