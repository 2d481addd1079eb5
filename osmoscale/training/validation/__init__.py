"""Validation: measuring a ROM or an emulator against the full-order solver, at parameters that it was not trained on.

`points` chooses the parameters. `unseen` solves there and measures a model, by `comparison` and `timing`. `results`
turns the measurements into a verdict, warnings and a file.
"""
