"""The walks over pairs and over tuples of nodes."""
