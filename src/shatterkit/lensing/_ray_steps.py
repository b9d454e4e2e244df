"""One ray's kicks and drifts.

A ray carries its direction, a complex tangent basis that is parallel transported with it, and in that
basis a transverse velocity, the Jacobian J and its rate of change Y. Each column of J and Y is one
complex number, so the Hessian acts on it as kappa c + gamma c*.
"""

import math
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import kernel
from shatterkit.lensing._caps import global_basis

VELOCITY, JACOBIAN, RATE, OFFSET = 0, 1, 3, 5
"""Columns of `Rays.motion`. OFFSET is the displacement in the Born approximation."""


class Rays(NamedTuple):
    """The state of some rays."""

    directions: Array  # (rays, 3)
    bases: Array  # (rays, 3), complex
    motion: Array  # (rays, 6), complex


def launch(directions: Array) -> Rays:
    """Rays that leave the observer, with the bases (e_theta, e_phi)."""
    rays = Rays(
        np.array(directions),
        np.zeros((len(directions), 3), complex),
        np.zeros((len(directions), 6), complex),
    )
    rays.motion[:, JACOBIAN : JACOBIAN + 2] = 1, 1j
    _set_bases(rays)
    return rays


@kernel
def _set_bases(rays: Rays) -> None:
    for ray in range(len(rays.directions)):
        south, east = global_basis(
            rays.directions[ray, 0], rays.directions[ray, 1], rays.directions[ray, 2]
        )
        for axis in range(3):
            rays.bases[ray, axis] = complex(south[axis], east[axis])


@kernel
def kick(
    rays: Rays,
    deflection: Array,
    shear: Array,
    kappa: Array,
    lever: float,
    born: bool,
    first: int,
    end: int,
) -> None:
    """Cross a shell, whose field at the rays is given in the global basis."""
    for ray in range(first, end):
        n, motion, phase = rays.directions[ray], rays.motion[ray], 0j
        south, east = global_basis(n[0], n[1], n[2])
        for axis in range(3):
            phase += 0.5 * complex(south[axis], -east[axis]) * rays.bases[ray, axis]
        motion[VELOCITY] -= lever * phase * deflection[ray]
        for number in range(2):
            column = (1.0 + 0j, 1j)[number] if born else motion[JACOBIAN + number]
            motion[RATE + number] -= lever * (
                kappa[ray] * column + phase * phase * shear[ray] * column.conjugate()
            )


@kernel
def drift(rays: Rays, factor: float, born: bool, first: int, end: int) -> None:
    """Go on to the next sphere, along a great circle of `factor` times the velocity."""
    for ray in range(first, end):
        n, m, motion = rays.directions[ray], rays.bases[ray], rays.motion[ray]
        velocity = motion[VELOCITY]
        angle = 0.0 if born else factor * abs(velocity)
        cos, sinc = math.cos(angle), math.sin(angle) / angle if angle else 1.0
        heading = velocity * (1 / abs(velocity)) if angle else 1.0 + 0j
        for number in range(2):
            # Across the ray's motion, neighbouring great circles converge.
            j, y = (
                motion[JACOBIAN + number] * heading.conjugate(),
                motion[RATE + number] * heading.conjugate(),
            )
            motion[JACOBIAN + number] = heading * complex(
                j.real + factor * y.real, j.imag * cos + factor * y.imag * sinc
            )
            motion[RATE + number] = heading * complex(
                y.real, y.imag * cos - (j.imag * angle * sinc * abs(velocity) if angle else 0.0)
            )
        if born:
            motion[OFFSET] += factor * velocity
            continue
        sideways = factor * sinc * velocity.conjugate()
        moved = (
            n[0] * cos + (sideways * m[0]).real,
            n[1] * cos + (sideways * m[1]).real,
            n[2] * cos + (sideways * m[2]).real,
        )
        overlap = (m[0] * moved[0] + m[1] * moved[1] + m[2] * moved[2]) * (1 / (1 + cos))
        for axis in range(3):
            m[axis] -= overlap * (n[axis] + moved[axis])
            n[axis] = moved[axis]
