"""Working out expressions on columns, with their units and their missing values."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import plain
from shatterkit._inputs.quantities import WithUnit, is_pure
from shatterkit._inputs.units import DEGREES, PURE, Unit, converted
from shatterkit.errors import InputError, warn
from shatterkit.io._expression_parser import COMPARISONS, FUNCTIONS, Step
from shatterkit.io._tables.text_cells import NUMBER, is_missing

_OPERATORS = (
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
)
_OPERATIONS: dict[str, Any] = {
    mark: getattr(operator, name)
    for mark, name in zip(
        (*COMPARISONS, "+", "-", "*", "/", "//", "%", "**"), _OPERATORS, strict=True
    )
} | {"min": np.minimum, "max": np.maximum}
_RADIANS = Unit("rad")


@dataclass(frozen=True)
class Term:
    """A column, a constant, or something worked out from them."""

    values: Any
    unit: Unit | None = None
    missing: Any = False
    """Where the values mean nothing. NaN also counts."""
    rescaled: bool = False
    """Whether a bare number has scaled a column with a unit, as in cz/299792.458 or 15*RA."""

    @classmethod
    def of(cls, column: Array, unit: Unit | None) -> "Term":
        """From an array that may be masked."""
        values, missing = np.ma.getdata(column), np.ma.getmask(column)
        if values.dtype.kind in "OS":
            if values.dtype.kind == "O" and not any(
                isinstance(x, str | bytes) for x in values.flat
            ):
                return cls(np.array(values.tolist(), float), unit, missing)
            cells = [
                x.decode(errors="replace") if isinstance(x, bytes) else "" if x is None else str(x)
                for x in values.flat
            ]
            values = np.array(cells, np.dtypes.StringDType()).reshape(values.shape)
        if values.dtype.kind in "UT":
            values = np.strings.strip(values)
        return cls(values, unit, missing)

    @property
    def is_text(self) -> bool:
        return isinstance(self.values, str) or np.asarray(self.values).dtype.kind in "UT"

    @property
    def is_truth(self) -> bool:
        return np.asarray(self.values).dtype.kind == "b"

    @property
    def is_constant(self) -> bool:
        return (not self.is_text and np.ndim(self.values) == 0) or isinstance(self.values, str)

    @property
    def unknown(self) -> Any:
        """Where a value is missing or NaN."""
        is_real = np.asarray(self.values).dtype.kind == "f"
        return self.missing | np.isnan(self.values) if is_real else self.missing

    def rows(self, kept: Any) -> "Term":
        """Some of its rows."""
        missing = self.missing[kept] if np.ndim(self.missing) else self.missing
        return replace(self, values=self.values[kept], missing=missing)

    def numeric(self) -> "Term":
        """The term itself, or the numbers that its text spells; whole ones keep every digit."""
        if not self.is_text:
            if np.asarray(self.values).dtype.kind not in "biuf":
                raise InputError(
                    f"values of type {np.asarray(self.values).dtype} are not real numbers"
                )
            return self
        cells = np.ravel(self.values).tolist()
        gaps = np.reshape([is_missing(cell) for cell in cells], np.shape(self.values)).astype(bool)
        cells = [
            {"true": "1", "false": "0"}.get(x.lower(), "0" if is_missing(x) else x) for x in cells
        ]
        if bad := next((x for x in cells if "," in x or not NUMBER.fullmatch(x)), None):
            raise InputError(f"{plain(bad[:40])!r} is not a number")
        try:
            values = np.array([int(cell) for cell in cells], np.int64)
        except (ValueError, OverflowError):
            values = np.array([float(cell.lower().replace("d", "e")) for cell in cells])
        return replace(self, values=values.reshape(gaps.shape), missing=self.missing | gaps)

    def reals(self) -> Array:
        """The numbers as float64, with NaN for missing ones. They are copied only if need be."""
        term = self.numeric()
        with np.errstate(invalid="ignore"):  # a signalling NaN is reported like any other
            values = np.asarray(term.values, np.float64)
        return np.where(term.missing, np.nan, values) if np.any(term.missing) else values


def rows_of_all(columns: Mapping[str, Term], kept: Array) -> dict[str, Term]:
    """The same rows of every column."""
    return {name: term.rows(kept) for name, term in columns.items()}


class Expression:
    """A column's name, or arithmetic or a condition on columns."""

    def __init__(self, steps: list[Step], text: str, option: str) -> None:
        self._steps, self.text, self.option = steps, text, option
        self.columns = list(dict.fromkeys(step.value for step in steps if step.kind == "column"))
        self.name = self.columns[0] if len(steps) == 1 and self.columns else None
        """That of the column, if that is all that it is."""

    @classmethod
    def column(cls, name: str, option: str) -> "Expression":
        """Just this column."""
        return cls([Step("column", name)], name, option)

    @property
    def words(self) -> set[str]:
        """The columns to read as text: those beside a string, or a whole number that floats would round."""
        exact = [
            n
            for n, (kind, value) in enumerate(self._steps)
            if kind == "constant"
            and (isinstance(value, str) or (isinstance(value, int) and value > 2**53))
        ]
        beside = [
            self._steps[n + 1]
            if self._steps[n + 1 : n + 2] and self._steps[n + 1].kind == "column"
            else self._steps[n - 1]
            for n in exact
        ]
        return {step.value for step in beside if step.kind == "column"}

    @property
    def label(self) -> str:
        """How messages name it."""
        return (
            f"column {plain(self.name)}"
            if self.name
            else f"{self.option} {plain(self.text[:200])!r}"
        )

    def evaluate(self, columns: Mapping[str, Term], length: int) -> Term:
        """The value for each of `length` rows."""
        stack: list[Term] = []
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by its row
                for kind, value in self._steps:
                    if kind in ("column", "constant"):
                        stack.append(columns[value] if kind == "column" else Term(value))
                    elif kind == "binary" or FUNCTIONS.get(value) == 2:
                        right = stack.pop()
                        stack[-1] = _binary(value, stack[-1], right)
                    else:
                        stack[-1] = (
                            _component(stack[-1], value)
                            if kind == "index"
                            else _unary(value, stack[-1])
                        )
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        result = stack[0]
        return (
            replace(result, values=np.full(length, result.values))
            if np.ndim(result.values) == 0
            else result
        )

    def quantity(
        self, columns: Mapping[str, Term], length: int, unit: Unit | None = None
    ) -> WithUnit:
        """The numbers, and `unit` if one is given or else their own."""
        term = self.evaluate(columns, length)
        try:
            values = term.reals()
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        if unit is None and term.rescaled and term.unit not in (None, DEGREES):
            # Mostly this is a change of unit, and to convert once more would do it twice.
            warn(
                f"{self.label} rescales values in {term.unit}, so it is taken to have no stated unit"
            )
            return WithUnit(values, None)
        return WithUnit(values, unit or term.unit)

    def select(self, columns: Mapping[str, Term], length: int, file: object) -> Array:
        """Whether each row meets the condition. One that lacks a value to decide by does not."""
        term = self.evaluate(columns, length)
        if term.is_text or np.ndim(term.values) != 1 or not _is_whole(term):
            raise InputError(f"{self.label} is not a condition, such as 0.4 < Z < 0.6")
        if undecided := np.count_nonzero(np.broadcast_to(term.unknown, length)):
            warn(
                f"{file}: {undecided} row(s) lack a value that {self.label} needs, and are left out"
            )
        return np.asarray((term.values != 0) & ~np.asarray(term.unknown))


