"""N-body problems that users define: a kernel of distance, and an operator for each set."""

from shatterkit.nbody._kernel import Kernel
from shatterkit.nbody._solve import Solution, solve

__all__ = ["Kernel", "Solution", "solve"]
