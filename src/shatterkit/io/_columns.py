"""Deciding which column of a file plays which part."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from shatterkit._files import plain
from shatterkit.errors import InputError
from shatterkit.io._tables import Table

Column: TypeAlias = str | bool | None
"""A name; True to insist on a usual name; False for none; None for a usual one if it is there."""

_ANGLE = r"(j2000|2000|icrs|gal)?(deg|degrees?|rad|radians?)?"
_USUAL = {
    "ra": rf"(ra|rightascension){_ANGLE}|alpha(win)?(j2000|sky)",
    "dec": rf"(dec|decl|declination){_ANGLE}|de(j2000|icrs|deg)|delta(win)?(j2000|sky)",
    "x": r"x|posx|xpos",
    "y": r"y|posy|ypos",
    "z": r"z|posz|zpos",
    "positions": r"pos|positions?|coordinates|xyz",
    "weights": r"w|wt|wgt|weights?",
    "scalar": r"kappa|convergence|scalar",
    "g1": r"(g|e|gamma|shear|eps|epsilon|ell)1",
    "g2": r"(g|e|gamma|shear|eps|epsilon|ell)2",
    "redshift": r"z|redshift|zspec|zphot|zobs",
    "distance": r"r|dist|distance|chi|comovingdistance",
    "patch": r"patch|patchid|region|jk",
}


class Chooser:
    """Finds columns in one file, and words the errors."""

    def __init__(self, path: Path, table: Table) -> None:
        self._path, self._table = path, table

    def error(self, problem: str) -> InputError:
        """An error that lists the columns."""
        names = self._table.names
        listing = plain(", ".join(names[:60])) + (", ..." if len(names) > 60 else "")
        return InputError(f"{self._path}: {problem}. Its columns are {listing}")

    def usual(self, role: str) -> list[str]:
        """The columns with a name that is usual for `role`, in any case and punctuation."""
        names = self._table.names
        return [x for x in names if re.fullmatch(_USUAL[role], re.sub(r"[\W_]", "", x.lower()))]

    def named(self, name: str) -> str:
        """The column of this name, in another letter case if need be."""
        names = self._table.names
        found = [x for x in names if x == name] or [
            x for x in names if x.lower() == str(name).lower()
        ]
        if len(found) != 1:
            raise self.error(
                f"{'several columns are' if found else 'no column is'} named {plain(name)}"
            )
        return found[0]

    def choose(self, role: str, wish: Column) -> str | None:
        """The column for `role`."""
        if wish is False:
            return None
        if wish is not None and wish is not True:
            return self.named(wish)
        found = self.usual(role)
        if len(found) > 1:
            raise self.error(
                f"{role} could be {plain(' or '.join(found))}; choose with {role}= (--{role})"
            )
        if wish and not found:
            raise self.error(
                f"no column has a usual name for {role}; give it with {role}= (--{role})"
            )
        return found[0] if found else None

    def positions(
        self, given: Sequence[str] | str | None, on_sky: bool, periodic: bool
    ) -> list[str] | None:
        """The Cartesian columns, or None if the positions are angles."""
        if given is not None:
            if on_sky:
                raise InputError(
                    "give either positions, or ra and dec with any distance or redshift"
                )
            return [self.named(name) for name in ([given] if isinstance(given, str) else given)]
        angles = bool(self.usual("ra") or self.usual("dec"))
        cartesian = self.usual("positions") or self.usual("x")
        options = "choose with ra= and dec= (--ra, --dec), or with positions= (--positions)"
        if on_sky or (angles and not cartesian):
            return None
        if angles and not periodic:
            raise self.error(f"there are both sky and Cartesian positions; {options}")
        if not self._table.has_names and periodic and len(self._table.names) <= 3:
            return self._table.names
        if not cartesian:
            raise self.error(f"no columns have the usual names for positions; {options}")
        if not self.usual("x"):
            return [str(self.choose("positions", True))]
        axes = [self.usual(axis) for axis in "xyz"]
        if self.usual("positions") or max(map(len, axes)) > 1 or (axes[2] and not axes[1]):
            raise self.error("the positions are ambiguous; choose with positions= (--positions)")
        return [axis[0] for axis in axes if axis]
