"""A ROM or an emulator as users hold it: `load_rom`, and the `ReducedModel` that it returns."""

import os
from dataclasses import replace
from importlib import import_module

import numpy as np

from osmoscale.errors import InputError
from osmoscale.host.extras import needs
from osmoscale.host.files import as_path
from osmoscale.online import derivatives, indicator, storage
from osmoscale.online.public_model import PublicModel
from osmoscale.online.rom import Rom, warn_if_unbalanced


def load_rom(path: str | os.PathLike[str], *, compiled: bool = False) -> "ReducedModel":
    """Load a ROM or an emulator. Unless it is compiled, this needs NumPy alone.

    Args:
        path: `rom.npz`, `emulator.npz`, or a campaign folder for its ROM.
        compiled: Let JAX, from the extra `[jax]`, compile the time stepping. The first solve then takes seconds, and
            later ones are faster, with the same results. An emulator has nothing to compile.

    Returns:
        The model, ready to solve.

    Raises:
        InputError: The file cannot be opened.
        FormatError: It is cut, foreign, or from a newer release.
        OsmoscaleError: JAX is needed, and not installed.
    """
    model = storage.load(as_path(path, "path"))
    if compiled and isinstance(model, Rom):
        with needs("jax"):
            import_module("osmoscale.online.compilation")  # so that a lack of JAX shows here, not at the first solve
        model = replace(model, is_compiled=True)
    return ReducedModel(model)


def unwrap_model(model: "ReducedModel") -> storage.Model:
    """Return the `Rom` or `Emulator` inside a model that a user hands back. Raises `InputError` for anything else."""
    if not isinstance(model, ReducedModel):
        raise InputError(f"Expected a ROM from load_rom or train, not {type(model).__name__}.")
    return model._rom  # noqa: SLF001


class ReducedModel(PublicModel):
    """A ROM or an emulator. Get one from `load_rom` or `train`.

    Attributes:
        parameter_names: The varying parameters, in the order of an array's columns.
        parameter_ranges: The trained (low, high) of each, by name.
        parameter_scales: "linear" or "log" for each, by name.
        points: The nodes of the reference mesh, (nodes, d).
        cells: The nodes of each of its elements.
        times: The times of the steps, (steps + 1,).
        dimensions: The size of the reduced space of each field.
        interpolation_points: The size of the interpolant of each coefficient.
        info: Configuration, versions, tolerances and measured errors, as plain JSON values.
    """

    def __init__(self, rom: storage.Model) -> None:
        super().__init__(rom)
        self._rom = rom
        self.info = rom.info
        self.dimensions = rom.operators.dimensions
        self.interpolation_points = rom.operators.interpolation_points

    def __repr__(self) -> str:
        kind = "ReducedModel" if isinstance(self._rom, Rom) else "ReducedModel, an emulator,"
        return f"<{kind} of {self.parameter_ranges} with dimensions {self.dimensions}>"

    def derivatives(self, /, **parameters: float) -> dict[str, dict[str, np.ndarray]]:
        """Return the derivatives of this model's outputs by its parameters, exact to round-off.

        Those of a ROM come from JAX, which the extra `[jax]` installs; the first call compiles them.
        Those of an emulator need NumPy alone.

        Args:
            **parameters: A value for each of `parameter_names`.

        Returns:
            For "mass", "volume", "mean", "variance" and "membrane_area", and then for each varying parameter,
            an array over `times`.

        Raises:
            InputError, SolveError: As for `solve`.
        """
        model = self._rom
        table = model.checked(self._space.row(parameters)[None])
        solved, slopes = model.differentiate(table[0])
        self._refuse_if_diverged(table, solved)
        return derivatives.of_outputs(model.problem, model.operators, solved.rows(0), slopes)

    def estimate_error(self, /, **parameters: float) -> dict[str, float]:
        """Estimate the error of `solve` with the same parameters, for the price of two solves.

        Args:
            **parameters: A value for each of `parameter_names`.

        Returns:
            The relative H¹ errors in "concentration" and "transformation". They are no bounds.

        Raises:
            InputError: This is an emulator, or a ROM that was never validated, or no parameter varies.
        """
        rom = self._require_rom("estimate its error")
        if not self.parameter_names:
            raise InputError(
                "With all parameters fixed, there is no estimate. Compare with full_order_model(rom).solve()."
            )
        calibration = self.info.get("calibration")
        if not calibration:
            raise InputError("This ROM has no validation solves to calibrate on. Run: osmoscale validate DIR")

        table = rom.checked(self._space.row(parameters)[None])
        gaps = rom.gaps(table, rom.solve(table))[0]
        return {
            name: indicator.calibrated(gap, calibration[name]) for name, gap in zip(indicator.ESTIMATED_FIELDS, gaps)
        }

    def truncate(self, *, pod_tolerance: float | None = None, ei_tolerance: float | None = None) -> "ReducedModel":
        """Return a cheaper ROM at looser tolerances, without retraining. It conserves mass as this one does.

        Args:
            pod_tolerance: The tolerance of the modes; by default this ROM's.
            ei_tolerance: The tolerance of the interpolants; by default this ROM's.

        Returns:
            A new model, whose errors have not been measured.

        Raises:
            InputError: A tolerance is tighter than this ROM's or not below 1, or this is an emulator.
        """
        rom = self._require_rom("be truncated")

        tolerances = {}
        for name, asked in (("pod_tolerance", pod_tolerance), ("ei_tolerance", ei_tolerance)):
            tolerances[name] = self.info[name] if asked is None else float(asked)
            if not self.info[name] <= tolerances[name] < 1:
                raise InputError(
                    f"{name} must be at least this ROM's {self.info[name]:g} and below 1, not {asked}. "
                    "A tighter one needs training again."
                )

        warn_if_unbalanced(**tolerances)
        return ReducedModel(rom.truncated(**tolerances))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file, replacing any old one atomically.

        Args:
            path: The file, which `load_rom` can then read.
        """
        storage.save(replace(self._rom, info=self.info), as_path(path, "path"))

    def _require_rom(self, action: str) -> Rom:
        """Return the ROM inside. For an emulator, raise an `InputError` which says that it cannot do that `action`."""
        if not isinstance(self._rom, Rom):
            raise InputError(
                f"An emulator cannot {action}; rom.npz can. Its measured errors are in info['validation']."
            )
        return self._rom
