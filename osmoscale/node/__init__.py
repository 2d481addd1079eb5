"""What runs on a compute node before any task does. It imports Dask, and nothing of the engine."""
