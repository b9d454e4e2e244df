"""What a benchmark is: our call, a peer's, and a comparison of their answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

THREADS = 2
CASES = {}


@dataclass
class Race:
    ours: Callable  # of the number of threads
    peer: Callable
    check: Callable  # of both answers; returns whether they pass, and what was found
    prepare_peer: Callable = lambda: None  # not timed
    peer_once: bool = False
    peer_scale: float = 1.0  # for a peer that is timed on a part of the work


def case(name, peer, must, aim):
    """Register a function that makes its inputs, imports its peer and returns a Race."""

    def register(prepare):
        CASES[name] = prepare, peer, must, aim
        return prepare

    return register


def error(found, exact):
    """The relative error in the 2-norm."""
    return float(np.linalg.norm(np.ravel(found - exact)) / np.linalg.norm(np.ravel(exact)))
