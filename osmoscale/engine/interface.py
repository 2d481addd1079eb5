"""What the engine asks of a model, and a check that says where a class falls short."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Protocol

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from osmoscale.errors import InputError, SolveError, suggestion
from osmoscale.labels.axes import in_order
from osmoscale.labels.numbers import unmasked
from osmoscale.labels.tables import as_row

Solve = Callable[[np.ndarray], Iterable[Mapping[str, ArrayLike]] | Mapping[str, ArrayLike]]
STEADY = "for a problem without time, set steady = True in the model."
RESERVED = ("parameters", "parameter", "trajectory", "records")


class Model(Protocol):
    """A small, picklable description of a solver; it need not inherit from this class.

    Three more attributes are optional. `settings` is a JSON object of all else that decides the
    solutions: a store refuses a model whose settings differ. `arrays` maps names to
    (dimension names, array), and is stored beside the snapshots. With `steady = True`,
    the fields have no time axis, and a solve returns one dict.
    """

    @property
    def parameter_names(self) -> Sequence[str]: ...

    @property
    def fields(self) -> Mapping[str, Mapping[str, int]]:
        """Each field's dimensions with their sizes, time first: {"u": {"time": 51, "node": 900}}."""

    def solver(self) -> Solve:
        """Called once in each worker by each `run_solver`. The result takes a row, and yields a dict per step."""


def check_model(model: Model, parameters: ArrayLike | None = None) -> None:
    """Check that the engine can use a model.

    Args:
        model: An instance; see `Model`.
        parameters: One row, by name or position. With it, a trajectory is solved here too, and its states are checked.

    Raises:
        InputError: Names what is wrong.
        SolveError: That solve failed.
    """

    def refuse(reason: str) -> NoReturn:
        raise InputError(f"{type(model).__name__} is not a usable model: {reason}")

    if isinstance(model, type):
        raise InputError(f"{model.__name__} is a class. Pass an instance: {model.__name__}(...).")
    for attribute in ("parameter_names", "fields", "solver"):
        if not hasattr(model, attribute):
            refuse(f"it has no {attribute!r}. Add it; see osmoscale.engine.Model.")
    if not callable(model.solver):
        refuse("'solver' must be a method that returns the solving function.")
    names = model.parameter_names
    if not isinstance(names, list | tuple) or len({n for n in names if isinstance(n, str)}) != len(names):
        refuse(f"'parameter_names' must be a list or tuple of distinct strings, not {names!r}.")
    if not isinstance(model.fields, Mapping) or not model.fields:
        refuse("'fields' must map at least one name to its dimensions, as in {'u': {'time': 51, 'node': 900}}.")
    shapes = list(model.fields.items())
    for name, entry in getattr(model, "arrays", {}).items():
        if not isinstance(entry, tuple) or len(entry) != 2 or len(entry[0]) != np.ndim(entry[1]):
            refuse(f"arrays[{name!r}] must be (dimension names, array), with a name for each axis.")
        if name in model.fields:
            refuse(f"{name!r} is in both 'fields' and 'arrays'. Rename one.")
    for name, (dimensions, array) in arrays_of(model).items():
        shapes.append((name, dict(zip(dimensions, np.shape(array)))))
    sizes: dict[str, int] = {}
    for name, shape in shapes:
        if not isinstance(shape, Mapping) or not (shape or (is_steady(model) and name in model.fields)):
            refuse(f"field {name!r} must map dimension names to sizes, as in {{'time': 51, 'node': 900}}.")
        for label in (name, *shape):
            if not is_plain_name(label) or label in RESERVED:
                refuse(f"{label!r} cannot name a field or dimension. Use letters, digits and _, and not {RESERVED}.")
        for dimension, size in shape.items():
            if not isinstance(size, int | np.integer) or size < 1:
                refuse(f"the size of {dimension!r} in {name!r} must be a positive integer, not {size!r}.")
            if sizes.setdefault(dimension, size) != size:
                refuse(f"dimension {dimension!r} has sizes {sizes[dimension]} and {size}. Rename one.")
    try:
        json.dumps(dict(getattr(model, "settings", {})), allow_nan=False)
    except (TypeError, ValueError) as error:
        refuse(f"'settings' must be a dict of plain JSON values ({error}).")
    try:
        cloudpickle.dumps(model)
    except Exception as error:
        refuse(f"it cannot be sent to workers ({error}). Build such objects inside solver().")
    if parameters is not None:
        for _ in checked_states(model, model.solver(), as_row(parameters, names)):
            pass


