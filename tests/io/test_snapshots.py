import struct
import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shatterkit
from shatterkit import fourier, read_snapshot
from shatterkit.cli import main
from shatterkit.errors import FileError, InputError, ShatterkitError

# Two files of a run at z = 3. Gas (type 0) has its own masses and is missing from the second.
COUNTS = [[3, 4, 0, 0, 0, 0], [0, 5, 0, 0, 0, 0]]
TABLE = [0, 2.0, 0, 0, 0, 0]
POSITIONS = np.arange(36).reshape(12, 3) / 4
ROWS = [slice(0, 7), slice(7, 12)]


def write_binary(stem, labelled=False, order="<", real="f4", ids="u4", gadget4=False):
    def record(data):
        return struct.pack(order + "I", len(data)) + data + struct.pack(order + "I", len(data))

    for number, (counts, rows) in enumerate(zip(COUNTS, ROWS, strict=True)):
        junk = [7] * 6
        head = struct.pack(
            order + "6I8d2i6I2i4d", *counts, *TABLE, 0.25, 3, 0, 0, *junk, 0, 2, 10, 0.3, 0.7, 0.7
        ).ljust(256, b"\0")
        if gadget4:
            head = struct.pack(order + "12q9di4x2q", *counts, *junk, *TABLE, 0.25, 3, 10, 2, 0, 0)
        blocks = {
            "POS": (POSITIONS[rows], real),
            "VEL": (2 * POSITIONS[rows], real),
            "ID": (np.arange(12)[rows], ids),
        }
        if counts[0]:
            blocks |= {"MASS": ([1, 1.5, 3], real), "U": ([4, 5, 6], real)}
        parts = {"HEAD": head} | {
            name: np.array(x, order + kind).tobytes() for name, (x, kind) in blocks.items()
        }
        with stem.with_name(f"{stem.name}.{number}").open("wb") as file:
            for name, data in parts.items():
                file.write(
                    record(name.ljust(4).encode() + struct.pack(order + "I", len(data) + 8))
                    * labelled
                    + record(data)
                )


def test_parts_of_a_snapshot_hold_every_particle_once(tmp_path):
    write_binary(tmp_path / "snap")
    snapshot = read_snapshot(tmp_path / "snap")
    ids = np.concatenate([snapshot.read("ids", part=(n, 3)) for n in range(3)])
    parts = [snapshot.catalog(part=(n, 3)) for n in range(3)]
    assert sorted(ids) == list(range(12))
    assert_array_equal(np.vstack([each.positions for each in parts]), POSITIONS[ids])
    assert_array_equal(np.concatenate([x.weights for x in parts]), snapshot.read("masses")[ids])


def write_hdf5(stem, home="Header", swift=False):
    for number, (counts, rows) in enumerate(zip(COUNTS, ROWS, strict=True)):
        with h5py.File(f"{stem}.{number}.hdf5", "w") as file:
            header = {
                "NumPart_ThisFile": [*counts, 0],
                "MassTable": [*TABLE, 0],
                "NumFilesPerSnapshot": 2,
                "Redshift": 3.0,
            }
            file.create_group("Header").attrs.update(
                header | {"BoxSize": [10] * 3 if swift else 10, "Time": 0.002 if swift else 0.25}
            )
            file.require_group(home).attrs.update(
                {"Omega_m": [0.3], "Cosmological run": [1]} if swift else {"Omega0": 0.3}
            )
            if swift:
                file.create_group("Code").attrs["Code"] = b"SWIFT"
            for kind, own in enumerate(np.split(np.arange(12)[rows], [counts[0]])):
                if len(own):
                    columns = {
                        "Coordinates": POSITIONS[own],
                        "Velocities": POSITIONS[own] * (1 if swift else 2),
                        "ParticleIDs": own,
                    }
                    gas = {
                        "Masses": [1, 1.5, 3],
                        "InternalEnergies" if swift else "InternalEnergy": [4, 5, 6],
                    }
                    file.create_group(f"PartType{kind}").update(
                        columns | (gas if kind == 0 else {})
                    )


@pytest.mark.parametrize(
    ("write", "options"),
    [
        *(
            (write_binary, x)
            for x in (
                {},
                {"labelled": True},
                {"order": ">", "real": "f8"},
                {"gadget4": True, "ids": "u8"},
            )
        ),
        (write_binary, {"labelled": True, "order": ">", "gadget4": True}),
        *(
            (write_hdf5, x)
            for x in ({}, {"home": "Parameters"}, {"home": "Cosmology", "swift": True})
        ),
    ],
)
def test_every_layout_gives_the_same_particles(tmp_path, write, options):
    write(tmp_path / "snap", **options)
    for path in (tmp_path / "snap", tmp_path, max(tmp_path.iterdir())):
        snapshot = read_snapshot(path)
        assert (snapshot.counts[:3], snapshot.redshift, snapshot.box.tolist()) == (
            (3, 9, 0),
            3,
            [10] * 3,
        )
    assert snapshot.omega_m == (None if options.get("gadget4") else 0.3)
    catalog = snapshot.catalog(velocities=True)
    assert_array_equal([catalog.positions, catalog.velocities], [POSITIONS, POSITIONS])
    assert catalog.weights.tolist() == [1, 1.5, 3] + [2] * 9
    assert snapshot.read("ids", 1).tolist() == list(range(3, 12))
    assert snapshot.read("internal_energy", 0).tolist() == [4, 5, 6]
    assert_allclose(
        fourier.density_field(snapshot.chunks(size=2), nmesh=8).modes,
        fourier.density_field(catalog, nmesh=8).modes,
        atol=1e-14,
    )
    with pytest.raises(FileError, match="no readable internal_energy for type 1"):
        snapshot.read("internal_energy")
    with pytest.raises(InputError, match=r"types \[0, 1\]"):
        snapshot.catalog(4)


