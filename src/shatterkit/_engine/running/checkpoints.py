"""The sums of a run so far, kept on disk. Tasks merge in a fixed order, so a count marks the place."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import load_arrays, save_arrays
from shatterkit.errors import FileError, InputError

_KIND = "a checkpoint"


def require_same_run(path: object, matches: bool) -> None:
    """Refuse the checkpoint of another run."""
    if not matches:
        raise InputError(
            f"the checkpoint {path} was made with other data or options; remove it to start again"
        )


class Checkpoint:
    """One file for all the stages of one call, which `key` identifies."""

    def __init__(self, path: Path, key: str) -> None:
        self._path, self._stage = path, -1
        try:
            self._interval = float(os.environ.get("SHATTERKIT_CHECKPOINT_SECONDS", "60"))
        except ValueError:
            raise InputError("SHATTERKIT_CHECKPOINT_SECONDS must be a number") from None
        self._key = key
        self._stages: list[list[int]] = []  # tasks done, and tasks in all
        self._arrays: dict[str, Array] = {}
        if path.exists():
            notes, self._arrays = load_arrays(path, _KIND)
            self._stages = notes["stages"]
            require_same_run(self._path, notes["key"] == key)
        elif not path.parent.is_dir():
            raise FileError(f"cannot write {path}: its directory does not exist")
        self._saved = time.monotonic()

    def begin_stage(self, totals: Sequence[Array], n_tasks: int) -> int:
        """Put back any saved sums, and return how many tasks they cover."""
        self._stage += 1
        if self._stage == len(self._stages):
            self._stages.append([0, n_tasks])
        done, expected = self._stages[self._stage]
        require_same_run(self._path, expected == n_tasks)
        for number, total in enumerate(totals if done else ()):
            total[...] = self._arrays[f"{self._stage}.{number}"]
        return done

    def task_merged(self, totals: Sequence[Array]) -> None:
        """Count one more task, and save if the stage has ended or enough time has passed."""
        stage = self._stages[self._stage]
        stage[0] += 1
        if stage[0] == stage[1] or time.monotonic() - self._saved >= self._interval:
            self._arrays |= {f"{self._stage}.{n}": total.copy() for n, total in enumerate(totals)}
            save_arrays(self._path, _KIND, {"key": self._key, "stages": self._stages}, self._arrays)
            self._saved = time.monotonic()
