"""Shears in a form that needs no angles: as complex tangent vectors, whose squares have spin 2.

With x and y the unit vectors of the shear's basis, a point stores s = sqrt(w g) (x - i y). For a
step d that leaves it in the direction phi, (d . s)^2 = w g exp(-2 i phi) |tangent part of d|^2.
So a dot product and a square turn the shear into the basis of any great circle through the point,
which is exact parallel transport, with no special case at the poles.
"""

import math

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import inline, kernel
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import read, store
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.tree import Tree
from shatterkit.catalog import Catalog
from shatterkit.correlation._pairs.products import FIELD, WEIGHT


def fill_points(values: Array, catalog: Catalog, tree: Tree, runner: Runner) -> None:
    """Write each slot's spinor: the real parts from row FIELD on, then the imaginary parts."""
    shear = np.asarray(catalog.shear)
    if catalog.ra is not None and catalog.dec is not None and (np.abs(catalog.dec) == 90).any():
        # At a pole the given basis depends on RA; turn it to that of RA = 0.
        turn = np.where(np.abs(catalog.dec) == 90, -2 * np.radians(catalog.ra), 0.0)
        shear = shear * np.exp(1j * turn * np.sign(catalog.dec))
    runner.split(
        lambda first, end: _fill_points(tree.coords, tree.order, shear, values, first, end),
        len(tree.order),
    )


def fill_cells(blocks: Blocks, members: Array, n_slots: int, runner: Runner, squares: bool) -> None:
    """Write each cell's spinor: that of its members' shears, transported to it and summed.

    With `squares`, the next two rows get the sum of the squared shears over the square of the sum.
    """
    runner.split(
        lambda first, end: _fill_cells(
            blocks.coords, blocks.values, members, n_slots, squares, first, end
        ),
        len(members),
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
def _write(values: Array, place: int, coords: Array, weighted_shear: complex) -> None:
    size = math.sqrt(weighted_shear.real**2 + weighted_shear.imag**2)
    larger = math.sqrt(0.5 * (size + abs(weighted_shear.real)))
    smaller = 0.5 * weighted_shear.imag / larger if larger else 0.0
    root = complex(larger, smaller) if weighted_shear.real >= 0 else complex(smaller, larger)
    basis, dimension = tangent_basis(coords, place), len(coords)
    for axis in range(dimension):
        store(values, (FIELD + axis, place), (root * basis[axis]).real)
        store(values, (FIELD + dimension + axis, place), (root * basis[axis]).imag)


@kernel
def _fill_points(
    coords: Array, order: Array, shear: Array, values: Array, first: int, end: int
) -> None:
    for slot in range(first, end):
        if order[slot] >= 0:
            _write(values, slot, coords, values[WEIGHT, slot] * shear[order[slot]])


@kernel
def _fill_cells(
    coords: Array, values: Array, members: Array, n_slots: int, squares: bool, first: int, end: int
) -> None:
    dimension = len(coords)
    for number in range(first, end):
        cell = n_slots + number
        basis, summed, squared = tangent_basis(coords, cell), 0j, 0j
        for slot in range(members[number, 0], members[number, 1]):
            overlap, cosine = 0j, 0.0
            for axis in range(dimension):
                real = read(values, (FIELD + axis, slot))
                imaginary = read(values, (FIELD + dimension + axis, slot))
                overlap += complex(real, imaginary) * basis[axis].conjugate()
                cosine += read(coords, (axis, slot)) * read(coords, (axis, cell))
            # Two tangent bases overlap by (1 + cos) times the phase of the transport between them.
            overlap *= 0.5 if dimension == 2 else 1.0 / max(1.0 + cosine, 1e-12)
            summed += overlap * overlap
            squared += (overlap * overlap) * (overlap * overlap)
        if squares:
            size2 = summed.real**2 + summed.imag**2
            inverse = summed.conjugate() * (1 / size2 if size2 else 0.0)
            values[FIELD + 2 * dimension, cell] = (squared * inverse * inverse).real
            values[FIELD + 2 * dimension + 1, cell] = (squared * inverse * inverse).imag
        _write(values, cell, coords, summed)