def arrays_of(model: Model) -> dict[str, tuple[Sequence[str], Any]]:
    """The model's `arrays`, each with its axes in the declared order."""
    return {
        name: (dimensions, in_order(array, dimensions, f"{type(model).__name__} has arrays[{name!r}]"))
        for name, (dimensions, array) in getattr(model, "arrays", {}).items()
    }


def is_steady(model: Model) -> bool:
    return bool(getattr(model, "steady", False))


def is_plain_name(name: object) -> bool:
    """Whether `name` is safe as a file name."""
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z]\w*", name))


def checked_states(model: Model, solve: Solve, parameters: np.ndarray) -> Iterator[Mapping[str, np.ndarray]]:
    """The solver's states as they will be stored, held to what the model declared."""
    who, steady = f"The solver of {type(model).__name__}", is_steady(model)
    if not callable(solve):
        raise InputError(f"{who} is {solve!r}. Make solver() return a function of the parameters.")
    shapes = {name: (1,) * steady + tuple(shape.values()) for name, shape in model.fields.items()}
    counts, states = dict.fromkeys(shapes, 0), solve(parameters)
    if isinstance(states, Mapping) and not steady:
        raise InputError(f"{who} returned one dict. Yield one for each time step; or, {STEADY}")
    for state in states if isinstance(states, Iterable) and not isinstance(states, Mapping) else [states]:
        if not isinstance(state, Mapping):
            advice = "Return a dict of fields" if steady else "Yield one dict of fields per time step"
            raise InputError(f"{who} gave a {type(state).__name__}. {advice}.")
        stored = {}
        for name, values in state.items():
            if name not in shapes:
                raise InputError(f"{who} gave the undeclared field {name!r}. {suggestion(str(name), shapes)}")
            counts[name] += 1
            if counts[name] > shapes[name][0]:
                raise InputError(f"{who} gave more than the {shapes[name][0]} declared steps of {name!r}.")
            dimensions = list(model.fields[name])[0 if steady else 1 :]
            ordered = in_order(values, dimensions, f"{who} gave {name!r}")
            stored[name] = _as_stored(ordered, shapes[name], f"{who} gave {name!r}")
            if not np.isfinite(stored[name]).all():
                raise SolveError(f"the {name} is not finite")
        yield stored
    for name, count in counts.items():
        if count < shapes[name][0]:
            raise InputError(f"{who} gave {count} steps of {name!r}, but 'fields' declares {shapes[name][0]}.")


def _as_stored(values: Any, shape: tuple[int, ...], who: str) -> np.ndarray:
    """Masked and missing entries become NaN, and what double precision cannot hold infinite."""
    try:
        array = np.asarray(unmasked(values))
        if array.dtype.kind in "fiubO" and array.shape == shape[1:]:
            if array.dtype.kind == "O" and any(map(np.iscomplexobj, array.flat)):
                raise TypeError("it is complex")
            with np.errstate(over="ignore"):
                return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{who} as a {type(values).__name__} that is no array of real numbers ({error}).") from None
    advice = f" The first dimension counts as time; {STEADY}" if array.shape == shape else ""
    raise InputError(
        f"{who} as {array.dtype} of shape {array.shape}, "
        f"but 'fields' declares real values of shape {shape[1:]} per step.{advice}"
    )
