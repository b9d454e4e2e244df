"""Three-point functions, triangle by triangle."""
