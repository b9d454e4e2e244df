"""The sums of smoothed particle hydrodynamics, in one to three dimensions."""

from shatterkit.sph._estimates import Density, Image, Interpolation, density, image, interpolate

__all__ = ["Density", "Image", "Interpolation", "density", "image", "interpolate"]
