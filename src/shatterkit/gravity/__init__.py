"""Newtonian potentials and accelerations by the fast multipole method."""

from shatterkit.gravity._field import Field, field

__all__ = ["Field", "field"]
