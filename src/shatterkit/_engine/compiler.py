"""How Python becomes machine code: the flags, the disk cache, and methods on named tuples.

Compiled code checks no bounds and allocates nothing: callers validate and pass scratch arrays.
No fast-math flag is set, so NaN compares as it should and scalar arithmetic rounds as NumPy's does.
"""

import functools
import hashlib
import inspect
import re
import sys
import threading
import types as pytypes
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import event
from numba.core.typing.templates import infer_getattr, make_overload_method_template
from numba.extending import overload, register_jitable

from shatterkit._engine.helpers import HelperCompiler
from shatterkit.errors import ShatterkitWarning, caller_level

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# Without _nrt=False every array that crosses a branch costs an atomic reference count.
_FLAGS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_FLAGS = {**_FLAGS, "no_cpython_wrapper": True, "pipeline_class": HelperCompiler}
_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from shatterkit([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_LAYOUT = 0x503  # NumPy's flags for an array that is contiguous either way, aligned and writeable
_method_arity: dict[str, int] = {}
_lock = threading.RLock()


def inline(function: Function) -> Function:
    """Let kernels call `function`, which is merged into each caller."""
    return cast(Function, register_jitable(forceinline=True, **_HELPER_FLAGS)(function))


def subroutine(function: Function) -> Function:
    """Let kernels call `function` as a real call: for long bodies used in several places."""
    return cast(Function, register_jitable(**_HELPER_FLAGS)(function))


def compiled_methods(cls: Class) -> Class:
    """Let kernels call the methods of a NamedTuple. Arguments are passed by position."""
    for name, method in vars(cls).items():
        if name.startswith("_") or not inspect.isfunction(method):
            continue
        arity = method.__code__.co_argcount
        if name not in _method_arity:
            _method_arity[name] = arity
            _register_method(name, method)
        elif _method_arity[name] != arity:
            raise TypeError(f"{cls.__name__}.{name} must take {_method_arity[name]} arguments")
    return cls


def _register_method(name: str, example: Callable[..., Any]) -> None:
    @functools.wraps(example)
    def choose(self: Any, *_: Any) -> Any:
        return getattr(self.instance_class, name, None)

    options = {"jit_options": {"forceinline": True, **_HELPER_FLAGS}, "strict": False}
    template = make_overload_method_template(types.BaseNamedTuple, name, choose, "never", **options)
    resolve = template._resolve

    def resolve_unless_a_field(self: Any, kind: Any, attribute: str) -> Any:
        # Numba's own overload_method would hide a field of this name in anybody's named tuple.
        return resolve(self, kind, attribute) if attribute not in kind.fields else None

    template._resolve = resolve_unless_a_field
    infer_getattr(template)
    overload(choose, **options)(choose)


def kernel(function: Function) -> Function:
    """Make `function` an entry point: compiled on first use, cached, and run without the GIL."""
    variants: dict[Hashable, Any] = {}
    entries: dict[Hashable, Any] = {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        key = _type_key(args)
        if key not in entries:
            with _lock:
                if key not in entries:
                    variants[key] = _compile(function, args)
                    # Straight to the machine code: Numba's own look at the types holds the GIL for long.
                    entries[key] = variants[key].get_overload(variants[key].signatures[0])
        return entries[key](*args)

    call.variants = variants  # type: ignore[attr-defined]
    return cast(Function, call)


def _type_key(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num & _LAYOUT
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return type(value)


def _tuple_classes(value: Any) -> set[type]:
    if not isinstance(value, tuple):
        return set()
    return {type(value)}.union(*map(_tuple_classes, value))


def _compile(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Compile one signature under a name that changes whenever the machine code could.

    Numba checks only the entry point's own file for edits, and shares one unlocked index between
    signatures. A name of its own per signature, source and CPU avoids stale code and races.
    """
    signature = tuple(numba.typeof(arg) for arg in args)
    modules = {function.__module__} | {cls.__module__ for cls in _tuple_classes(args) - {tuple}}
    ours = all(name.startswith("shatterkit.") for name in modules)
    stamp = hashlib.sha256(repr((signature, cpu_features(), numba.config.BOUNDSCHECK)).encode())
    if ours:
        for path in sorted(set().union(*map(_sources_of, modules))):
            stamp.update(path.read_bytes())
    copy = pytypes.FunctionType(
        function.__code__, function.__globals__, function.__name__, None, function.__closure__
    )
    copy.__qualname__ = f"{function.__qualname__}_{stamp.hexdigest()[:16]}"
    with event.install_listener("numba:compile", _CompileNotice()):
        if ours:
            try:
                return numba.njit([signature], nogil=True, cache=True, **_FLAGS)(copy)
            except (RuntimeError, OSError) as error:
                if isinstance(error, RuntimeError) and "cannot cache" not in str(error):
                    raise
                _warn_uncached()
        return numba.njit([signature], nogil=True, **_FLAGS)(copy)


def _module_path(module: str) -> Path:
    return _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")


@functools.cache
def _sources_of(module: str) -> frozenset[Path]:
    """The file of `module` and of every module of ours that it imports, however indirectly."""
    found: set[Path] = set()
    pending = [module]
    while pending:
        path = _module_path(pending.pop())
        if path in found or not path.is_file():
            continue
        found.add(path)
        for parent, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
            pending.append(f"shatterkit{parent}")
            pending.extend(f"shatterkit{parent}.{name}" for name in re.findall(r"\w+", names))
    return frozenset(found)


@functools.cache
def cpu_features() -> str:
    """The LLVM features that kernels are compiled for, such as "+avx2,-avx512f"."""
    chosen = numba.config.CPU_FEATURES
    return str(binding.get_host_cpu_features().flatten() if chosen is None else chosen)


@functools.cache
def _warn_uncached() -> None:
    warnings.warn(
        "compiled code cannot be saved, so every run will compile it again; "
        "set NUMBA_CACHE_DIR to a writable directory",
        ShatterkitWarning,
        stacklevel=caller_level(),
    )


@functools.cache
def _announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("shatterkit: compiling for this CPU (first use only)...", file=sys.stderr)


class _CompileNotice(event.Listener):
    def on_start(self, _: Any) -> None:
        _announce_compilation()

    def on_end(self, _: Any) -> None:
        pass
