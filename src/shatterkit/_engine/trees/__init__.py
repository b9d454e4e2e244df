"""The tree, its building, and the cells that stand in for its nodes."""
