"""What points carry into a correlation: counts, scalars and fields with a spin."""
