"""Groups of options that several subcommands share."""

import dataclasses
import logging
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from shatterkit._files import FIGURE_SUFFIXES, RESULT_SUFFIXES, check_output, plain
from shatterkit.errors import InputError

_ROWS_SHOWN = 60
_PER_FILE = re.compile(r"(.+)\[(\w[\w-]*=.*)\]")


def quantity(text: str, name: str) -> Any:
    """A number, or a number and a unit such as 1arcmin."""
    from shatterkit._units import WithUnit

    match = re.fullmatch(
        r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\d\s.,].*)?", text, re.I
    )
    if not match:
        raise InputError(
            f"{name} must be a number, perhaps with a unit as in 1arcmin, not {text!r}"
        )
    return WithUnit(float(match[1]), match[2]) if match[2] else float(match[1])


def separations(text: str, catalog: Any, name: str) -> Any:
    """A comma-separated list, as plain numbers in the catalogue's unit."""
    import numpy as np

    from shatterkit._units import require_known_unit
    from shatterkit.catalog import as_separations

    values = [require_known_unit(quantity(each, name), name) for each in text.split(",")]
    return np.array([as_separations(value, catalog, name) for value in values])


def even_edges(low: float, high: float, count: int, name: str) -> Any:
    """The edges of `count` equal bins."""
    import numpy as np

    from shatterkit._checks import as_integer

    return np.linspace(low, high, as_integer(count, name, 1, 10**6) + 1)


def numbers(text: str | None, name: str) -> Any:
    """One plain number, or several separated by commas."""
    if text is None:
        return None
    try:
        values = [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"{name} must be numbers separated by commas, not {text!r}") from None
    return values[0] if len(values) == 1 else values


@Parameter(name="*", group="Reading catalogues")
@dataclass(frozen=True, kw_only=True)
class Columns:
    """Options that apply to every catalogue. 'FILE[weights=W,ra=A]' sets them for one file.

    Args:
        ra: Column of right ascension. Usual names are found without it.
        dec: Column of declination.
        positions: Cartesian columns, as in x,y,z.
        redshift: Column of redshifts, which makes a sky catalogue 3-D.
        distance: Column of distances, likewise.
        weights: Column of weights, or 'none'.
        scalar: Column of the scalar field.
        g1: Column of the first shear component.
        g2: Column of the second.
        patch: Column of patch labels, for jackknife errors.
        box: Side of the periodic box, or one per axis.
        angle_unit: Unit of RA and Dec, overriding the file's.
        cosmology: Astropy cosmology for redshifts; Planck18 by default.
        convention: Sign convention of the file's shears; treecorr by default, or a HEALPix map's own.
        table: FITS HDU, or HDF5 group or dataset.
        types: Particle types of a snapshot, as in 0,1; by default all.
        length_unit: Unit of a snapshot's positions, as in kpc/h.
        drop_invalid: Leave out rows with NaN, infinite or masked values.
    """

    ra: str | None = None
    dec: str | None = None
    positions: str | None = None
    redshift: str | None = None
    distance: str | None = None
    weights: str | None = None
    scalar: str | None = None
    g1: str | None = None
    g2: str | None = None
    patch: str | None = None
    box: str | None = None
    angle_unit: str | None = None
    cosmology: str | None = None
    convention: Literal["treecorr", "east", "healpix", "iau"] | None = None
    table: str | None = None
    types: str | None = None
    length_unit: str | None = None
    drop_invalid: bool = False

    def _for_file(self, file: str) -> tuple[Path, dict[str, Any]]:
        path, options = split_file(file)
        unknown = options.keys() - (dataclasses.asdict(self).keys() - {"drop_invalid"})
        if unknown:
            raise InputError(f"{file}: {min(unknown)} cannot be set for one file")
        return path, dataclasses.asdict(self) | options

    def snapshot(self, file: str) -> tuple[Any, Any]:
        """The snapshot in a file and the types wanted from it, or None if it holds a table."""
        from shatterkit.io.snapshots import is_snapshot, read_snapshot

        path, chosen = self._for_file(file)
        if chosen["table"] is not None or not is_snapshot(path):
            return None, None
        if chosen["types"] is not None and not re.fullmatch(r"\d+(,\d+)*", chosen["types"]):
            raise InputError(
                f"--types must be whole numbers separated by commas, not {chosen['types']!r}"
            )
        snapshot = read_snapshot(path, length_unit=chosen["length_unit"])
        logging.getLogger("shatterkit").info(
            "%s: particles by type %s", plain(path), snapshot.counts
        )
        return snapshot, chosen["types"] and [int(each) for each in chosen["types"].split(",")]

    def cosmology_of(self, snapshot: Any) -> Any:
        """The cosmology that was asked for, or else the snapshot's own."""
        from astropy.cosmology import LambdaCDM

        if self.cosmology is None and not (snapshot.omega_m and snapshot.h):
            raise InputError("the snapshot does not state its cosmology: give --cosmology")
        return self.cosmology or LambdaCDM(
            100 * snapshot.h, snapshot.omega_m, snapshot.omega_lambda or 0
        )

    def read(self, file: str | None, field: str = "count", part: tuple[int, int] = (0, 1)) -> Any:
        """The catalogue in a file, with the one field that the statistic needs."""
        from shatterkit.io.catalogs import read_catalog
        from shatterkit.io.maps import is_map

        if file is None:
            return None
        (path, chosen), (snapshot, types) = self._for_file(file), self.snapshot(file)
        if not chosen["redshift"]:
            chosen["cosmology"] = None  # it may be meant for the rays
        if snapshot is not None:
            whole = snapshot.catalog(types)
            return (
                whole
                if chosen["weights"] != "none"
                else type(whole)(whole.positions, box=whole.box)
            )
        if is_map(path):
            return _map_catalog(path, chosen, field)
        chosen["convention"] = chosen["convention"] or "treecorr"
        del chosen["types"], chosen["length_unit"]
        for role, needed in (("scalar", "scalar"), ("g1", "shear"), ("g2", "shear")):
            chosen[role] = (chosen[role] or True) if needed in field else False
        for role in ("redshift", "distance", "patch"):
            chosen[role] = chosen[role] or False
        chosen = {role: False if x == "none" else x for role, x in chosen.items()}
        chosen["positions"] = chosen["positions"].split(",") if chosen["positions"] else None
        chosen["box"] = numbers(chosen["box"] or None, "--box")
        return read_catalog(path, **chosen, part=part)


