"""The one map: what is left to do, who does it, and what follows when a task fails or lags."""
