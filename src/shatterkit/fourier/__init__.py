"""Power spectra and bispectra in periodic boxes, accurate up to the Nyquist frequency."""

from shatterkit.fourier._bispectrum import Bispectrum, bispectrum
from shatterkit.fourier._direct import direct_field
from shatterkit.fourier._field import DensityField, density_field, mesh_field
from shatterkit.fourier._power import (
    PowerMultipoles,
    PowerSpectrum,
    power_multipoles,
    power_spectrum,
)
from shatterkit.fourier._redshift_space import redshift_space
from shatterkit.fourier._schemes import aliasing_factor, choose_mesh

__all__ = [
    "Bispectrum",
    "DensityField",
    "PowerMultipoles",
    "PowerSpectrum",
    "aliasing_factor",
    "bispectrum",
    "choose_mesh",
    "density_field",
    "direct_field",
    "mesh_field",
    "power_multipoles",
    "power_spectrum",
    "redshift_space",
]
