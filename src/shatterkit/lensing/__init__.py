"""Full-sky gravitational lensing: a fast multipole solver, and rays through many shells."""

from shatterkit.lensing._nfw import nfw_halo, nfw_profile
from shatterkit.lensing._shells import Shell, shells
from shatterkit.lensing._solver import LensingField, Solver, solve
from shatterkit.lensing._tracer import RayTracer, TracedRays, trace

__all__ = [
    "LensingField",
    "RayTracer",
    "Shell",
    "Solver",
    "TracedRays",
    "nfw_halo",
    "nfw_profile",
    "shells",
    "solve",
    "trace",
]
