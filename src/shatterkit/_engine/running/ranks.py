"""The processes of an MPI job. Every exchange starts by asking whether any of them has failed.

A rank that meets an error reports it in place of its next exchange, whichever that would have
been, so the others raise the same error instead of waiting for ever.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.errors import InputError, ShatterkitError

_SHARED = "known_to_every_rank"
_MESSAGE = 2**24  # elements; MPI counts them in 32 bits


@functools.cache
def _duplicate_key() -> int:
    from mpi4py import MPI

    return int(MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free()))


def _own_duplicate(comm: Any) -> Any:
    """A communicator on which the caller's messages never travel. It lasts as long as theirs."""
    if (duplicate := comm.Get_attr(_duplicate_key())) is None:
        duplicate = comm.Dup()
        comm.Set_attr(_duplicate_key(), duplicate)
    return duplicate


class _JobEnder:
    def __init__(self, earlier_hook: Any) -> None:
        self._earlier_hook = earlier_hook

    def __call__(self, kind: Any, error: BaseException, traceback: Any) -> None:
        from mpi4py.run import set_abort_status

        self._earlier_hook(kind, error, traceback)
        if not hasattr(error, _SHARED):
            set_abort_status(error)


def end_job_on_uncaught_error() -> None:
    """Under MPI, let an error that ends one rank end all. They would wait for it for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    is_running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    if mpi and is_running and mpi.COMM_WORLD.size > 1 and not isinstance(sys.excepthook, _JobEnder):
        sys.excepthook = _JobEnder(sys.excepthook)


class Ranks:
    """An mpi4py communicator, or with None this process alone."""

    def __init__(self, comm: Any = None) -> None:
        self.rank, self.size = 0, 1
        if comm is not None:
            if not hasattr(comm, "Allreduce"):
                raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
            from mpi4py.util import pkl5

            self._comm = pkl5.Intracomm(_own_duplicate(comm))
            end_job_on_uncaught_error()
            self.rank, self.size = comm.Get_rank(), comm.Get_size()

    def gather(self, value: Any = None) -> list[Any]:
        """Every rank's value, in order."""
        if self.size == 1:
            return [value]
        reports = self._comm.allgather((None, value))
        for failure, _ in reports:
            if failure is not None:
                setattr(failure, _SHARED, True)
                raise failure
        return [each for _, each in reports]

    def agree(self, value: Any) -> bool:
        """Whether every rank has this same value."""
        return all(each == value for each in self.gather(value))

    def add_up(self, arrays: Sequence[Array]) -> None:
        """Replace each array by its sum over the ranks."""
        if self.size == 1:
            return
        flats = [np.ascontiguousarray(each).reshape(-1) for each in arrays]
        spare = [np.empty_like(flat[:_MESSAGE]) for flat in flats]
        self.gather()
        for array, flat, total in zip(arrays, flats, spare, strict=True):
            for start in range(0, len(flat), _MESSAGE):
                piece = flat[start : start + _MESSAGE]
                self._comm.Allreduce(piece, total[: len(piece)])
                piece[:] = total[: len(piece)]
            array[...] = flat.reshape(array.shape)

    def exchange(self, parcel_for: Callable[[int], Any]) -> Iterator[tuple[int, Any]]:
        """Send each rank its parcel, one at a time, and yield the senders and what they sent."""
        yield self.rank, parcel_for(self.rank)
        for step in range(1, self.size):
            to, sender = (self.rank + step) % self.size, (self.rank - step) % self.size
            parcel = parcel_for(to)
            self.gather()
            yield sender, self._comm.sendrecv(parcel, to, source=sender)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error in the block, on any rank, is raised on all."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and not hasattr(error, _SHARED):
                ours = isinstance(error, ShatterkitError)
                kind, cause = (type(error), str(error)) if ours else (ShatterkitError, repr(error))
                self._comm.allgather((kind(f"on rank {self.rank}: {cause}"), None))
                setattr(error, _SHARED, True)
            raise
        self.gather()
