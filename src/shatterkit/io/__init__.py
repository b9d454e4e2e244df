"""Reading catalogues and snapshots, and keeping results."""
