"""The file `rom.npz`: plain arrays and a JSON header, with no pickle."""

import json
from dataclasses import fields
from typing import Any, BinaryIO

import numpy as np

from osmoscale.errors import FormatError
from osmoscale.model.coefficients import NAMES
from osmoscale.model.mesh import Mesh
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.problem import Problem
from osmoscale.online.operators import FIELDS, Form, Operators, Space

FORMAT, FORMAT_VERSION = "osmoscale-rom", 1


def _arrays(kind: Any) -> list[str]:
    return [field.name for field in fields(kind) if field.type is np.ndarray]


def write(file: BinaryIO, problem: Problem, operators: Operators, info: dict[str, Any]) -> None:
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "end": problem.end,
        "steps": problem.steps,
        "parameters": list(problem.space.ranges.items()),
        "shapes": list(problem.shapes.items()),
        "is_round": problem.is_round,
        "info": info,
    }
    arrays: dict[str, Any] = {
        "header": json.dumps(header),
        "points": problem.mesh.points,
        "cells": problem.mesh.cells,
    }
    arrays |= {name: getattr(operators, name) for name in _arrays(Operators)}
    for group, part in (*operators.spaces.items(), *operators.forms.items()):
        arrays |= {f"{group}.{name}": getattr(part, name) for name in _arrays(part)}
    np.savez(file, **arrays)


def read(file: BinaryIO, path: str) -> tuple[Problem, Operators, dict[str, Any]]:
    try:
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"])) if "header" in archive else {}
            if header.get("format") != FORMAT:
                raise FormatError(f"{path} is not an osmoscale ROM. Give the rom.npz that training wrote.")
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise FormatError(f"{path} has format {version}, from a newer release. Upgrade osmoscale.")

            def load(kind: Any, prefix: str = "") -> dict[str, Any]:
                return {name: archive[prefix + name] for name in _arrays(kind)}

            operators = Operators(
                **load(Operators),
                spaces={name: Space(**load(Space, f"{name}.")) for name in FIELDS},
                forms={name: Form(**load(Form, f"{name}.")) for name in NAMES},
            )
            mesh, space = (
                Mesh(archive["points"], archive["cells"]),
                ParameterSpace(dict(header["parameters"])),
            )
            problem = Problem(mesh, header["end"], header["steps"], space, dict(header["shapes"]), header["is_round"])
            return problem, operators, header["info"]
    except (FormatError, MemoryError):
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise FormatError(
            f"{path} is cut, damaged or not an osmoscale ROM. Copy it again, or run the training command again."
        ) from error
