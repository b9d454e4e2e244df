"""Sefusatti et al.'s figures 3 to 6 and 9: every scheme against direct summation."""

import numpy as np
from common import check, finish, inputs, panels, relative

from shatterkit import Catalog, fourier, mocks

NMESH = 64
SAMPLES = {
    "clustered": Catalog(inputs.clustered_box(300_000, 100, seed=3), box=100),
    "near a lattice": mocks.zeldovich(
        lambda k: 800 * k / (1 + (k / 0.02) ** 2.6), box=1200, nmesh=180, seed=1
    ),
}
figure, axes = panels(2, 4, size=(17, 7))
for row, (name, catalog) in enumerate(SAMPLES.items()):
    by_power, by_amplitude, by_phase, by_triangle = axes[4 * row : 4 * row + 4]
    direct = fourier.direct_field(catalog, nmesh=NMESH)
    exact = fourier.power_spectrum(direct, subtract_shot_noise=False)
    triangles = fourier.bispectrum(direct, subtract_shot_noise=False)
    n = np.fft.fftfreq(NMESH, 1 / NMESH)
    shell = np.rint(np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n[: NMESH // 2 + 1] ** 2))
    x, worst = np.arange(1, NMESH // 2) / (NMESH / 2), {}
    for number, scheme in enumerate(("ngp", "cic", "tsc", "pcs")):
        for interlace in (False, True):
            field = fourier.density_field(catalog, nmesh=NMESH, scheme=scheme, interlace=interlace)
            style = {"color": f"C{number}", "linestyle": "-" if interlace else ":"}
            error = np.abs(
                fourier.power_spectrum(field, subtract_shot_noise=False).power / exact.power - 1
            )
            by_power.semilogy(x, error, label=scheme.upper() if interlace else None, **style)
            logs = [
                np.log(field.modes[shell == s] / direct.modes[shell == s])
                for s in range(1, NMESH // 2)
            ]
            by_amplitude.semilogy(x, [np.median(np.abs(each.real)) for each in logs], **style)
            by_phase.semilogy(x, [np.median(np.abs(each.imag)) for each in logs], **style)
            found, longest = (
                fourier.bispectrum(field, subtract_shot_noise=False).bispectrum,
                triangles.shells[:, 0],
            )
            errors = [
                relative(found[longest == s], triangles.bispectrum[longest == s])
                for s in np.unique(longest)
            ]
            by_triangle.semilogy(x[: len(errors)], errors, **style)
            worst[scheme, interlace] = error.max(), max(errors)
        print(
            f"{name}, {scheme}: P",
            *(f"{worst[scheme, i][0]:.1e}" for i in (False, True)),
            "B",
            *(f"{worst[scheme, i][1]:.1e}" for i in (False, True)),
        )
    check(
        worst["pcs", True][0] < 2e-4,
        f"{name}: interlaced PCS is within {worst['pcs', True][0]:.1e} in P(k)",
    )
    check(
        worst["pcs", True][1] < worst["cic", False][1] / 30,
        f"{name}: and within {worst['pcs', True][1]:.1e} in B",
    )
    labels = (
        "relative error in $P$",
        "median error in ln amplitude",
        "median error in phase",
        "relative error in $B$",
    )
    for panel, label in zip(axes[4 * row : 4 * row + 4], labels, strict=True):
        panel.set(
            xlabel=r"$k / k_\mathrm{Nyquist}$",
            ylabel=label,
            title=f"{name} (dotted: not interlaced)",
        )
finish(figure, "aliasing")
