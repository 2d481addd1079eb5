"""Training to a requested error."""
