"""Every long computation is a list of independent tasks, merged in a fixed order.

The list never depends on the number of threads, so neither does the result. Tasks run on plain
threads made for the call (safe after a fork), while the calling thread merges and hears Ctrl-C.
"""

import collections
import contextlib
import contextvars
import numbers
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.running.checkpoints import Checkpoint
from shatterkit._engine.running.interrupts import keep_interrupts
from shatterkit._engine.running.memory import memory_limit, require_memory
from shatterkit._engine.running.ranks import Ranks
from shatterkit.errors import InputError

Task = TypeVar("Task")
Part = TypeVar("Part")

_QUIET_SECONDS = 0.5  # a shorter run shows no bar
_AHEAD = 16  # unmerged parts allowed per thread
_WAITING_BYTES = 2**22  # and their size, beyond what keeps a thread busy


class Needs(NamedTuple):
    """The memory of a stage: for its totals, and for the part that one task returns."""

    totals: float = 0.0
    part: float = 0.0

    def threads_and_window(self, threads: int) -> tuple[int, int]:
        """How many threads can run, and how many parts may be begun ahead of the merging."""
        if not self.part:
            return threads, _AHEAD * threads
        require_memory(self.totals + 2 * self.part, "the sums", "use fewer bins or patches")
        # As many parts can be on their way to the merger as are being made.
        room = max(int((0.9 * memory_limit() - self.totals) / (2 * self.part)), 1)
        ahead = min(max(_WAITING_BYTES / self.part, 1.5), _AHEAD)
        return min(threads, room), min(int(ahead * threads), room)


class Sharing(NamedTuple):
    """How the main stages of the public call in progress are shared and kept."""

    ranks: Ranks = Ranks()
    deals_tasks: bool = False
    """Whether all ranks have the same tasks, of which each does some."""
    checkpoint: Checkpoint | None = None


CURRENT_SHARING = contextvars.ContextVar("sharing", default=Sharing())  # noqa: B039


def default_threads() -> int:
    """The CPUs that this process may use, or OMP_NUM_THREADS if that is fewer."""
    if hasattr(os, "sched_getaffinity"):
        available = len(os.sched_getaffinity(0))
    else:
        available = os.cpu_count() or 1
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit() and int(requested) > 0:
        return min(available, int(requested))
    return available


class Runner:
    """Runs the tasks of one public call."""

    def __init__(
        self, threads: int | None = None, progress: bool | None = None, ranks: Ranks | None = None
    ) -> None:
        """Of the `ranks`, by default those of the call in progress, only the first shows a bar."""
        if threads is not None and (not isinstance(threads, numbers.Integral) or threads < 1):
            raise InputError(f"threads must be a whole number of at least 1, not {threads!r}")
        keep_interrupts()  # in case another hook has taken its place
        self.threads = default_threads() if threads is None else int(threads)
        if progress is None:
            progress = sys.stderr is not None and sys.stderr.isatty()
        self.sharing = CURRENT_SHARING.get()
        self.progress = bool(progress) and (ranks or self.sharing.ranks).rank == 0
        self.halt = np.zeros(1, np.int64)
        """Set to end the run early. Kernels that can run long poll it."""
        self._local = threading.local()

    def scratch(self, make: Callable[[], Part]) -> Part:
        """What `make` returns, made once for each thread that asks."""
        made = vars(self._local).setdefault("made", {})
        if make not in made:
            made[make] = make()
        return made[make]

    @contextlib.contextmanager
    def limited_to(self, seconds: float | None) -> Iterator[None]:
        """Raise `halt` after some time. Tasks still run, to report what they leave undone."""
        timer = None if seconds is None else threading.Timer(seconds, self.halt.fill, [1])
        if timer is not None:
            self.halt[0] = seconds == 0
            timer.daemon = True
            timer.start()
        try:
            yield
        finally:
            if timer is not None:
                timer.cancel()
                timer.join()
        self.halt[0] = 0

    def halted(self) -> bool:
        """Whether time has run out."""
        return bool(self.halt[0])

    def run(
        self,
        work: Callable[[Task], Part],
        tasks: Sequence[Task],
        merge: Callable[[Task, Part], Any] | None = None,
        label: str | None = None,
        needs: Needs = Needs(),  # noqa: B008
    ) -> None:
        """Do `work` on every task, and `merge` the parts in the order of the tasks.

        Steps with a `label` show a progress bar.
        """
        threads, window = needs.threads_and_window(self.threads)
        crew = _Crew(work, tasks, threads, len(tasks) if merge is None else window)
        try:
            with self._bar(label, len(tasks)) as advance:
                for done, part in enumerate(crew.parts(advance)):
                    if merge is not None:
                        merge(tasks[done], part)
        except BaseException as error:
            self.halt[0] = 1
            # Ctrl-C within Thread.start can come out as a complaint about one of its locks.
            if isinstance(error, RuntimeError) and isinstance(error.__context__, KeyboardInterrupt):
                raise error.__context__ from None
            raise
        finally:
            crew.dismiss()

    def accumulate(
        self,
        work: Callable[[Task], Part],
        tasks: Sequence[Task],
        merge: Callable[[Task, Part], Any] | None,
        totals: Sequence[Array],
        label: str,
        part_bytes: float = 0.0,
    ) -> None:
        """Run a main stage, whose only effect is to add to `totals`, which start at zero.

        Such a stage can be dealt out among ranks, and resumed from a checkpoint. If its parts are
        large, fewer threads run, so that they fit.
        """
        needs = Needs(sum(each.nbytes for each in totals), part_bytes)
        ranks, deals, checkpoint = self.sharing
        own = tasks[ranks.rank :: ranks.size] if deals else tasks
        if checkpoint is None or merge is None:
            self.run(work, own, merge, label, needs)
        else:

            def merge_and_keep(task: Task, part: Part) -> None:
                merge(task, part)
                checkpoint.task_merged(totals)

            done = checkpoint.begin_stage(totals, len(own))
            self.run(work, own[done:], merge_and_keep, label, needs)
        if deals:
            ranks.add_up(totals)

    def map(self, work: Callable[[Task], Part], tasks: Sequence[Task]) -> list[Part]:
        """The results of `work`, in the order of the tasks."""
        parts: list[Part] = []
        self.run(work, tasks, lambda _, part: parts.append(part))
        return parts

    def split(self, work: Callable[[int, int], Any], length: int, chunk: int = 2**16) -> None:
        """Do `work(start, stop)` on consecutive chunks of a range."""
        if 0 < length <= chunk:  # too short to be worth a thread
            work(0, length)
        else:
            self.run(lambda start: work(start, min(start + chunk, length)), range(0, length, chunk))

    @contextlib.contextmanager
    def _bar(self, label: str | None, total: int) -> Iterator[Callable[[int], None]]:
        if label is None or not self.progress:
            yield lambda done: None
            return
        from rich.console import Console
        from rich.progress import Progress

        bar = Progress(console=Console(stderr=True), transient=True)
        row = bar.add_task(label, total=total)
        began = time.monotonic()

        def advance(done: int) -> None:
            bar.update(row, completed=done)
            if time.monotonic() - began > _QUIET_SECONDS:
                bar.start()

        try:
            yield advance
        finally:
            if bar.live.is_started:
                bar.stop()


