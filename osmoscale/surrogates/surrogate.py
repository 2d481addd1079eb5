"""A surrogate as users hold it, and its file: plain arrays and a JSON header, with no pickle."""

import json
import os
import warnings
from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import FormatError, InputError, OsmoscaleWarning, refuse_if_newer
from osmoscale.host.archives import reading_archive
from osmoscale.host.files import as_path, replacing
from osmoscale.surrogates.box import Box
from osmoscale.surrogates.features import POLYNOMIAL, Features, Kernels, Polynomials
from osmoscale.surrogates.kernels import KINDS

FORMAT = "osmoscale-surrogate"
VERSION = 1
BLOCK = 256  # points whose features a prediction holds at once


class Factors(NamedTuple):
    """The arrays that turn features into a field, which is (`mean` + features @ `weights` @ `patterns`) @ `modes`.

    There are K modes of the POD, and Q patterns that their coordinates form over time. A steady field has no axis
    of steps. These names are keys of the file.
    """

    weights: np.ndarray  # (functions, Q)
    patterns: np.ndarray  # (Q, steps, K)
    mean: np.ndarray  # (steps, K)
    modes: np.ndarray  # (K, ...)


class Surrogate:
    """A field as a function of its parameters. Get one from `engine.emulate` or `load_surrogate`.

    Attributes:
        errors: For each trajectory, the relative Euclidean error of its prediction from all the others.
        parameter_names: In the order of an array's columns; empty if the snapshots had none.
        box: (parameters, 2), the low and high ends between which it predicts.
        info: As plain JSON values: the `field`, the POD's `tolerance` and number of `modes`, the `regressor` that was
            chosen, the mean error of all `candidates`, and the `doubts` that were given as warnings.
    """

    def __init__(
        self, box: Box, features: Features, factors: Factors, errors: np.ndarray, info: dict[str, Any]
    ) -> None:
        self._box = box
        self._features = features
        self._factors = factors
        self.errors = errors
        self.parameter_names = box.names
        self.box = box.ends.copy()
        self.info = info

    def __repr__(self) -> str:
        return (
            f"<Surrogate of {self.info['field']!r} over {', '.join(self._box.labels)}, by a {self.info['regressor']}; "
            f"leave-one-out errors {self.errors.mean():.1e} on average and {self.errors.max():.1e} at most>"
        )

    def predict(self, parameters: Any) -> np.ndarray:
        """Predict the field for each row of a table.

        Args:
            parameters: A dict of columns, a list of dicts or a data frame, matched by name; or an array
                (n, parameters). One row counts as a table with n = 1.

        Returns:
            An array (n, ...), in which each field is shaped as `Snapshots.read` gives it.

        Raises:
            InputError: A parameter is missing, unknown or not finite, or lies outside `box`.
        """
        weights, patterns, mean, modes = self._factors
        points = self._box.to_unit(self._box.checked(parameters))

        fields = np.empty((len(points), *mean.shape[:-1], *modes.shape[1:]))
        for start in range(0, len(points), BLOCK):
            rows = slice(start, start + BLOCK)
            coordinates = mean + np.tensordot(self._features(points[rows]) @ weights, patterns, axes=1)
            fields[rows] = np.tensordot(coordinates, modes, axes=1)
        return fields

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the surrogate to one file, which `load_surrogate` reads.

        Args:
            path: The file to write. An old one is replaced atomically.
        """
        header = {"format": FORMAT, "format_version": VERSION, "parameter_names": self._box.names, "info": self.info}
        arrays: dict[str, Any] = {
            "header": json.dumps(header),
            "box": self._box.ends,
            "is_log": self._box.is_log,
            "errors": self.errors,
            **self._features._asdict(),
            **self._factors._asdict(),
        }
        with replacing(as_path(path, "path")) as file:
            np.savez(file, **arrays)


def load_surrogate(path: str | os.PathLike[str]) -> Surrogate:
    """Load what `Surrogate.save` wrote, and repeat any warnings of its making. This needs NumPy alone.

    Args:
        path: The surrogate's file.

    Returns:
        The `Surrogate`.

    Raises:
        InputError: The file cannot be opened.
        FormatError: It is cut, foreign, or from a newer release.
    """
    path = as_path(path, "path")
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the file that Surrogate.save wrote.") from None

    if_damaged = f"{path} is cut, damaged or not an osmoscale surrogate. Copy it again."
    with file, reading_archive(file, if_damaged) as archive:
        surrogate = _read(archive, str(path))

    for doubt in surrogate.info["doubts"]:
        warnings.warn(doubt, OsmoscaleWarning, stacklevel=2)
    return surrogate


def _read(archive: Any, path: str) -> Surrogate:
    """Build the surrogate from its open archive. The `path` is for messages."""
    header = json.loads(str(archive["header"])) if "header" in archive else {}
    if header.get("format") != FORMAT:
        raise FormatError(f"{path} is not an osmoscale surrogate. For rom.npz and emulator.npz, use load_rom.")
    refuse_if_newer(path, header["format_version"], VERSION)

    kind = str(archive["kind"])
    classes = {POLYNOMIAL: Polynomials} | dict.fromkeys(KINDS, Kernels)
    features_class = classes[kind]
    feature_arrays = [archive[name] for name in features_class._fields if name != "kind"]
    features = features_class(kind, *feature_arrays)

    box = Box(tuple(header["parameter_names"]), archive["box"], archive["is_log"])
    factors = Factors._make(archive[name] for name in Factors._fields)
    return Surrogate(box, features, factors, archive["errors"], header["info"])