def _is_whole(term: Term) -> bool:
    values = np.asarray(term.values)
    return values.dtype.kind in "biu" or bool(((values == np.floor(values)) | term.unknown).all())


def _bits(term: Term) -> Array:
    values = np.asarray(term.values)
    if not _is_whole(term) or (values.dtype.kind == "f" and (np.abs(values) >= 2**53).any()):
        raise InputError(
            "& and | need whole numbers or conditions; put each comparison in brackets"
        )
    return (
        np.where(term.unknown, 0, values).astype(np.int64)
        if values.dtype.kind == "f"
        else values.astype(np.int64)
    )


def _component(term: Term, index: int) -> Term:
    if np.ndim(term.values) < 2 or index >= term.values.shape[1]:
        raise InputError(f"values of shape {np.shape(term.values)} have no component [{index}]")
    return term.rows(np.s_[:, index])


def _in(term: Term, unit: Unit | None) -> Term:
    """The term in `unit`. A bare number is taken to be in it already."""
    if term.unit is None or unit is None or term.unit == unit:
        return term
    return replace(term, values=converted(term.reals(), term.unit, unit, "a term"), unit=unit)


def _unary(name: str, term: Term) -> Term:
    term = term.numeric()
    if name == "~" and term.is_constant and not term.is_truth:
        return Term(~_bits(term))
    if name in ("not", "~"):
        return Term(np.equal(term.values, 0), None, term.unknown)
    if name in ("isfinite", "isnan"):
        return Term(getattr(np, name)(term.reals()))
    if name in ("radians", "degrees"):
        start, end = (DEGREES, _RADIANS) if name == "radians" else (_RADIANS, DEGREES)
        return Term(getattr(np, name)(_in(term, start).reals()), end, rescaled=term.rescaled)
    if name == "sqrt":
        return _binary("**", term, Term(0.5))
    if name in ("-", "abs", "floor"):
        return replace(
            term, values={"-": np.negative, "abs": np.abs, "floor": np.floor}[name](term.reals())
        )
    if name in ("sin", "cos", "tan") and term.unit is not None:
        if term.rescaled and not is_pure(term.unit):
            raise InputError(f"{name} converts {term.unit} by itself; leave out the factor")
        term = _in(term, PURE if is_pure(term.unit) else _RADIANS)
    return Term(getattr(np, name)(term.reals()))


