"""The reduced model and its file. NumPy is the only package that loading and solving import."""