def _map_catalog(path: Path, chosen: dict[str, Any], field: str) -> Any:
    from shatterkit.io.maps import read_map

    roles = {"count": ["weights"], "scalar": ["scalar"], "shear": ["g1", "g2"]}
    needed = [role for kind, each in roles.items() if kind in field for role in each]
    if "shear" in field and not (chosen["g1"] and chosen["g2"]):
        raise InputError(f"{path} is a HEALPix map: name its shear columns with --g1 and --g2")
    columns = {"weights": None if chosen["weights"] == "none" else chosen["weights"]}
    columns |= {role: chosen[role] or 0 for role in needed if chosen[role] != "none"}
    return read_map(path, convention=chosen["convention"], **columns)


def split_file(file: str) -> tuple[Path, dict[str, str]]:
    """A path, and the options in brackets after it."""
    match = _PER_FILE.fullmatch(file)
    if not match or Path(file).exists():
        return Path(file), {}
    settings = (each.partition("=") for each in re.split(r",(?=[\w-]+=)", match[2]))
    return Path(match[1]), {name.replace("-", "_"): value for name, _, value in settings}


@Parameter(name="*", group="Bins")
@dataclass(frozen=True, kw_only=True)
class Bins:
    """Bins of separation.

    Args:
        min_sep: Lowest edge: degrees on the sky, unless it has a unit as in 1arcmin.
        max_sep: Highest edge.
        nbins: Number of bins.
        linear: Space the edges evenly, not logarithmically.
        edges: All the edges, separated by commas, in place of the options above.
    """

    min_sep: str | None = None
    max_sep: str | None = None
    nbins: int = 20
    linear: bool = False
    edges: str | None = None

    def for_catalog(self, catalog: Any) -> Any:
        """The edges, in the catalogue's unit."""
        import numpy as np

        if self.edges is not None and self.min_sep is None and self.max_sep is None:
            return separations(self.edges, catalog, "--edges")
        if self.edges is not None or self.min_sep is None or self.max_sep is None:
            raise InputError("give either --min-sep and --max-sep, or --edges")
        low = separations(self.min_sep, catalog, "--min-sep")
        high = separations(self.max_sep, catalog, "--max-sep")
        if len(low) + len(high) > 2 or not 0 <= low[0] < high[0]:
            raise InputError("--min-sep must be one number, not negative, and below --max-sep")
        if low[0] == 0 and not self.linear:
            raise InputError("logarithmic bins cannot start at 0; raise --min-sep, or add --linear")
        if not 1 <= self.nbins <= 10**6:
            raise InputError(f"--nbins must be from 1 to 1000000, not {self.nbins}")
        return (np.linspace if self.linear else np.geomspace)(low[0], high[0], self.nbins + 1)


