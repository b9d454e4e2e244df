"""Ctrl-C is never lost.

Python raises KeyboardInterrupt wherever the main thread happens to be. In a finaliser, a weak
reference's callback or a callback from C, it can only be printed and forgotten. Threads, HDF5 files
and the compiler all run such code, so a hook sends those interrupts again.
"""

import _thread
import signal
import sys
import time
from typing import Any

_DELAY = 0.01  # seconds for the main thread to leave the hook, where it would be lost again


class _Resender:
    def __init__(self, earlier_hook: Any) -> None:
        self._earlier_hook = earlier_hook

    def __call__(self, unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt) and not sys.is_finalizing():
            _thread.start_new_thread(_interrupt_soon, ())
        else:
            self._earlier_hook(unraisable)


def _interrupt_soon() -> None:
    time.sleep(_DELAY)
    _thread.interrupt_main(signal.SIGINT)


def keep_interrupts() -> None:
    """Put the hook in front of the present one, which still hears of everything else."""
    if not isinstance(sys.unraisablehook, _Resender):
        sys.unraisablehook = _Resender(sys.unraisablehook)
