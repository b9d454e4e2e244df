"""The integrals that turn natural components into third moments of the aperture mass.

For the Gaussian filter, the integral over the aperture's position is analytic (Jarvis, Bernstein
and Jain 2004). What is left is integrated over each bin of triangles on a fine grid.
"""

import itertools

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.running.memory import require_memory

_STEPS = 200, 48, 96  # in log r, u, and the angle at the apex


def skewness_kernels(
    edges: Array, u_edges: Array | None, v_edges: Array | None, radii: Array
) -> Array:
    """(radii, bins..., 4): Gamma_0's weights in <M^3>, and those of the rest in <M^2 M*>."""
    axes = [edges] * 3 if u_edges is None or v_edges is None else [edges, u_edges, v_edges]
    shape = [len(each) - 1 for each in axes]
    require_memory(64.0 * np.prod(shape) * len(radii), "the skewness kernels", "use fewer radii")
    kernels = np.zeros((len(radii), int(np.prod(shape)), 4), complex)
    lowest = max(edges[0], 1e-3 * radii.min())
    cuts = np.unique(np.r_[np.geomspace(lowest, edges[-1], _STEPS[0]), edges[edges >= lowest]])
    u, angle = np.meshgrid(*((np.arange(n) + 0.5) / n for n in _STEPS[1:]))
    # The side opposite the apex is the longest, which sets the least angle there.
    least = np.arccos(u / 2)
    turn = np.sign(angle - 0.5) * (least + (np.pi - least) * np.abs(2 * angle - 1))
    area = (u * 2 * (np.pi - least) / (_STEPS[1] * _STEPS[2])).ravel()
    u, turn = u.ravel(), turn.ravel()
    for low, high in itertools.pairwise(cuts):
        r = np.sqrt(low * high)
        near, far = r * u + 0j, r * np.exp(1j * turn)
        base = np.abs(far - near)
        keys = [np.full(len(u), r), u, np.sign(turn) * (base - r) / (r * u)]
        if u_edges is None:
            near, far = np.where(turn < 0, far, near), np.where(turn < 0, near, far)
            keys = [base, np.abs(far), np.abs(near)]
        numbers = [np.searchsorted(x, key, "right") - 1 for x, key in zip(axes, keys, strict=True)]
        inside = np.all([(x >= 0) & (x < n) for x, n in zip(numbers, shape, strict=True)], axis=0)
        cell = np.ravel_multi_index([x[inside] for x in numbers], shape)
        corners = (np.array([0 * near, near, far]) - (near + far) / 3)[:, inside]
        # Each triangle stands for 6 labellings, in any of 2 pi orientations.
        measure = 12 * np.pi * area[inside] * (high**4 - low**4) / 4
        for kernel, radius in zip(kernels, radii, strict=True):
            if r < 12 * radius:
                np.add.at(kernel, cell, (_filters(corners / radius) * measure / radius**4).T)
    return kernels.reshape(len(radii), *shape, 4)


def _filters(q: Array) -> Array:
    """(4, triangles), for corners `q` about the centroid in units of the aperture's radius."""
    size2 = np.abs(q) ** 2
    phase = q**2 / size2
    filters = [size2.prod(axis=0) + 0j]
    for one, two, three in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        pair = np.conj(q[two] * q[three])
        lower = -8 / 3 * size2[one] * pair + 8 / 9 * (np.conj(q[one]) ** 2 + 2 * pair)
        filters.append((filters[0] + lower * np.conj(phase[one]) * phase[two] * phase[three]) / 3)
    return np.asarray(-np.array(filters) * np.exp(-size2.sum(axis=0) / 2) / (96 * np.pi**2))


def combine(kernels: Array, gamma: Array) -> tuple[Array, Array, Array, Array]:
    """<E^3>, <E^2 B>, <E B^2> and <B^3>, where M = E + i B."""
    terms = np.einsum("rabcg,abcg->gr", kernels, gamma)
    cubed, mixed = terms[0], terms[1:].sum(axis=0)
    return (
        (3 * mixed + cubed).real / 4,
        (mixed + cubed).imag / 4,
        (mixed - cubed).real / 4,
        (3 * mixed - cubed).imag / 4,
    )
