"""Measuring reduced models against the full-order solver."""
