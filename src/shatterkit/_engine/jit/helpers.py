"""Compiling a helper only as far as a kernel needs to link it.

Numba would optimise each helper and make machine code of it, and then do both again in every caller,
which is a third of the time to a first result. If a later Numba renames the methods that are
overridden here, that time comes back and nothing else changes.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkOnly(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        whole, self._final_module = self._final_module, self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which LLVM emits nothing
        super()._finalize_final_module()
        self._final_module = whole


class HelperCompiler(Compiler):
    """A pipeline for functions that are called only from compiled code."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
