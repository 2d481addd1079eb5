"""The campaign file: its keys with their defaults and limits, and how it is read and overridden."""

from osmoscale.training.config.reading import as_flags, as_toml, read_config
from osmoscale.training.config.sections import (
    MAX_NODES,
    MAX_STEPS,
    PAPER_PARAMETERS,
    PAPER_SHAPES,
    Config,
    MeshSection,
    OnlineSection,
)
from osmoscale.training.config.values import AUTO

__all__ = [
    "AUTO",
    "MAX_NODES",
    "MAX_STEPS",
    "PAPER_PARAMETERS",
    "PAPER_SHAPES",
    "Config",
    "MeshSection",
    "OnlineSection",
    "as_flags",
    "as_toml",
    "read_config",
]
