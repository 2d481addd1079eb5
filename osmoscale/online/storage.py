"""The files `rom.npz` and `emulator.npz`: plain arrays and a JSON header, with no pickle.

Each array of the model is an entry, whose name is that of its field after a prefix that says whose it is:

    extension                        of the `Operators`
    concentration.significance       of one of their `Space`s, or of a `ReducedForm` as in c6.tensor
    from_12.velocity_basis           of the `Window` that starts at step 12, which has spaces and forms in turn
    outputs_fit.weights              of an emulator's `Polynomial`
"""

import io
import json
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from osmoscale.errors import FormatError, InputError, refuse_if_newer
from osmoscale.host.archives import reading_archive
from osmoscale.host.files import replacing
from osmoscale.model.forms import FIELDS, Form
from osmoscale.model.mesh import Mesh
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.emulator import PARTS, Emulator
from osmoscale.online.operators import Operators, ReducedForm, Space, Window, packed, unpacking
from osmoscale.online.polynomials import Polynomial
from osmoscale.online.rom import Rom

# The two formats, as a header names them, and their latest versions.
ROM = "osmoscale-rom"
EMULATOR = "osmoscale-emulator"
VERSIONS = {ROM: 5, EMULATOR: 3}

# A model that needs no more is written in these, which earlier releases can read.
OTHER_MOTION_VERSIONS = {ROM: 5, EMULATOR: 3}
PAPER_MOTION_VERSIONS = {ROM: 4, EMULATOR: 2}
EVEN_EULER_VERSIONS = {ROM: 3, EMULATOR: 1}

PACKED_FORMS = [form for form in Form if form.is_symmetric]  # of which a window stores the upper triangles
FIRST_PACKED_VERSION = 3  # of a ROM. Before it, windows have those matrices whole

Model = Rom | Emulator


def load(path: Path) -> Model:
    """Read a ROM or an emulator from a file, or from the `rom.npz` of a campaign folder."""
    if path.is_dir():
        path = path / "rom.npz"
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the rom.npz that training wrote.") from None
    with file:
        return _read(file, str(path))


def load_rom_only(path: Path) -> Rom:
    """Read a ROM as `load` does, and refuse an emulator."""
    return _require_rom(load(path), str(path))


def load_if_made_from(path: Path, inputs: str) -> Model | None:
    """Return the model in that file, if it is whole and `inputs` is the digest of what it was made from."""
    with suppress(InputError):
        model = load(path)
        if model.info.get("inputs") == inputs:
            return model
    return None


def from_bytes(content: Any) -> Rom:
    """Read a ROM from a buffer with the content of its file."""
    source = "A stored ROM"
    return _require_rom(_read(io.BytesIO(content), source), source)


def save(model: Model, path: Path) -> None:
    """Write the model to a file, replacing any old one atomically."""
    with replacing(path) as file:
        _write(file, model)


def to_bytes(model: Model) -> memoryview:
    """Return the content of the model's file."""
    file = io.BytesIO()
    _write(file, model)
    return file.getbuffer()


def _require_rom(model: Model, source: str) -> Rom:
    """Return the `model`, unless it is an emulator. `source` names its file in the message."""
    if not isinstance(model, Rom):
        raise FormatError(f"{source} holds an emulator in place of the ROM. Run the training command again.")
    return model


def _array_fields(kind: Any) -> list[str]:
    """Return the names of the fields that are arrays, for a dataclass or an instance of one."""
    return [field.name for field in fields(kind) if field.type is np.ndarray]


# Writing


def _write(file: BinaryIO, model: Model) -> None:
    """Write the header, the mesh, and the arrays of all parts of the model."""
    mesh = model.problem.mesh
    entries: dict[str, Any] = {"header": json.dumps(_header(model)), "points": mesh.points, "cells": mesh.cells}
    for prefix, part in _parts_by_prefix(model).items():
        for name, array in _entries(part).items():
            entries[prefix + name] = array
    np.savez(file, **entries)


def _header(model: Model) -> dict[str, Any]:
    """Return all of the model that is not an array, as plain JSON values."""
    problem = model.problem
    file_format = ROM if isinstance(model, Rom) else EMULATOR
    return {
        "format": file_format,
        "format_version": _least_versions(problem)[file_format],
        **asdict(problem.grid),
        "parameters": list(problem.space.ranges.items()),
        "shapes": list(problem.shapes.items()),
        "is_round": problem.is_round,
        "radius": problem.radius,
        "centre": problem.centre,
        **problem.motion,
        "logarithmic": problem.space.logarithmic,
        "windows": [window.start for window in model.operators.windows],
        "info": model.info,
    }


def _least_versions(problem: Problem) -> dict[str, int]:
    """Return the oldest version of each format that can hold a model of this problem."""
    if problem.motion:
        return OTHER_MOTION_VERSIONS
    return EVEN_EULER_VERSIONS if problem.grid.is_even_euler else PAPER_MOTION_VERSIONS


