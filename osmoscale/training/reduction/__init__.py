"""From snapshots to reduced operators."""