class _Crew:
    """Threads that take tasks in turn, and hand their parts back in order.

    Ctrl-C can leave a Condition half entered, so the calling thread never enters or waits on one.
    It uses the bare lock and a queue, whose steps are atomic.
    """

    def __init__(
        self, work: Callable[[Any], Any], tasks: Sequence[Any], threads: int, window: int
    ) -> None:
        self._work, self._tasks, self._window = work, tasks, window
        self._lock = threading.RLock()
        self._has_room = threading.Condition(self._lock)
        self._wake_merger: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._finished: dict[int, Any] = {}
        self._taken = self._returned = 0
        self._failure: BaseException | None = None
        self._dismissed = False
        self._threads = [
            threading.Thread(target=self._serve, daemon=True)
            for _ in range(min(threads, len(tasks)))
        ]

    def _serve(self) -> None:
        while True:
            with self._lock:
                while self._taken >= self._returned + self._window and not self._dismissed:
                    self._has_room.wait()
                if self._dismissed or self._taken == len(self._tasks):
                    return
                number = self._taken
                self._taken += 1
            try:
                part = self._work(self._tasks[number])
            except BaseException as error:
                with self._lock:
                    self._failure = self._failure or error
                self._wake_merger.put(None)
                return
            with self._lock:
                self._finished[number] = part
                del part  # which may be large, and should go as soon as it is merged
                # Waking the merger for every part would take a core from the workers.
                waiting = len(self._finished)
                if 2 * waiting >= self._window or self._returned + waiting == len(self._tasks):
                    self._wake_merger.put(None)

    def parts(self, advance: Callable[[int], None]) -> Iterator[Any]:
        for thread in self._threads:
            thread.start()
        while self._returned < len(self._tasks):
            with self._lock:
                idle = self._returned not in self._finished and self._failure is None
                if idle:
                    self._has_room.notify_all()
            if idle:
                with contextlib.suppress(queue.Empty):
                    self._wake_merger.get(timeout=0.1)
            with self._lock:
                if self._failure is not None:
                    raise self._failure
                ready: collections.deque[Any] = collections.deque()
                while self._returned in self._finished:
                    ready.append(self._finished.pop(self._returned))
                    self._returned += 1
            advance(self._returned)
            while ready:
                yield ready.popleft()

    def dismiss(self) -> None:
        with self._lock:
            self._dismissed = True
            self._has_room.notify_all()
        # A thread that is compiling cannot be interrupted, and is left to finish by itself.
        deadline = time.monotonic() + 0.7
        for thread in self._threads:
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0))
