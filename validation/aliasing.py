"""Sefusatti et al.'s figures 3 to 6 and 9: every scheme against alias-free modes."""

import finufft
import numpy as np
from common import check, finish, inputs, panels, relative

from shatterkit import Catalog, fourier, mocks

SCHEMES = ("ngp", "cic", "tsc", "pcs")
LATTICE, BOX, GROWTH = 360, 2400, 0.025  # the paper's initial conditions, at z = 50


def cold_dark_matter(k):
    """The shape of Bardeen et al. (1986), for Gamma = 0.17 and n = 0.96, with sigma_8 = 0.8."""

    def shape(k):
        q = k / 0.17
        fall = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
        return k**0.96 * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(fall)

    x = np.geomspace(1e-3, 800, 4000)
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    variance = np.trapezoid(shape(x / 8) * (window * x / 8) ** 2, x / 8) / (2 * np.pi**2)
    return 0.8**2 / variance * shape(k)


def by_finufft(catalog, nmesh):
    """What `direct_field` gives, to 1e-11: it is too slow for 5e7 particles."""
    phases = np.ascontiguousarray(catalog.positions.T) * (2 * np.pi / BOX)
    masses = np.full(len(catalog), 1 / len(catalog), complex)
    modes = finufft.nufft3d1(*phases, masses, (nmesh,) * 3, eps=1e-11, isign=-1, modeord=1)
    return fourier.mesh_field(np.fft.ifftn(modes, norm="forward").real, box=BOX)


def power(field, other=None):
    return fourier.power_spectrum(field, other, subtract_shot_noise=False)


def compare(name, catalog, direct, axes):
    """Draw every scheme's errors, and return each one's interlaced field and errors in P."""
    nmesh, exact = direct.nmesh[0], power(direct).power
    triangles = fourier.bispectrum(direct, subtract_shot_noise=False)
    n, longest = np.fft.fftfreq(nmesh, 1 / nmesh), triangles.shells[:, 0]
    shell = np.rint(np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n[: nmesh // 2 + 1] ** 2))
    x, results, worst = np.arange(1, nmesh // 2) / (nmesh / 2), {}, {}
    for number, scheme in enumerate(SCHEMES):
        for interlace in (False, True):
            field = fourier.density_field(catalog, nmesh=nmesh, scheme=scheme, interlace=interlace)
            logs = [
                np.log(field.modes[shell == s] / direct.modes[shell == s])
                for s in n[1 : nmesh // 2]
            ]
            found = fourier.bispectrum(field, subtract_shot_noise=False).bispectrum
            curves = (
                np.abs(power(field).power / exact - 1),
                [np.median(np.abs(each.real)) for each in logs],
                [np.median(np.abs(each.imag)) for each in logs],
                [
                    relative(found[longest == s], triangles.bispectrum[longest == s])
                    for s in np.unique(longest)
                ],
            )
            style = {"color": f"C{number}", "linestyle": "-" if interlace else ":"}
            for panel, curve in zip(axes, curves, strict=True):
                label = scheme.upper() if interlace and panel is axes[0] else None
                panel.semilogy(x[: len(curve)], curve, label=label, **style)
            results[scheme], worst[scheme, interlace] = (field, curves[0]), max(curves[3])
            print(
                f"{name}, {scheme}, {interlace=}: P {curves[0].max():.1e}, B {max(curves[3]):.1e}"
            )
    check(
        worst["pcs", True] < worst["cic", False] / 30,
        f"{name}: interlaced PCS has 30 times less error in B than CIC",
    )
    labels = (
        "relative error in $P$",
        "median error in ln amplitude",
        "median error in phase",
        "relative error in $B$",
    )
    for panel, label in zip(axes, labels, strict=True):
        panel.set(
            xlabel=r"$k / k_\mathrm{Nyquist}$",
            ylabel=label,
            title=f"{name} (dotted: not interlaced)",
        )
    return results


figure, axes = panels(2, 4, size=(17, 7))
clustered = Catalog(inputs.clustered_box(300_000, 100, seed=3), box=100)
errors = compare("clustered", clustered, fourier.direct_field(clustered, nmesh=64), axes[:4])[
    "pcs"
][1]
check(errors.max() < 1e-4, f"clustered: interlaced PCS is within {errors.max():.1e} in P(k)")

initial = mocks.zeldovich(cold_dark_matter, box=BOX, nmesh=LATTICE, growth=GROWTH, seed=1)
direct = by_finufft(initial, 128)
field, errors = compare("near a lattice", initial, direct, axes[4:])["pcs"]
cross = np.abs(power(field, direct).power / power(direct).power - 1).max()
check(
    cross < 1e-4, f"near a lattice: its cross spectrum with the exact modes is within {cross:.1e}"
)

# The lattice's second Bragg peak, at 720 = 6 x 128 - 48, is an even image, which interlacing keeps.
# Its size is known: that of the peak, times the ratio of the two windows.
fold = 6 * 128 - 2 * LATTICE
peak = np.exp(-2j * np.pi * -2 * LATTICE * initial.positions[:, 2] / BOX).mean()
leak = (field.modes - direct.modes)[0, 0, fold] / (peak * (fold / (2 * LATTICE)) ** 4)
others = np.delete(errors, fold - 1).max()
check(
    others < 1e-4, f"near a lattice: P(k) is within {others:.1e} in every shell but number {fold}"
)
check(
    abs(leak - 1) < 0.01,
    f"there it is off by {errors[fold - 1]:.1e}, from a leak {abs(leak):.4f} times that of the Bragg peak",
)
finish(figure, "aliasing")
