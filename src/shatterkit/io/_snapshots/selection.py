"""Making a catalogue from the blocks of a snapshot."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import plain, reading
from shatterkit._inputs.quantities import WithUnit
from shatterkit._inputs.units import Unit
from shatterkit.catalog import Catalog
from shatterkit.errors import FileError, InputError
from shatterkit.io._boxes import far_outside
from shatterkit.io._columns import Chooser
from shatterkit.io._expressions import Expression, Term, rows_of_all
from shatterkit.io._snapshots.base import OUR_NAMES

if TYPE_CHECKING:
    from shatterkit.io.snapshots import Snapshot

_BULK = "masses of all the particles, written or not"


class Selection:
    """The blocks that a catalogue needs, and how it is made from them."""

    def __init__(
        self,
        snapshot: "Snapshot",
        kinds: list[int],
        velocities: bool,
        wishes: dict[str, Any],
        drop_invalid: bool,
    ) -> None:
        self._snapshot, self.kinds, self._drop_invalid = snapshot, kinds, drop_invalid
        blocks = snapshot._common_blocks(kinds, any)
        chooser = Chooser(
            snapshot.files[0], blocks, {x: x for x, ours in OUR_NAMES.items() if ours in blocks}
        )
        self._roles = {
            role: chooser.expression(x, role) for role, x in wishes.items() if isinstance(x, str)
        }
        self._described = {role: plain(x.text) for role, x in self._roles.items()}
        if wishes["weights"] in (None, True) and "masses" in blocks:
            self._roles["weights"] = Expression.column(_BULK, "weights")
        elif wishes["weights"] is True:
            raise chooser.error("it has no masses")
        elif len({snapshot.sampling[kind] for kind in kinds}) > 1:
            snapshot._warn_once(
                "its types are sub-sampled unequally, which only the default weights correct"
            )
        self._moving = ["velocities"] if velocities else []
        self.names = list(
            dict.fromkeys(
                [
                    "positions",
                    *self._moving,
                    *(x for each in self._roles.values() for x in each.columns),
                ]
            )
        )

    def pieces(self, name: str, size: int, part: tuple[int, int]) -> Iterator[Array]:
        """One of `names`, in runs of at most `size`."""
        for kind, values in self._snapshot._pieces(
            "masses" if name == _BULK else name, self.kinds, size, part
        ):
            fraction = self._snapshot.sampling[kind]
            yield values.astype(float) / fraction if name == _BULK and fraction < 1 else values

    def _unit(self, name: str) -> Unit | None:
        snapshot, block = self._snapshot, "masses" if name == _BULK else OUR_NAMES.get(name, name)
        if block in ("positions", "smoothing_length", "masses", "velocities"):
            return snapshot._units.get("positions" if block == "smoothing_length" else block)
        holders = (
            (file, kind) for kind in self.kinds for file in snapshot._files if file.counts[kind]
        )
        with reading(snapshot.files[0], "a snapshot"):
            return next((file.unit(block, kind) for file, kind in holders), None)

    def catalog(self, blocks: dict[str, Array]) -> Catalog:
        """From one run of each of `names`, which it takes over."""
        snapshot, path = self._snapshot, self._snapshot.files[0]
        columns = {name: Term.of(blocks.pop(name), self._unit(name)) for name in self.names}
        roles, length = dict(self._roles), len(columns["positions"].values)
        if "where" in roles:
            kept = np.flatnonzero(roles.pop("where").select(columns, length, path))
            columns, length = rows_of_all(columns, kept), len(kept)
        given: dict[str, Any] = {role: x.quantity(columns, length) for role, x in roles.items()}
        positions, speeds = columns["positions"], columns["velocities"] if self._moving else None
        if speeds is not None:  # an isolated system keeps its own units, in which G has its value
            given["velocities"] = WithUnit(
                speeds.values, speeds.unit if snapshot.cosmological else None
            )
        try:
            if snapshot.box is not None and (
                problem := far_outside(positions.values, snapshot.box)
            ):
                advice = "if space is open say box=False (--box none), and if not give the box"
                snapshot._warn_once(f"{problem}; {advice}", "far outside")
            catalog = Catalog(
                WithUnit(positions.values, positions.unit),
                **given,
                box=snapshot.box,
                drop_invalid=self._drop_invalid,
            )
        except InputError as error:
            raise FileError(f"{path}: {error}") from None
        if speeds is not None and speeds.unit is not None:
            catalog._column_units.setdefault("velocities", speeds.unit)
        catalog._source = {
            "file": plain(path.name),
            "types": ", ".join(map(str, self.kinds)),
            **self._described,
        }
        return catalog
