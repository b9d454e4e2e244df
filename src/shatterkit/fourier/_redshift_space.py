"""Moving particles to where their redshifts would put them."""

from typing import Any

import numpy as np

from shatterkit._checks import as_choice, as_number
from shatterkit._derived import moved
from shatterkit._units import COMOVING, WithUnit, as_cosmology, in_unit
from shatterkit.catalog import Catalog, as_catalog
from shatterkit.errors import InputError
from shatterkit.fourier._power import Axis


def redshift_space(
    points: Catalog,
    *,
    los: Axis = "z",
    redshift: float | None = None,
    cosmology: Any = None,
    scale: float | None = None,
) -> Catalog:
    """Shift a catalogue along an axis by its velocities.

    Give either the `redshift` (and a `cosmology`, by default Planck18), for peculiar velocities in
    km/s and positions in Mpc/h or their own stated unit; or the `scale`, the distance per unit of
    velocity, (1 + z) / H(z).
    """
    catalog = as_catalog(points)
    if catalog.velocities is None:
        raise InputError("the catalogue has no velocities")
    if (redshift is None) == (scale is None):
        raise InputError("give either redshift or scale")
    names = tuple("xyz"[: catalog.dimension])
    axis = names.index(as_choice(los, "los", names))
    if scale is None:
        redshift, model = as_number(redshift, "redshift", -1, above=True), as_cosmology(cosmology)
        shift = (1 + redshift) / (100 * float(model.efunc(redshift)))
        unit = catalog.unit or COMOVING
        scale = float(
            in_unit(
                WithUnit(shift, COMOVING) if "/h" in unit else WithUnit(shift / model.h, "Mpc"),
                unit,
                "the shift",
            )
        )
    positions = np.array(catalog.positions)
    positions[:, axis] += as_number(scale, "scale") * catalog.velocities[:, axis]
    return moved(catalog, positions)
