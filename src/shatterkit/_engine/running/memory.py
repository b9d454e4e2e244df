"""How much memory there is, and refusal of what cannot fit."""

import contextlib
import functools
import math
import os
from pathlib import Path

from shatterkit.errors import TooLargeError


def memory_limit() -> int:
    """Bytes that this process could use at most: the machine's, or its control groups'."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**40
    return min([limit, *group_limits(Path("/"))])


@functools.cache
def group_limits(root: Path) -> list[int]:
    """Those of this process's control group and of each above it. Slurm sets them part of the way up."""
    limits, files = [], [root / "sys/fs/cgroup/memory.max"]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # version 2, or version 1
                top, name = (
                    ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
                )
                own = Path(group.lstrip("/"))
                files += [
                    root / "sys/fs/cgroup" / top / each / name for each in (own, *own.parents)
                ]
    for file in files:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(file.read_text()))
    return limits


def describe_bytes(size: float) -> str:
    """A size as people write it."""
    power = min(int(math.log(max(size, 1), 1000)), 6)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB')[power]}"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once what would otherwise end in swapping or a kill."""
    limit = memory_limit()
    if size > 0.9 * limit:
        raise TooLargeError(
            f"{what} would need {describe_bytes(size)} of memory, and there are "
            f"{describe_bytes(limit)}; {remedy}"
        )