def _parts_by_prefix(model: Model) -> dict[str, Any]:
    """Return the dataclasses that hold the model's arrays, by the prefix of their entries."""
    owners: dict[str, Operators | Window] = {"": model.operators}
    for window in model.operators.windows:
        owners[f"from_{window.start}."] = _packed_window(window)

    parts: dict[str, Any] = dict(owners)
    for prefix, owner in owners.items():
        for name, space in owner.spaces.items():
            parts[f"{prefix}{name}."] = space
        for form, reduced in owner.forms.items():
            parts[f"{prefix}{form}."] = reduced

    if isinstance(model, Emulator):
        for name, polynomial in model.polynomials.items():
            parts[f"{name}_fit."] = polynomial
    return parts


def _entries(part: Any) -> dict[str, np.ndarray]:
    """Return a part's arrays by their names in the file.

    No form has both a floor and the modes of a factor, so one entry "values" has either.
    """
    entries = {name: getattr(part, name) for name in _array_fields(part)}
    if isinstance(part, ReducedForm):
        floor = entries.pop("floor")
        factor_modes = entries.pop("factor_modes")
        entries["values"] = floor[None, :, None] if np.isfinite(floor).any() else factor_modes
    return entries


def _packed_window(window: Window) -> Window:
    """Return the window with only the upper triangles of its symmetric matrices."""
    forms = dict(window.forms)
    for form in PACKED_FORMS:
        forms[form] = replace(forms[form], tensor=packed(forms[form].tensor))
    return replace(window, forms=forms)


# Reading


def _read(file: BinaryIO, source: str) -> Model:
    """Read a model of any version up to the latest. `source` names the file in the message of a `FormatError`."""
    if_damaged = f"{source} is cut, damaged or not an osmoscale ROM. Copy it again, or run the training command again."
    with reading_archive(file, if_damaged) as archive:
        header = json.loads(str(archive["header"])) if "header" in archive else {}
        if header.get("format") not in VERSIONS:
            raise FormatError(f"{source} is not an osmoscale ROM. Give the rom.npz that training wrote.")
        refuse_if_newer(source, header["format_version"], VERSIONS[header["format"]])

        operators = _read_operators(archive, header)
        problem = _read_problem(archive, header)
        if header["format"] == ROM:
            return Rom(problem, operators, header["info"])

        polynomials = {name: _read_part(Polynomial, archive, f"{name}_fit.") for name in PARTS}
        return Emulator(problem, operators, header["info"], polynomials)


def _read_problem(archive: Any, header: dict[str, Any]) -> Problem:
    """Read the problem. Settings that the header leaves out take their defaults."""
    mesh = Mesh(archive["points"], archive["cells"])
    space = ParameterSpace(dict(header["parameters"]), tuple(header.get("logarithmic", ())))
    geometry = {key: header[key] for key in ("is_round", "radius", "centre", "extension", "sliding") if key in header}
    grid_settings = {field.name: header[field.name] for field in fields(TimeGrid) if field.name in header}
    return Problem(mesh, TimeGrid(**grid_settings), space, dict(header["shapes"]), **geometry)


def _read_operators(archive: Any, header: dict[str, Any]) -> Operators:
    """Read the operators, with the windows that the header lists."""
    windows = [_read_owner(Window, archive, f"from_{start}.", start=start) for start in header.get("windows", [])]
    if header["format_version"] >= FIRST_PACKED_VERSION:
        windows = [_unpacked_window(window) for window in windows]

    # Files that name no scheme have no restriction. Their steps are Euler's, which do not use it.
    restriction = archive["restriction"] if "scheme" in header else np.zeros_like(archive["extension"].T)
    return _read_owner(Operators, archive, "", windows=windows, restriction=restriction)


def _read_owner(kind: Any, archive: Any, prefix: str, **other_fields: Any) -> Any:
    """Read the `Operators` or a `Window`, with those spaces and forms that the archive has under its `prefix`."""
    spaces = {}
    for name in FIELDS:
        if f"{prefix}{name}.significance" in archive:
            spaces[name] = _read_part(Space, archive, f"{prefix}{name}.")

    forms = {}
    for form in Form:
        if f"{prefix}{form}.tensor" in archive:
            forms[form] = _read_form(form, archive, f"{prefix}{form}.")

    return _read_part(kind, archive, prefix, spaces=spaces, forms=forms, **other_fields)


def _read_form(form: Form, archive: Any, prefix: str) -> ReducedForm:
    """Read a form, whose entry "values" has the modes of its factor, or its floor, or nothing."""
    values = archive[prefix + "values"]
    points = values.shape[1]

    factor_modes = np.empty((0, points, 0))
    floor = np.full(points, -np.inf)
    if form.factor:
        factor_modes = values
    elif values.size:
        floor = values[0, :, 0]
    return _read_part(ReducedForm, archive, prefix, factor_modes=factor_modes, floor=floor)


def _read_part(kind: Any, archive: Any, prefix: str, **other_fields: Any) -> Any:
    """Build a dataclass of that `kind` from `other_fields`, and its remaining arrays from the entries at `prefix`."""
    arrays = {name: archive[prefix + name] for name in _array_fields(kind) if name not in other_fields}
    return kind(**arrays, **other_fields)


def _unpacked_window(window: Window) -> Window:
    """Undo `_packed_window`."""
    forms = dict(window.forms)
    for form in PACKED_FORMS:
        places = unpacking(len(window.spaces[form.space].significance))
        forms[form] = replace(forms[form], tensor=forms[form].tensor.take(places, axis=1))
    return replace(window, forms=forms)
