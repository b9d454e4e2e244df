"""Fields with a spin in a form that needs no angles: as complex tangent vectors, or spinors.

With x and y the unit vectors of its basis, a point with the value v of spin s stores

    spinor = (w v)^(1/s) (x - i y).

For a step d that leaves it in the direction phi,

    (d . spinor)^s = w v exp(-i s phi) |tangent part of d|^s.

So a dot product and a power turn the value into the basis of any great circle through the point,
which is exact parallel transport, with no special case at the poles. The rows of an array of spinors
hold the real parts along each axis, then the imaginary parts.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import inline, kernel
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import read, store
from shatterkit._engine.trees.tree import Tree
from shatterkit.catalog import Catalog


class Cells(NamedTuple):
    """The cells to fill."""

    members: Array  # the first and end slot of each
    first_place: int
    coherence: Array  # if it has rows, the two parts of sum(v^2) / sum(v)^2 go there


def fill_points(
    spinors: Array, weights: Array, spin: int, catalog: Catalog, tree: Tree, runner: Runner
) -> None:
    """Write each slot's spinor."""
    values = np.asarray(catalog.shear)
    if turns := catalog._quarter_turns * (spin - 2) % 4:  # the catalogue turned them as a shear
        values = values * (1, 1j, -1, -1j)[turns]
    if catalog.ra is not None and catalog.dec is not None and (np.abs(catalog.dec) == 90).any():
        # At a pole the given basis depends on RA; turn it to that of RA = 0.
        turn = np.where(np.abs(catalog.dec) == 90, -spin * np.radians(catalog.ra), 0.0)
        values = values * np.exp(1j * turn * np.sign(catalog.dec))
    runner.split(
        lambda *slots: _fill_points(tree, values, weights, spin, spinors, slots),
        len(tree.order),
    )


def fill_cells(spinors: Array, coords: Array, spin: int, cells: Cells, runner: Runner) -> None:
    """Write each cell's spinor: that of its members' values, transported to it and summed."""
    runner.split(
        lambda first, end: _fill_cells(coords, spinors, spin, cells, first, end),
        len(cells.members),
        chunk=2**13,
    )


@inline
def tangent_basis(coords: Array, place: int) -> tuple[complex, complex, complex]:
    """x - i y: the axes of a plane, or West and North on the sky."""
    if len(coords) == 2:
        return 1.0 + 0j, -1j, 0j
    x, y, z = read(coords, (0, place)), read(coords, (1, place)), read(coords, (2, place))
    across = math.sqrt(x * x + y * y)
    cos_ra, sin_ra = (x / across, y / across) if across else (1.0, 0.0)
    return complex(sin_ra, z * cos_ra), complex(-cos_ra, z * sin_ra), complex(0.0, -across)


@inline
def _root(value: complex, spin: int) -> complex:
    """Any one of the roots serves."""
    if spin != 2:
        return cmath.rect(abs(value) ** (1 / spin), cmath.phase(value) / spin)
    size = math.sqrt(value.real**2 + value.imag**2)
    larger = math.sqrt(0.5 * (size + abs(value.real)))
    smaller = 0.5 * value.imag / larger if larger else 0.0
    return complex(larger, smaller) if value.real >= 0 else complex(smaller, larger)


@inline
def _write(spinors: Array, place: int, coords: Array, root: complex) -> None:
    basis, dimension = tangent_basis(coords, place), len(coords)
    for axis in range(dimension):
        store(spinors, (axis, place), (root * basis[axis]).real)
        store(spinors, (dimension + axis, place), (root * basis[axis]).imag)


@kernel
def _fill_points(
    tree: Tree, values: Array, weights: Array, spin: int, spinors: Array, slots: tuple[int, int]
) -> None:
    for slot in range(slots[0], slots[1]):
        if tree.order[slot] >= 0:
            _write(
                spinors, slot, tree.coords, _root(weights[slot] * values[tree.order[slot]], spin)
            )


@kernel
def _fill_cells(
    coords: Array, spinors: Array, spin: int, cells: Cells, first: int, end: int
) -> None:
    dimension = len(coords)
    for number in range(first, end):
        cell = cells.first_place + number
        basis, summed, squared = tangent_basis(coords, cell), 0j, 0j
        for slot in range(cells.members[number, 0], cells.members[number, 1]):
            root, cosine = 0j, 0.0
            for axis in range(dimension):
                spinor = complex(
                    read(spinors, (axis, slot)), read(spinors, (dimension + axis, slot))
                )
                root += spinor * basis[axis].conjugate()
                cosine += read(coords, (axis, slot)) * read(coords, (axis, cell))
            # Two tangent bases overlap by (1 + cos) times the phase of the transport between them.
            root *= 0.5 if dimension == 2 else 1.0 / max(1.0 + cosine, 1e-12)
            value = root
            for _ in range(spin - 1):
                value *= root
            summed, squared = summed + value, squared + value * value
        if len(cells.coherence):
            size2 = summed.real**2 + summed.imag**2
            inverse = summed.conjugate() * (1 / size2 if size2 else 0.0)
            cells.coherence[0, cell] = (squared * inverse * inverse).real
            cells.coherence[1, cell] = (squared * inverse * inverse).imag
        _write(spinors, cell, coords, _root(summed, spin))
