"""What Gadget, AREPO, GIZMO and SWIFT say of a run, each in its own attributes."""

import math
from typing import Any

import numpy as np

from shatterkit._inputs import unit_names as names
from shatterkit._inputs.files import plain
from shatterkit._inputs.quantities import unit_in_attributes
from shatterkit._inputs.units import Unit
from shatterkit.io._hdf5 import number_in, text_of
from shatterkit.io._snapshots.base import BLOCKS, Expansion, SnapshotFile

_GROUPS = ("RuntimePars", "Parameters", "Units", "Cosmology", "Header")  # a later one overrides
_CM_PER_MPC = 3.0856775814913673e24
_CGS = {
    "positions": ("cm", "UnitLength_in_cm", "UnitLength_In_CGS", "Unit length in cgs (U_L)"),
    "masses": ("g", "UnitMass_in_g", "UnitMass_In_CGS", "Unit mass in cgs (U_M)"),
    "velocities": ("cm / s", "UnitVelocity_in_cm_per_s", "UnitVelocity_In_CGS"),
}
# Where each kernel ends in 3-D, over its smoothing scale (Dehnen and Aly 2012, table 1).
_SWIFT_KERNELS = {
    "Cubic spline": ("spline", 1.825742),
    "Quartic spline": ("quartic spline", 2.018932),
    "Quintic spline": ("quintic spline", 2.195775),
    "Wendland C2": ("wendland", 1.936492),
    "Wendland C4": ("Wendland C4", 2.207940),
    "Wendland C6": ("Wendland C6", 2.449490),
}
_GIZMO_KERNELS = {
    3: "spline",
    4: "quartic spline",
    5: "quintic spline",
    6: "wendland",
    7: "Wendland C4",
    9: "Wendland C6",
}
_GADGET_KERNELS = {
    "WENDLAND_C2_KERNEL": "wendland",
    "WENDLAND_C4_KERNEL": "Wendland C4",
    "WENDLAND_C6_KERNEL": "Wendland C6",
}
_ONLY_IN_AREPO = (
    "PeriodicBoundariesOn",
    "Composition_vector_length",
    "NumPart_Total_HighWord",
    "Flag_Sfr",
)
_AREPO_OPTIONS = ("VORONOI", "REFLECTIVE_", "REGULARIZE_MESH", "GRAVITY_NOT_PERIODIC")


def take_header(snapshot: SnapshotFile, file: Any) -> None:
    """Fill in all but the counts."""
    header, config = _attributes(file, "Header"), _attributes(file, "Config")
    stated = {key: x for group in _GROUPS for key, x in _attributes(file, group).items()}
    is_swift = "SWIFT" in text_of(_attributes(file, "Code").get("Code", header.get("Code", "")))
    is_swift |= (
        "SWIFT" in text_of(header.get("Code", "")) or "HydroScheme" in file
    )  # early versions
    types = len(snapshot.counts)
    snapshot.mass_table = [
        float(x) for x in [*np.ravel(stated.get("MassTable", [])), *[0] * types][:types]
    ]
    snapshot.time, snapshot.redshift = (
        number_in(stated, "Time") or 0.0,
        number_in(stated, "Redshift") or 0.0,
    )
    # Gadget-4's cones have a header of their own, beside the parameters of the box that they cross.
    snapshot.light_cone = "BoxSize" not in header and (
        "NumFiles" in header or any("Ascale" in snapshot.blocks(kind) for kind in range(types))
    )
    snapshot.n_files = int(
        number_in(header, "NumFiles", "NumFilesPerSnapshot")
        or number_in(stated, "NumFilesPerSnapshot")
        or 1
    )
    if "NumPart_Total" in header:
        own = header.get("NumPart_ThisFile", snapshot.counts)
        snapshot.is_whole = np.array_equal(header["NumPart_Total"], own)
    flag = number_in(stated, "ComovingIntegrationOn", "Cosmological run")
    snapshot.comoving = (
        True if snapshot.light_cone and flag is None else None if flag is None else bool(flag)
    )
    snapshot.peculiar_velocities = is_swift or snapshot.light_cone
    snapshot.expansion = _expansion(stated)
    snapshot.box = [] if snapshot.light_cone else _box(stated, config if "Config" in file else None)
    if any(stated.get(key) is not None for keys in _CGS.values() for key in keys[1:]):
        _take_units(snapshot, stated, file)
    for name in _CGS:  # a file made by a script may label its datasets instead
        if name not in snapshot.units and (
            unit := unit_in_attributes(_block_attributes(file, name, types))
        ):
            snapshot.units[name] = unit
    fractions = np.ravel(header.get("SubSampleFractions", []))[:types]
    snapshot.sampling = {kind: float(str(x)) for kind, x in enumerate(fractions) if 0 < x < 1}
    _take_kernel(snapshot, _attributes(file, "HydroScheme") if is_swift else None, header, config)
    dimension = (
        1 if "ONEDIMS" in config else 2 if "TWODIMS" in config else number_in(header, "Dimension")
    )
    if dimension in (1, 2) and dimension != snapshot.dimension:
        snapshot.caveats.append(
            f"it is a run in {dimension:g} dimension(s), but is read as {snapshot.dimension}-D"
        )


def _attributes(file: Any, group: str) -> dict[str, Any]:
    return dict(file[group].attrs) if group in file else {}


def _block_attributes(file: Any, name: str, types: int) -> Any:
    paths = (f"PartType{kind}/{each}" for kind in range(types) for each in BLOCKS[name][1:])
    return next((file[path].attrs for path in paths if path in file), {})


