"""Named columns from a file of any format, read only when asked for."""
