import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shatterkit
from shatterkit import Catalog, gravity, sph
from shatterkit._geometry.derived import joined
from shatterkit.cli import main
from shatterkit.errors import InputError, SimulationError
from shatterkit.simulation import Physics, Simulation, _forces, problem


def mixture(rng, n=400, **physics):
    gas, stars = (
        Catalog(
            rng.normal(size=(n, 3)),
            weights=(1 + rng.random(n)) / n,
            velocities=rng.normal(0, 0.3, (n, 3)),
        )
        for _ in range(2)
    )
    physics = Physics(**{"gravitational_constant": 1, "softening": 0.3} | physics)
    return Simulation(gas, 0.1 + rng.random(n), collisionless=stars, physics=physics)


def test_gas_forces_equal_brute_force(rng):
    system = mixture(rng, viscosity=0.7, rtol=0)
    system.advance(0.3)  # so that the tree has followed the particles
    gas, u, forces = system.gas, system.internal_energy, system._solver.forces(system._state)
    dense = sph.density(gas)
    rho, h, step = dense.density, dense.smoothing_length, gas.positions[:, None] - gas.positions
    r = np.linalg.norm(step, axis=2) + np.diag(np.full(len(gas), 1e9))
    q = r / h
    slope = np.where(q < 0.5, 18 * q**2 - 12 * q, -6 * (1 - q).clip(0) ** 2) * 8 / np.pi / h**4
    gradient = ((slope + slope.T) / 2 / r)[..., None] * step
    motion = gas.velocities[:, None] - gas.velocities
    w, sound, stress = (
        ((motion * step).sum(axis=2) / r).clip(max=0),
        np.sqrt(10 / 9 * u),
        2 / 3 * u / rho,
    )
    friction = -0.7 * (sound + sound[:, None] - 3 * w) * w / (rho + rho[:, None])
    push = -np.einsum("ij,ija->ia", gas.weights * (stress + stress[:, None] + friction), gradient)
    heat = np.einsum(
        "ij,ija,ija->i", gas.weights * (stress[:, None] + friction / 2), motion, gradient
    )
    everything = joined([gas, system.collisionless])
    expected = gravity.field(everything, softening=0.3, rtol=0).acceleration + np.pad(
        push, [(0, 400), (0, 0)]
    )
    assert_allclose(forces.acceleration, expected, atol=1e-11)
    assert_allclose(forces.heating[:400], heat, atol=1e-11)
    assert np.ptp(system.history.total) < 1e-3 * abs(system.history.potential[0])


def test_a_shock_tube_reaches_the_exact_plateau_and_keeps_momentum():
    tube = problem("sod", 900)
    tube.advance(0.2)
    behind = np.abs(tube.gas.positions[:, 0] - 1.27) < 0.03
    assert_allclose(tube.density[behind].mean(), 0.26557, rtol=0.02)
    assert_allclose(tube.gas.velocities[behind].mean(), 0.92745, rtol=0.02)
    assert np.abs(tube.history.momentum).max() < 1e-14


def test_a_binary_returns_after_one_period():
    stars = Catalog([[1, 0, 0], [-1, 0, 0]], velocities=[[0, 0.5, 0], [0, -0.5, 0]])
    binary = Simulation(
        collisionless=stars, physics=Physics(gravitational_constant=1, softening=0.01)
    )
    binary.advance(4 * np.pi)
    assert_allclose(binary.collisionless.positions, stars.positions, atol=2e-3)


def test_isothermal_gas_keeps_its_energy(rng):
    system = mixture(rng, isothermal=True)
    before = system.internal_energy
    system.advance(0.2)
    assert_array_equal(system.internal_energy, before)


@pytest.mark.parametrize("kind", ["mixture", "sod"])
def test_a_restart_continues_bit_for_bit(rng, tmp_path, kind):
    system = mixture(rng, 1200) if kind == "mixture" else problem("sod", 300)
    system.advance(0.05)
    system.save(tmp_path / "a.hdf5")
    again = Simulation.from_snapshot(tmp_path / "a.hdf5", threads=1)
    for each in (system, again):
        each.advance(0.15)
    assert again.steps == system.steps
    assert_array_equal(again.gas.velocities, system.gas.velocities)
    assert_array_equal(again.collisionless.positions, system.collisionless.positions)


@pytest.mark.filterwarnings("ignore:::pynbody")
def test_the_command_writes_snapshots_that_others_read(tmp_path):
    import pynbody

    arguments = [
        "simulate",
        "sedov",
        str(tmp_path),
        "--until",
        "0.005",
        "--n",
        "1000",
        "--snapshots",
        "1",
    ]
    assert main([*arguments, "--images"]) == 0
    last = tmp_path / "snapshot_001.hdf5"
    ours, theirs = shatterkit.read_snapshot(last), pynbody.load(str(last))
    assert_allclose(theirs.gas["pos"], ours.catalog().positions)
    assert_allclose(theirs.gas["rho"], ours.read("density"))
    assert shatterkit.load(tmp_path / "energy.ecsv").time[-1] == 0.005
    assert main(["sph-density", str(last), "--quiet"]) == 0
    assert main(arguments) == 1  # it would overwrite
    assert (
        main(
            ["simulate", str(last), str(tmp_path / "more"), "--until", "0.006", "--snapshots", "1"]
        )
        == 0
    )


def test_a_run_that_turns_non_finite_names_the_particle_and_keeps_its_last_step(
    tmp_path, monkeypatch, capsys
):
    sound = _forces.ForceSolver.forces

    def faulty(self, state):
        forces = sound(self, state)
        forces.acceleration[7] += np.nan if state.steps == 3 else 0
        return forces

    monkeypatch.setattr(_forces.ForceSolver, "forces", faulty)
    assert main(["simulate", "sod", str(tmp_path), "--until", "1", "--n", "300"]) == 1
    assert "at step 3, particle 8 (row 7) has a non-finite acceleration" in capsys.readouterr().err
    assert Simulation.from_snapshot(tmp_path / "snapshot_last_good.hdf5").steps == 2


def test_refusals(rng):
    x = rng.random((50, 3))
    with pytest.raises(SimulationError, match=r"step 0, particle 1 .* non-finite density"):
        Simulation(np.ones((50, 3)), 1.0)
    for call, cause in [
        (lambda: Simulation(x), "together"),
        (lambda: Simulation(x, -1.0), "negative"),
        (lambda: Physics(gravitational_constant=1), "softening"),
        (lambda: problem("sedov", gravitational_constant=1, softening=1), "not periodic"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.parametrize("energy", [1e-4, 0])
def test_cold_clouds_that_are_not_yet_in_touch_collide(energy):
    x = np.r_[np.linspace(-2, -1, 25), np.linspace(1, 2, 25)][:, None]
    clouds = Catalog(x, weights=0.04, velocities=-np.sign(x))
    run = Simulation(clouds, energy, physics=Physics(neighbors=6))
    run.advance(3)
    assert run.history.total[-1] == pytest.approx(1 + 2 * energy, rel=0.02)
    assert run.history.thermal.max() > 0.8
