"""Gadget-style HDF5 snapshots, with all that a restart needs."""

import dataclasses
import json
from typing import Any

import h5py
import numpy as np

from shatterkit._inputs.files import PathLike, check_output, reading, replacing
from shatterkit.errors import FileError
from shatterkit.simulation._state import Forces, Physics, State

FORMAT_VERSION = 1
_MARK = "Shatterkit"
_STATE = {
    "ids": "ParticleIDs",
    "masses": "Masses",
    "positions": "Coordinates",
    "velocities": "Velocities",
    "internal_energy": "InternalEnergy",
}
_FORCES = {
    "acceleration": "Acceleration",
    "potential": "Potential",
    "heating": "RateOfChangeOfInternalEnergy",
    "density": "Density",
    "smoothing_length": "SmoothingLength",
    "signal_speed": "SignalSpeed",
}
_GAS_ONLY = ("internal_energy", "heating", "density", "smoothing_length", "signal_speed")


def write(path: PathLike, physics: Physics, state: State, forces: Forces) -> None:
    """Gas is type 0, and collisionless particles are type 1."""
    counts = np.array([state.n_gas, len(state.ids) - state.n_gas, 0, 0, 0, 0], np.uint64)
    sides = np.zeros(3) if state.box is None else state.box
    notes = {
        "format": FORMAT_VERSION,
        "physics": dataclasses.asdict(physics),
        "steps": state.steps,
        "dimension": state.dimension,
        "periodic": state.box is not None,
    }
    with replacing(check_output(path, (".hdf5", ".h5"))) as draft, h5py.File(draft, "w") as file:
        file.create_group("Header").attrs.update(
            NumPart_ThisFile=counts,
            NumPart_Total=counts,
            NumPart_Total_HighWord=0 * counts,
            MassTable=np.zeros(6),
            Time=state.time,
            Redshift=0.0,
            BoxSize=sides[0] if (sides == sides[0]).all() else sides,
            NumFilesPerSnapshot=1,
            Omega0=0.0,
            OmegaLambda=0.0,
            HubbleParam=1.0,
            Flag_DoublePrecision=1,
        )
        file.create_group(_MARK).attrs["run"] = json.dumps(notes)
        for kind, rows in enumerate((slice(state.n_gas), slice(state.n_gas, None))):
            for holder, names in ((state, _STATE), (forces, _FORCES)):
                for name, block in names.items():
                    if counts[kind] and (kind == 0 or name not in _GAS_ONLY):
                        file[f"PartType{kind}/{block}"] = getattr(holder, name)[rows]


def is_restart(path: PathLike) -> bool:
    """Whether a simulation wrote this file."""
    with reading(path, "a snapshot"):
        if not h5py.is_hdf5(path):
            return False
        with h5py.File(path) as file:
            return _MARK in file


def saved_physics(path: PathLike) -> Physics:
    """That of a simulation's own snapshot, and the default for any other."""
    if not is_restart(path):
        return Physics()
    with reading(path, "a snapshot"), h5py.File(path) as file:
        return Physics(**_notes(file, path)["physics"])


def _notes(file: Any, path: PathLike) -> Any:
    notes = json.loads(file[_MARK].attrs["run"])
    if notes["format"] > FORMAT_VERSION:
        raise FileError(f"{path} has format {notes['format']}: upgrade shatterkit to read it")
    return notes


def read(path: PathLike) -> tuple[Physics, State, Forces]:
    """What `write` was given."""
    if not is_restart(path):
        raise FileError(f"{path} is not a snapshot of a shatterkit simulation")
    with reading(path, "a snapshot"), h5py.File(path) as file:
        notes, header = _notes(file, path), file["Header"].attrs
        counts = header["NumPart_ThisFile"][:2].tolist()

        def column(name: str, block: str) -> Any:
            parts = [
                np.zeros(count)
                if kind and name in _GAS_ONLY
                else file[f"PartType{kind}/{block}"][:]
                for kind, count in enumerate(counts)
                if count
            ]
            values, vector = (
                np.concatenate(parts),
                name in ("positions", "velocities", "acceleration"),
            )
            if values.shape != (sum(counts), 3)[: 1 + vector] or not np.isfinite(values).all():
                raise FileError(f"{path} has a damaged {block} block")
            return values if name == "ids" else values.astype(np.float64)

        box = np.resize(header["BoxSize"], 3) if notes["periodic"] else None
        state = State(
            float(header["Time"]),
            notes["steps"],
            counts[0],
            notes["dimension"],
            box,
            **{name: column(name, block) for name, block in _STATE.items()},
        )
        forces = Forces(**{name: column(name, block) for name, block in _FORCES.items()})
        return Physics(**notes["physics"]), state, forces
