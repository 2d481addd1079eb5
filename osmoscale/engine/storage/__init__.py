"""Keeping results: snapshot stores and checkpoints."""
