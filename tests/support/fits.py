"""A campaign to fit, and measurements from the well-mixed disk's equation, which shares no code with the solver."""

import numpy as np

from support.exact import well_mixed_radius

GAMMA = 5e-4
U_EXT = 400
TIMES = np.arange(0, 121.0, 4)
CAMPAIGN = {
    "mesh": {"radius": 10, "nodes": 90},  # whose area is 0.7 % less than the disk's
    "time": {"end": 120, "steps": 50, "scheme": "bdf2", "grading": 2},
    "shapes": {},
    "parameters": {
        "alpha": 300,
        "beta": 0.01,
        "gamma": {"range": [2e-4, 1e-3], "scale": "log"},
        "u_ext": [200, 450],
        "u_init": 300,
    },
    "training": {"points": 3},
    "reduction": {"pod_tolerance": 1e-5, "ei_tolerance": 1e-4},
    "online": {"emulator": True, "error": 1e-3},
    "validation": {"count": 0},
}


def measured(times=TIMES, gamma=GAMMA, u_ext=U_EXT, radius=10, noise=0.005, seed=0):
    """Return the well-mixed disk's areas at those times, with seeded relative noise."""
    exact = np.pi * well_mixed_radius(times, 2, 0.01, gamma, u_ext, 300, radius) ** 2
    return exact * np.random.default_rng(seed).normal(1, noise, len(times))


def holds(fit, name="gamma", value=GAMMA):
    """Tell whether the interval for that parameter holds the value."""
    low, high = fit.intervals[name]
    return low < value < high


def saved(tmp_path, header, *columns):
    """Write the columns under that header as a CSV file, and return its path."""
    rows = [",".join(map(str, row)) for row in zip(*columns)]
    (tmp_path / "data.csv").write_text("\n".join([header, *rows]) + "\n")
    return tmp_path / "data.csv"
