"""Probes at the hardest corners of the box: how much smoothing a cell needs, and why its solves fail."""
