"""A ROM's time stepping, compiled and differentiated by JAX. No other module imports JAX."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from osmoscale.errors import OsmoscaleError
from osmoscale.host.namespaces import Array
from osmoscale.model.problem import Problem
from osmoscale.online.stepping import RawTrajectories, Stepper

ValuesAndSlopes = tuple[RawTrajectories, RawTrajectories]  # a solve, and its derivatives


@contextmanager
def _jax_settings() -> Iterator[None]:
    """Run JAX on the CPU, in double precision, and with NumPy's lenient rules.

    The settings hold in this thread and for this block, so the user's own stay as they are.
    """
    try:
        processor = jax.devices("cpu")[0]  # steps on small matrices would only wait for an accelerator
    except RuntimeError:
        raise OsmoscaleError(
            "A compiled ROM runs on the CPU, which JAX may not use. Add cpu to JAX_PLATFORMS."
        ) from None

    with (
        jax.enable_x64(True),
        jax.default_device(processor),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


class CompiledStepper:
    """A `Stepper` that JAX runs. It takes one set of parameters at a time, so it compiles once: at the first call."""

    def __init__(self, stepper: Stepper, problem: Problem) -> None:
        # The arrays are arguments, since constants of that size would be slow to compile. Slices and sizes are not.
        leaves, structure = jax.tree.flatten(stepper)
        arrays = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray)}

        def solve(arrays: dict[int, Array], parameters: Array, conservative: bool) -> RawTrajectories:
            """Rebuild the stepper around JAX's `arrays`, and run it on a batch of one."""
            traced_stepper = structure.unflatten([arrays.get(index, leaf) for index, leaf in enumerate(leaves)])
            return traced_stepper(parameters[:, None], problem, conservative, jax.lax.scan)

        def differentiate(arrays: dict[int, Array], parameters: Array, directions: Array) -> ValuesAndSlopes:
            """Differentiate the conservative solve in forward mode, along all `directions` at once."""

            def solve_at(parameters: Array) -> RawTrajectories:
                return solve(arrays, parameters, conservative=True)

            def along(direction: Array) -> ValuesAndSlopes:
                return jax.jvp(solve_at, (parameters,), (direction,))

            return jax.vmap(along, out_axes=(None, 0))(directions)

        self._stepper = stepper
        self._problem = problem
        self._solve = jax.jit(solve, static_argnums=2)
        self._differentiate = jax.jit(differentiate)
        with _jax_settings():
            self._arrays = jax.device_put(arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle what this was built from, since JAX would unpickle its own arrays in single precision."""
        return type(self), (self._stepper, self._problem)

    def __call__(self, parameters: np.ndarray, conservative: bool) -> RawTrajectories:
        """Return the solve as a batch of one, in NumPy's arrays. `parameters` (all,) has the fixed ones too."""
        with _jax_settings():
            solved = self._solve(self._arrays, parameters, bool(conservative))
            return RawTrajectories._make(np.asarray(array) for array in solved)

    def derivatives(self, parameters: np.ndarray, directions: np.ndarray) -> ValuesAndSlopes:
        """Return the solve as a batch of one, and its derivatives along `directions` (n, all) as a batch of n."""
        with _jax_settings():
            solved, slopes = self._differentiate(self._arrays, parameters, directions)
            return (
                RawTrajectories._make(np.asarray(array) for array in solved),
                RawTrajectories._make(np.asarray(array)[:, 0] for array in slopes),
            )
