"""Snapshots that exist already: stores, xarray Datasets and arrays."""