def _expansion(stated: dict[str, Any]) -> Expansion:
    matter = number_in(stated, "Omega0", "Omega_m", "Omega_Matter")
    if matter is None and (cold := number_in(stated, "Omega_cdm")) is not None:
        matter = cold + (number_in(stated, "Omega_b") or 0.0)
    return Expansion(
        matter,
        number_in(stated, "OmegaLambda", "Omega_lambda", "Omega_Lambda"),
        number_in(stated, "HubbleParam", "h"),
        number_in(stated, "Omega_r", "Omega_Radiation") or 0.0,
        number_in(stated, "Omega_nu_0") or 0.0,
        number_in(stated, "w_0", "DarkEnergyConstantW") or -1.0,
        number_in(stated, "w_a") or 0.0,
    )


def _box(stated: dict[str, Any], config: dict[str, Any] | None) -> list[float]:
    """Every code writes a BoxSize, whether or not space is periodic."""
    sides = np.ravel(stated.get("BoxSize", 0.0)).astype(float)
    switch = number_in(stated, "InitialConditions:periodic", "PeriodicBoundariesOn")
    if switch == 0 or (
        config is not None and ("GRAVITY_NOT_PERIODIC" in config or _is_open_gadget(stated, config))
    ):
        return []
    if not config or len(sides) not in (1, 3) or not sides.any():
        return list(sides.tolist())
    sides = np.resize(sides, 3)
    for axis, letter in enumerate("XYZ"):
        sides[axis] *= number_in(config, f"LONG_{letter}") or 1  # AREPO stretches
        sides[axis] /= 2 ** min(
            abs(number_in(config, f"LONG_{letter}_BITS") or 0), 64
        )  # Gadget-4 shortens
        if f"REFLECTIVE_{letter}" in config or number_in(config, "GRAVITY_TALLBOX") == axis:
            sides[axis] = math.inf
    return list(sides.tolist()) if np.isfinite(sides).any() else []


def _is_open_gadget(stated: dict[str, Any], config: dict[str, Any]) -> bool:
    """Gadget-4 is periodic only if it was compiled so, and AREPO unless it was."""
    is_arepo = any(key in stated for key in _ONLY_IN_AREPO) or any(
        key.startswith(_AREPO_OPTIONS) or key in ("LONG_X", "LONG_Y", "LONG_Z") for key in config
    )
    is_gadget = "Hubble" in stated or (
        not is_arepo and ("Git_commit" in stated or "ComovingIntegrationOn" in stated)
    )
    return is_gadget and "PERIODIC" not in config and "PeriodicBoundariesOn" not in stated


def _take_units(snapshot: SnapshotFile, stated: dict[str, Any], file: Any) -> None:
    """Gadget and AREPO state lengths and masses times h. GIZMO states them with h divided out,
    and SWIFT has none."""
    from astropy import units

    sizes = {name: number_in(stated, *keys[1:]) for name, keys in _CGS.items()}
    if sizes["positions"] and (second := number_in(stated, "Unit time in cgs (U_t)")):
        sizes["velocities"] = sizes["positions"] / second
    sizes = {name: x for name, x in sizes.items() if x and 1e-100 < x < 1e100}
    h = in_units = snapshot.expansion.h or 1.0
    # Gadget-4 may put any part of H0 into Hubble, and then HubbleParam is not h.
    if (hubble := number_in(stated, "Hubble")) and {"positions", "velocities"} <= sizes.keys():
        share = hubble * sizes["velocities"] / sizes["positions"] * _CM_PER_MPC / 1e7  # type: ignore[operator]
        if abs(share - 1) > 1e-3 and snapshot.is_cosmological:
            h = snapshot.expansion.h = in_units * share
    cosmological = snapshot.is_cosmological and bool(snapshot.expansion.omega_m)
    for name, size in sizes.items():
        base, with_h, without_h = _CGS[name][:3]
        unit = units.Unit(size * units.Unit(base))
        if name != "velocities" and with_h in stated:
            own = _block_attributes(file, name, len(snapshot.counts))
            exponent = number_in(own, "h_scaling", "h-scale-exponent")
            if exponent is None and "/ small_h" in text_of(own.get("unit", "")):  # as Paicos saves
                exponent = -1
            if exponent is None and not cosmological and h != 1:
                snapshot.caveats.append(
                    f"the run is not cosmological, so its units are taken to be free of its h = {h:g}"
                )
            if cosmological if exponent is None else exponent:
                unit = unit / names.little_h() if h == in_units else units.Unit(unit / in_units)
        elif name != "velocities" and without_h in stated and cosmological:
            unit = units.Unit(h * unit) / names.little_h()
        snapshot.units[name] = Unit.of(names.rounded(unit))


def _take_kernel(
    snapshot: SnapshotFile,
    swift: dict[str, Any] | None,
    header: dict[str, Any],
    config: dict[str, Any],
) -> None:
    if swift is not None:
        title = plain(text_of(swift.get("Kernel function", "")))[:60]
        known = (x for start, x in _SWIFT_KERNELS.items() if title.startswith(start))
        snapshot.kernel, reach = next(known, (title or None, None))
        snapshot.kernel_reach = number_in(swift, "Kernel gamma") or (
            reach if number_in(header, "Dimension") in (None, 3) else None
        )
    elif (number := number_in(header, "Kernel_Function_ID")) is not None:
        snapshot.kernel = _GIZMO_KERNELS.get(int(number), f"number {number:g} of GIZMO")
    else:
        snapshot.kernel = next((x for key, x in _GADGET_KERNELS.items() if key in config), None)
