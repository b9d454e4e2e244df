"""Two-point functions: one rule of a binner, a pair weight and two fields."""
