"""The YAML in which astropy describes a table's columns, in ECSV, FITS, HDF5 and Parquet alike."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.io._tables.base import Share, Table, masked_where

_DEEPEST = 64


def parse_header(lines: Iterable[str]) -> dict[str, Any]:
    """The header as plain dicts and lists. No class that it names is made, so none need exist here."""
    import yaml

    class Loader(yaml.SafeLoader):
        def untagged(self, _: str, node: Any) -> Any:
            if isinstance(node, yaml.MappingNode):
                return self.construct_mapping(node, deep=True)
            if isinstance(node, yaml.SequenceNode):
                return self.construct_sequence(node, deep=True)
            return self.construct_scalar(node)

        def fetch_flow_collection_start(self, kind: Any) -> None:
            if self.flow_level > _DEEPEST:  # the scanner's time grows as the square of the depth
                raise RecursionError
            super().fetch_flow_collection_start(kind)

        def flatten_mapping(self, node: Any) -> None:
            """Merge keys are not followed: astropy writes none, and they can multiply without end."""
            node.value = [pair for pair in node.value if not pair[0].tag.endswith(":merge")]

    Loader.add_multi_constructor("", Loader.untagged)
    try:
        header = yaml.load("\n".join(lines), Loader)
    except (yaml.YAMLError, RecursionError) as error:
        cause = getattr(error, "problem", None) or "it is nested too deeply"
        raise ValueError(f"its header is not sound YAML: {cause}") from None
    columns = header.get("datatype") if isinstance(header, dict) else None
    if not isinstance(columns, list) or not all(isinstance(x, dict) for x in columns):
        raise ValueError("its header lists no columns")
    return dict(header)


class DescribedTable(Table):
    """A table that astropy may have written, with a column NAME.mask beside each masked one."""

    def describe(self, lines: Iterable[str] | dict[str, Any]) -> None:
        """Take the units, and the frames of SkyCoord columns, from astropy's header."""
        header = lines if isinstance(lines, dict) else parse_header(lines)
        for column in header["datatype"]:
            if isinstance(column.get("unit"), str):
                self.units[str(column["name"])] = column["unit"]
        for name, entry in dict(header.get("meta") or {}).get("__serialized_columns__", {}).items():
            if isinstance(entry, dict) and isinstance(entry.get("frame"), str):
                self.frames |= {f"{name}.{longitude}": entry for longitude in ("ra", "l")}

    def read(self, names: Sequence[str], share: Share, words: Collection[str] = ()) -> list[Array]:
        masks = [f"{name}.mask" for name in names if f"{name}.mask" in self.names]
        wanted = list(dict.fromkeys([*names, *masks]))
        columns = dict(zip(wanted, self.read_stored(wanted, share, words), strict=True))
        return [
            masked_where(np.asarray(columns.get(f"{name}.mask", 0)) != 0, columns[name])
            for name in names
        ]

    def read_stored(
        self, names: Sequence[str], share: Share, words: Collection[str]
    ) -> list[Array]:
        """Columns as the file has them."""
        raise NotImplementedError
