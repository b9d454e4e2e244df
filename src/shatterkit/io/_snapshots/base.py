"""What the header of a snapshot file says, whichever code wrote it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shatterkit._engine.arrays import Array
from shatterkit._inputs.units import Unit

# Our name for each block, then its label in binary files and its names in HDF5 ones.
BLOCKS = {
    "positions": ("POS", "Coordinates"),
    "velocities": ("VEL", "Velocities", "Velocity"),
    "ids": ("ID", "ParticleIDs"),
    "masses": ("MASS", "Masses", "Mass", "DynamicalMasses"),
    "internal_energy": ("U", "InternalEnergy", "InternalEnergies"),
    "density": ("RHO", "Density", "Densities"),
    "smoothing_length": ("HSML", "SmoothingLength", "SmoothingLengths"),
}
OUR_NAMES = {theirs: ours for ours, names in BLOCKS.items() for theirs in names}


@dataclass
class Expansion:
    """The background of a cosmological run. None is for what the file does not say."""

    omega_m: float | None = None
    omega_lambda: float | None = None
    h: float | None = None
    omega_radiation: float = 0.0
    omega_neutrinos: float = 0.0
    w0: float = -1.0
    wa: float = 0.0

    def as_astropy(self) -> Any:
        """The same expansion, with massive neutrinos as matter; None if too little is known."""
        from astropy.cosmology import LambdaCDM, w0waCDM

        if not (self.omega_m and self.h and min(self.omega_m, self.h) > 0):
            return None
        matter = self.omega_m + self.omega_neutrinos
        dark_energy = (
            1 - matter - self.omega_radiation if self.omega_lambda is None else self.omega_lambda
        )
        options = {"H0": 100 * self.h, "Om0": matter, "Ode0": dark_energy}
        if self.omega_radiation > 0:  # astropy takes radiation only as photons of some temperature
            at_one_kelvin = LambdaCDM(**options, Tcmb0=1.0).Ogamma0
            options |= {"Tcmb0": (self.omega_radiation / at_one_kelvin) ** 0.25, "Neff": 0.0}
        if (self.w0, self.wa) == (-1, 0):
            return LambdaCDM(**options)
        return w0waCDM(**options, w0=self.w0, wa=self.wa)


@dataclass
class SnapshotFile:
    """What a file's header says. Subclasses read its blocks."""

    path: Path
    counts: list[int] = field(default_factory=list)
    mass_table: list[float] = field(default_factory=list)
    n_files: int = 1
    is_whole: bool | None = None
    """Whether its own counts are the totals, where it has totals to trust."""
    box: list[float] = field(default_factory=list)
    """One period or three, infinite along an open axis. Empty or 0 in open space."""
    dimension: int = 3
    time: float = 0.0
    redshift: float = 0.0
    expansion: Expansion = field(default_factory=Expansion)
    comoving: bool | None = None
    peculiar_velocities: bool = False
    light_cone: bool = False
    units: dict[str, Unit] = field(default_factory=dict)
    """Of "positions", "masses" and "velocities"."""
    sampling: dict[int, float] = field(default_factory=dict)
    """The fraction of each type that was written, where it is not all."""
    kernel: str | None = None
    kernel_reach: float | None = 1.0
    """Where a kernel ends, in stored smoothing lengths; None if that is not known."""
    missing: dict[int, int] = field(default_factory=dict)
    """By type, the particles that the header counts and the file lacks."""
    caveats: list[str] = field(default_factory=list)
    """What it states that is of no use here, or is at odds with itself."""

    @property
    def is_cosmological(self) -> bool:
        """Without a flag, a run is cosmological if its time is the scale factor."""
        expands = abs(self.time * (1 + self.redshift) - 1) < 1e-4 and (
            self.expansion.omega_m != 0 or self.redshift > 0
        )
        return expands if self.comoving is None else self.comoving

    def blocks(self, kind: int) -> list[str]:
        """The blocks that hold values for a type of particle."""
        raise NotImplementedError

    def read(self, name: str, kind: int, first: int, end: int) -> Array:
        """Some rows of one of those blocks."""
        raise NotImplementedError

    def unit(self, name: str, kind: int) -> Unit | None:
        """That of a block."""
        return self.units.get("positions" if name == "smoothing_length" else name)
