"""Compilation, vectors, tasks, trees and walkers. Nothing here knows any science."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """`compiler` is also known here. It is loaded on first use, since it imports Numba."""
    if name == "compiler":
        return importlib.import_module("shatterkit._engine.jit.compiler")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
