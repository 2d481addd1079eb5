"""The osmosis campaign: configuration, reduction, validation and adaptive training."""
