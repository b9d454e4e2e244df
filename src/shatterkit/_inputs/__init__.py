"""Checks of what callers give: numbers, units, files, cosmologies, and `comm=`."""
