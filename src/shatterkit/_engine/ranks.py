"""The processes of an MPI job. Every exchange starts by asking whether any of them has failed.

A rank that meets an error reports it in place of its next exchange, whichever that would have
been, so the others raise the same error instead of waiting for ever.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from shatterkit._engine.memory import Array
from shatterkit.errors import InputError, ShatterkitError

_SHARED = "known_to_every_rank"
_MESSAGE = 2**24  # elements; MPI counts them in 32 bits


class Ranks:
    """An mpi4py communicator, or with None this process alone."""

    def __init__(self, comm: Any = None) -> None:
        self.rank, self.size = 0, 1
        if comm is not None:
            if not hasattr(comm, "Allreduce"):
                raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
            from mpi4py.util import pkl5

            self._comm = pkl5.Intracomm(comm)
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
