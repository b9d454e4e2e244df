"""One file of a snapshot, as each code writes it."""