def _binary(mark: str, a: Term, b: Term) -> Term:
    shapes = [np.shape(x.values) for x in (a, b) if np.ndim(x.values)]
    if len(set(shapes)) > 1:
        raise InputError(
            f"values of shapes {shapes[0]} and {shapes[1]} do not match; pick components, as in pos[0]"
        )
    if mark in ("==", "!=") and a.is_text and b.is_text:
        return Term(np.asarray(_OPERATIONS[mark](a.values, b.values)), None, a.missing | b.missing)
    a, b = a.numeric(), b.numeric()
    if mark in ("and", "or") or (mark in ("&", "|") and (a.is_truth or b.is_truth)):
        # One side can settle the matter although the other is unknown.
        settles = mark in ("or", "|")
        settled = [(np.not_equal(x.values, 0) == settles) & ~np.asarray(x.unknown) for x in (a, b)]
        either = settled[0] | settled[1]
        return Term(either == settles, None, (a.unknown | b.unknown) & ~either)
    if mark in ("&", "|"):
        return Term(
            _bits(a) & _bits(b) if mark == "&" else _bits(a) | _bits(b), None, a.unknown | b.unknown
        )
    if mark in ("*", "/", "**"):
        return _product(mark, a, b)
    unit = a.unit or b.unit
    b = _in(b, unit)
    if mark in COMPARISONS:
        if mark not in ("==", "!=") and (a.is_truth or b.is_truth):
            raise InputError(f"{mark} cannot compare a condition; put each comparison in brackets")
        return Term(np.asarray(_OPERATIONS[mark](a.values, b.values)), None, a.unknown | b.unknown)
    if mark in ("%", "//") and all(np.asarray(x.values).dtype.kind in "iu" for x in (a, b)):
        whole = _OPERATIONS[mark](
            _bits(a), _bits(b)
        )  # as for ID % 10, which floats would get wrong
        return Term(
            whole, None if mark == "//" else unit, a.missing | b.missing | np.equal(b.values, 0)
        )
    values = _OPERATIONS[mark](a.reals(), b.reals())
    return Term(values, None if mark == "//" else unit, rescaled=a.rescaled or b.rescaled)


def _product(mark: str, a: Term, b: Term) -> Term:
    values, rescaled = _OPERATIONS[mark](a.reals(), b.reals()), a.rescaled or b.rescaled
    if mark == "**":
        if a.unit is not None and not (b.is_constant and abs(b.values) < 100):
            raise InputError(f"values in {a.unit} can be raised only to a small fixed power")
        return Term(values, a.unit and a.unit ** float(b.values), rescaled=rescaled)
    right = b.unit if mark == "*" else b.unit and b.unit**-1
    if a.unit is None or right is None:
        by_a_number = (a if a.unit is None else b).is_constant and (a.unit or right) is not None
        return Term(values, a.unit or right, rescaled=rescaled or by_a_number)
    try:
        unit = Unit.of(a.unit.astropy * right.astropy).with_h(a.unit.h or right.h)
    except (TypeError, ValueError):  # one is unknown, or a logarithm such as mag
        same = mark == "/" and a.unit == b.unit
        return Term(
            values, None if same else Unit(f"({a.unit}) {mark} ({b.unit})"), rescaled=rescaled
        )
    if is_pure(unit):
        return Term(converted(values, unit, PURE, "a ratio"))
    return Term(values, unit, rescaled=rescaled)
