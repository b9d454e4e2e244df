"""Arithmetic and conditions on columns, parsed into steps for a stack. Nothing is ever run as code.

From the loosest binding to the tightest, as in Python:

    or    and    not    < <= > >= == !=    |    &    + -    * / // %    - ~    **    f(x)  x[0]
"""

import re
from typing import Any, NamedTuple

from shatterkit._inputs.files import plain
from shatterkit.errors import InputError

LONGEST, DEEPEST = 2000, 32
"""Characters, and levels of brackets or signs."""

FUNCTIONS = dict.fromkeys(("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "floor"), 1)
FUNCTIONS |= {"radians": 1, "degrees": 1, "isfinite": 1, "isnan": 1, "min": 2, "max": 2}
"""How many arguments each takes."""

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LEVELS = (
    ("or",),
    ("and",),
    ("not",),
    COMPARISONS,
    ("|",),
    ("&",),
    ("+", "-"),
    ("*", "/", "//", "%"),
)
_SYNONYMS = {"&&": "and", "||": "or", "!": "not", "AND": "and", "OR": "or", "NOT": "not"}
_HINTS = {"=": "; to compare, write ==", "^": "; for a power, write **"}
_TOKEN = re.compile(
    r"""\s*+(?:(?P<number>0x[0-9a-fA-F]++|(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?)(?![\w.])
    |(?P<name>[^\W\d][\w.]*+)|`(?P<quoted>[^`]*+)`|'(?P<text>[^']*+)'|"(?P<other_text>[^"]*+)"
    |(?P<mark>\*\*|//|[<>=!]=|&&|\|\||\S))""",
    re.VERBOSE,
)


class Step(NamedTuple):
    """Push a "column" or a "constant"; or apply a "unary", "binary", "function" or "index" operation."""

    kind: str
    value: Any


def parse(text: str, option: str) -> list[Step]:
    """The steps of an expression, operands first. `option` names it in errors."""
    if len(text) > LONGEST:
        raise InputError(
            f"{option} has {len(text)} characters, and an expression may have {LONGEST}"
        )
    parser = _Parser(text, option)
    steps = parser.level(0)
    if parser.tokens:
        raise parser.unexpected()
    return steps


class _Parser:
    def __init__(self, text: str, option: str) -> None:
        self._text, self._option, self._depth = text, option, 0
        self.tokens = [_token(match) for match in _TOKEN.finditer(text)][::-1]

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._option} {plain(self._text[:200])!r}: {problem}")

    def unexpected(self) -> InputError:
        if not self.tokens:
            return self._error("it ends too soon")
        word = self.tokens[-1][1]
        hint = _HINTS.get(word, "; a name with spaces or signs goes between `backquotes`")
        return self._error(f"{plain(word[:40])!r} is out of place{hint}")

    def _take(self, *marks: str) -> str | None:
        found = self.tokens and self.tokens[-1][0] == "mark" and self.tokens[-1][1] in marks
        return self.tokens.pop()[1] if found else None

    def _expect(self, mark: str) -> None:
        if not self._take(mark):
            raise self.unexpected()

    def _nested(self, level: int) -> list[Step]:
        self._depth += 1
        if self._depth > DEEPEST:
            raise self._error(f"it is nested more than {DEEPEST} deep")
        steps = self.level(level)
        self._depth -= 1
        return steps

    def level(self, level: int) -> list[Step]:
        """An expression whose operators bind at least this tightly."""
        if level == len(_LEVELS):
            return self._signed()
        if _LEVELS[level] == ("not",):
            return (
                [*self._nested(level), Step("unary", "not")]
                if self._take("not")
                else self.level(level + 1)
            )
        if _LEVELS[level] is COMPARISONS:
            return self._comparisons(level)
        steps = self.level(level + 1)
        while mark := self._take(*_LEVELS[level]):
            steps += [*self.level(level + 1), Step("binary", mark)]
        return steps

    def _comparisons(self, level: int) -> list[Step]:
        """a < b < c means a < b and b < c."""
        steps = left = self.level(level + 1)
        chained = False
        while mark := self._take(*COMPARISONS):
            if chained and left[-1] in (Step("binary", "&"), Step("binary", "|")):
                raise self._error(
                    "& and | bind more tightly than comparisons; write and and or, or add brackets"
                )
            if chained and len(steps) + len(left) > LONGEST:
                raise self._error("it chains too many comparisons")
            right = self.level(level + 1)
            steps = [
                *steps,
                *left * chained,
                *right,
                Step("binary", mark),
                *[Step("binary", "and")] * chained,
            ]
            left, chained = right, True
        return steps

    def _signed(self) -> list[Step]:
        if mark := self._take("-", "+", "~"):
            return self._nested(len(_LEVELS)) + [Step("unary", mark)] * (mark != "+")
        steps = self._atom()
        while self._take("["):
            if not self.tokens or not re.fullmatch(r"[0-9]{1,6}", self.tokens[-1][1]):
                raise self._error("an index must be a whole number from 0")
            steps.append(Step("index", int(self.tokens.pop()[1])))
            self._expect("]")
        return (
            [*steps, *self._nested(len(_LEVELS)), Step("binary", "**")]
            if self._take("**")
            else steps
        )

    def _atom(self) -> list[Step]:
        if self._take("("):
            steps = self._nested(0)
            self._expect(")")
            return steps
        if not self.tokens or self.tokens[-1][0] == "mark":
            raise self.unexpected()
        kind, word = self.tokens.pop()
        if kind == "number":
            whole = (
                int(word, 16) if word.startswith("0x") else int(word) if word.isdigit() else 2**64
            )
            return [
                Step(
                    "constant",
                    whole
                    if whole < 2**64
                    else float.fromhex(word[:200])
                    if "x" in word
                    else float(word),
                )
            ]
        if kind == "name" and self._take("("):
            return self._call(word.removeprefix("np."))
        if kind == "name" and word in ("True", "False"):
            return [Step("constant", word == "True")]
        return [Step("column" if kind in ("name", "quoted") else "constant", word)]

    def _call(self, name: str) -> list[Step]:
        if name not in FUNCTIONS:
            raise self._error(f"{plain(name[:40])} is none of the functions {', '.join(FUNCTIONS)}")
        steps = self._nested(0)
        for _ in range(FUNCTIONS[name] - 1):
            self._expect(",")
            steps += self._nested(0)
        self._expect(")")
        return [*steps, Step("function", name)]


def _token(match: re.Match[str]) -> tuple[str, str]:
    kind = str(match.lastgroup)
    word = match[kind]
    if kind in ("name", "mark") and _SYNONYMS.get(word, word) in ("and", "or", "not"):
        return "mark", _SYNONYMS.get(word, word)
    return kind, word


def split_at_commas(text: str) -> list[str]:
    """The parts of "x,y,max(a,b)": commas within brackets or quotes do not count."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(r"""`[^`]*+`|'[^']*+'|"[^"]*+"|[\[\](),]""", text):
        depth += (match[0] in ("(", "[")) - (match[0] in (")", "]"))
        if match[0] == "," and depth == 0:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [*parts, text[start:].strip()]
