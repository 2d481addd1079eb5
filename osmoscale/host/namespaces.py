"""Code that NumPy runs as it is, and JAX compiles, takes its functions from the library of its arrays."""

from types import ModuleType
from typing import Any

import numpy as np

Array = Any  # of NumPy or of JAX
NUMPY_TYPES = (np.ndarray, np.generic)


def namespace(array: Array) -> ModuleType:
    """Return `numpy` or `jax.numpy`, whichever `array` is from."""
    # Arrays of NumPy 1 cannot be asked.
    return np if isinstance(array, NUMPY_TYPES) else array.__array_namespace__()
