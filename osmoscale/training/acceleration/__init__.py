"""Faster models from the large ROM: a shrunk ROM, and an emulator. Both learn from solves of the large one alone."""
