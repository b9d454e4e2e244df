"""Three-point functions by multipoles."""