def test_missing_and_foreign_files_are_named(tmp_path):
    write_binary(tmp_path / "snap")
    (tmp_path / "snap.1").write_text("something else")
    with pytest.raises(FileError, match=r"snap\.1 is not a Gadget"):
        read_snapshot(tmp_path / "snap")
    (tmp_path / "snap.1").unlink()
    with pytest.raises(FileError, match=r"snap\.1: no such file"):
        read_snapshot(tmp_path / "snap")


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("options", [{}, {"labelled": True}, {"gadget4": True}])
def test_fuzzed_files_end_in_a_result_or_a_clear_error(tmp_path, rng, options):
    write_binary(tmp_path / "snap", **options)
    whole, outcomes = (tmp_path / "snap.0").read_bytes(), []
    tracemalloc.start()
    for trial in range(600):
        data = bytearray(whole[: rng.integers(len(whole))] if trial % 4 == 0 else whole)
        for place in rng.integers(max(len(data) - 4, 1), size=trial % 4):
            data[place : place + 4] = [rng.bytes(4), b"\xff" * 4, b"\0" * 4, b"\xff\xff\xff\x7f"][
                rng.integers(4)
            ]
        (tmp_path / "snap.0").write_bytes(data)
        try:
            snapshot = read_snapshot(tmp_path / "snap")
            outcomes.append(len(snapshot.catalog(velocities=True)) == sum(snapshot.counts))
            for name in snapshot.blocks():
                snapshot.read(name)
        except ShatterkitError as error:
            outcomes.append("named" if "snap." in str(error) else str(error))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(outcomes) == {True, "named"}
    assert peak < 5e6


def test_a_real_snapshot_matches_its_header_dump(public_data):
    snapshot = read_snapshot(public_data / "gadgetreader/test_g2_snap")
    lines = (public_data / "gadgetreader/PGIIhead_out.txt").read_text().splitlines()
    dump = {
        name: np.array(text.split(), float)
        for name, _, text in (x.partition(" = ") for x in lines)
        if text
    }
    ours = {
        "Total N_part": snapshot.counts,
        "Mass": snapshot.mass_table,
        "Time": snapshot.time,
        "Redshift": snapshot.redshift,
    }
    ours |= {
        "Boxsize": snapshot.box[0],
        "Omega_0": snapshot.omega_m,
        "Omega_L": snapshot.omega_lambda,
        "H0": snapshot.h,
    }
    for name, value in ours.items():
        assert_allclose(value, dump[name], atol=1e-6)
    names = {
        "POS": "positions",
        "VEL": "velocities",
        "ID": "ids",
        "U": "internal_energy",
        "RHO": "density",
        "HSML": "smoothing_length",
    }
    for label, _, count, *_, size, _ in (
        line.split() for line in lines if " with " in line and "MASS" not in line
    ):
        values = snapshot.read(names.get(label, label), 0 if count == "4039" else None)
        assert (len(values), values.nbytes) == (int(count), int(size))
    assert len(np.unique(snapshot.read("ids", [0, 1]))) == 4039 + 4096


def test_an_isolated_system_has_no_box(public_data):
    snapshot = read_snapshot(public_data / "amuse/gadget_snapshot")
    catalog = snapshot.catalog()
    assert (snapshot.box, snapshot.cosmological, catalog.geometry) == (None, False, "flat")
    assert len(catalog) == sum(snapshot.counts)
    assert (catalog.weights > 0).all()


def test_commands_on_a_snapshot(public_data, tmp_path):
    path, out = str(public_data / "gadgetreader/test_g2_snap"), str(tmp_path / "p.ecsv")
    assert main(["power", path, "--nmesh", "32", "-o", out, "--plot", str(tmp_path / "p.png")]) == 0
    expected = fourier.power_spectrum(fourier.density_field(read_snapshot(path), nmesh=32))
    assert_allclose(shatterkit.load(out).power, expected.power)
    assert (
        main(
            [
                "power",
                path,
                *"--nmesh 16 --redshift-space z --length-unit kpc/h --multipoles --types 1 -o".split(),
                out,
            ]
        )
        == 0
    )
    assert shatterkit.load(out).parameters["points"] == 4096
    assert main(["bispectrum", path, "--nmesh", "16", "-o", out]) == 0
    assert main(["pair-counts", path, "--edges", "1,100", "--quiet"]) == 0