@Parameter(name="*", group="Running and output")
@dataclass(frozen=True, kw_only=True)
class Run:
    """How to run, and where the result goes.

    Args:
        output: Save the result as .ecsv, .fits or .hdf5.
        plot: Draw it as .png, .pdf or .svg.
        threads: Number of threads; by default every CPU allowed.
        quiet: Print neither the table nor progress.
    """

    output: Annotated[Path | None, Parameter(name=("--output", "-o"))] = None
    plot: Path | None = None
    threads: int | None = None
    quiet: bool = False

    def begin(self, *inputs: str | Path | None) -> dict[str, Any]:
        """Check the outputs before any work, and return the options that every function takes."""
        for path, suffixes in ((self.output, RESULT_SUFFIXES), (self.plot, FIGURE_SUFFIXES)):
            if path is not None and check_output(path, suffixes).exists():
                sources = (split_file(str(each))[0] for each in inputs if each is not None)
                if any(source.exists() and source.samefile(path) for source in sources):
                    raise InputError(f"the output {path} is also an input, and would be lost")
        if self.quiet:
            logging.getLogger("shatterkit").setLevel(logging.WARNING)
        return {"threads": self.threads, "progress": False if self.quiet else None}

    def finish(self, result: Any) -> None:
        """Save, draw and print a result."""
        if self.output is not None:
            result.save(self.output)
        if self.plot is not None:
            result.plot(self.plot)
        if not self.quiet:
            _print_table(result)


def world() -> Any:
    """All the ranks that mpiexec started."""
    from shatterkit._checks import import_extra

    return import_extra("mpi4py.MPI", "mpi", "--mpi").COMM_WORLD


@Parameter(name="*", group="Running and output")
@dataclass(frozen=True, kw_only=True)
class SharedRun(Run):
    """A run that several processes can share.

    Args:
        mpi: Share the work among the ranks that mpiexec starts.
    """

    mpi: bool = False

    @property
    def part(self) -> tuple[int, int]:
        """This rank's run of the rows of a file."""
        return (world().rank, world().size) if self.mpi else (0, 1)

    def begin(self, *inputs: str | Path | None) -> dict[str, Any]:
        options = super().begin(*inputs) | ({"comm": world()} if self.mpi else {})
        return options | ({"progress": False} if self.part[0] else {})

    def finish(self, result: Any) -> None:
        if self.part[0] == 0:
            super().finish(result)


@Parameter(name="*", group="Running and output")
@dataclass(frozen=True, kw_only=True)
class LongRun(SharedRun):
    """A run that can also be resumed.

    Args:
        checkpoint: Keep progress in this file, and resume from it if it exists.
    """

    checkpoint: Path | None = None

    def begin(self, *inputs: str | Path | None) -> dict[str, Any]:
        return super().begin(*inputs) | ({"checkpoint": self.checkpoint} if self.checkpoint else {})


def _print_table(result: Any) -> None:
    table = result.to_table()
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.format = ".6g"
    print("\n".join(table.pformat(max_lines=_ROWS_SHOWN + 5, max_width=-1)))
    if "errors" in result.parameters:
        print(f"errors: {result.parameters['errors']}", file=sys.stderr)
