"""A user's own cell: mesh files and outlines, and what may be wrong with them."""
