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

FieldValues = Mapping[str, ArrayLike]  # the fields at one time step
Solve = Callable[[np.ndarray], Iterable[FieldValues] | FieldValues]  # from a row of parameters

STEADY_ADVICE = "for a problem without time, set steady = True in the model."
RESERVED = ("parameters", "parameter", "trajectory", "records")  # names that a store uses itself


class Model(Protocol):
    """A small, picklable description of a solver; it need not inherit from this class.

    Three more attributes are optional. `settings` is a JSON object of all else that decides the
    solutions: a store refuses a model whose settings differ. `arrays` maps names to
    (dimension names, array), and is stored beside the snapshots. With `steady = True`,
    the fields have no time axis, and a solve returns one dict.
    """

    @property
    def parameter_names(self) -> Sequence[str]:
        """The names of the parameters, in the order in which a row has them."""

    @property
    def fields(self) -> Mapping[str, Mapping[str, int]]:
        """Each field's dimensions with their sizes, time first.

        An example is `{"u": {"time": 51, "node": 900}}`.
        """

    def solver(self) -> Solve:
        """Build the solver. This is called once in each worker by each `run_solver`.

        Returns:
            A function that takes a row of parameters, and yields a dict of fields for each time step.
        """


def check_model(model: Model, parameters: ArrayLike | None = None) -> None:
    """Check that the engine can use a model.

    Args:
        model: An instance; see `Model`.
        parameters: One row, by name or position. With it, a trajectory is solved here too, and its states are checked.

    Raises:
        InputError: The model falls short; the message says where.
        SolveError: That solve failed.
    """
    if isinstance(model, type):
        raise InputError(f"{model.__name__} is a class. Pass an instance: {model.__name__}(...).")
    _check_members(model)
    _check_arrays(model)
    _check_dimensions(model)
    _check_serializable(model)

    if parameters is not None:
        for _ in checked_states(model, model.solver(), as_row(parameters, model.parameter_names)):
            pass


def arrays_of(model: Model) -> dict[str, tuple[Sequence[str], Any]]:
    """Return the model's optional `arrays`, each with its axes in the declared order."""
    return {
        name: (dimensions, in_order(array, dimensions, f"{type(model).__name__} has arrays[{name!r}]"))
        for name, (dimensions, array) in getattr(model, "arrays", {}).items()
    }


def is_steady(model: Model) -> bool:
    """Return the model's optional `steady`: whether its fields have no time axis."""
    return bool(getattr(model, "steady", False))


def is_plain_name(name: object) -> bool:
    """Return whether `name` is safe as a file name: a letter, and then letters, digits and _."""
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z]\w*", name))


def checked_states(model: Model, solve: Solve, parameters: np.ndarray) -> Iterator[Mapping[str, np.ndarray]]:
    """Solve for one row of `parameters`, and yield the states as they will be stored.

    Raises:
        InputError: The states are not what the model has declared.
        SolveError: A field is not finite.
    """
    who = f"The solver of {type(model).__name__}"
    steady = is_steady(model)
    time_axis = (1,) if steady else ()  # which a steady field does not declare
    shapes = {name: (*time_axis, *sizes.values()) for name, sizes in model.fields.items()}
    counts = dict.fromkeys(shapes, 0)

    for state in _states(solve, parameters, steady, who):
        stored = {}
        for name, values in state.items():
            if name not in shapes:
                raise InputError(f"{who} gave the undeclared field {name!r}. {suggestion(str(name), shapes)}")
            counts[name] += 1
            if counts[name] > shapes[name][0]:
                raise InputError(f"{who} gave more than the {shapes[name][0]} declared steps of {name!r}.")

            dimensions = list(model.fields[name])
            step_dimensions = dimensions if steady else dimensions[1:]
            who_gave = f"{who} gave {name!r}"
            stored[name] = _as_stored(in_order(values, step_dimensions, who_gave), shapes[name], who_gave)
            if not np.isfinite(stored[name]).all():
                raise SolveError(f"the {name} is not finite")
        yield stored

    for name, count in counts.items():
        if count < shapes[name][0]:
            raise InputError(f"{who} gave {count} steps of {name!r}, but 'fields' declares {shapes[name][0]}.")


def _states(solve: Solve, parameters: np.ndarray, steady: bool, who: str) -> Iterator[FieldValues]:
    """Call a user's solver, and yield its states one by one. Messages name it as `who`."""
    if not callable(solve):
        raise InputError(f"{who} is {solve!r}. Make solver() return a function of the parameters.")
    result = solve(parameters)
    if isinstance(result, Mapping) and not steady:
        raise InputError(f"{who} returned one dict. Yield one for each time step; or, {STEADY_ADVICE}")

    states = result if isinstance(result, Iterable) and not isinstance(result, Mapping) else [result]
    for state in states:
        if not isinstance(state, Mapping):
            advice = "Return a dict of fields" if steady else "Yield one dict of fields per time step"
            raise InputError(f"{who} gave a {type(state).__name__}. {advice}.")
        yield state


def _as_stored(values: Any, shape: tuple[int, ...], who_gave: str) -> np.ndarray:
    """Return one step of a field of this `shape` (steps, ...) in double precision, or raise `InputError`.

    Masked and missing entries become NaN, and what double precision cannot hold becomes infinite.
    """
    try:
        array = np.asarray(unmasked(values))
        if array.dtype.kind in "fiubO" and array.shape == shape[1:]:
            if array.dtype.kind == "O" and any(map(np.iscomplexobj, array.flat)):
                raise TypeError("it is complex")
            with np.errstate(over="ignore"):
                return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        message = f"{who_gave} as a {type(values).__name__} that is no array of real numbers ({error})."
        raise InputError(message) from None

    advice = f" The first dimension counts as time; {STEADY_ADVICE}" if array.shape == shape else ""
    raise InputError(
        f"{who_gave} as {array.dtype} of shape {array.shape}, "
        f"but 'fields' declares real values of shape {shape[1:]} per step.{advice}"
    )


def _refuse(model: Model, reason: str) -> NoReturn:
    """Raise the `InputError` that tells why a model is not usable."""
    raise InputError(f"{type(model).__name__} is not a usable model: {reason}")


def _check_members(model: Model) -> None:
    """Check that the three required members are there, and of the right kinds."""
    for attribute in ("parameter_names", "fields", "solver"):
        if not hasattr(model, attribute):
            _refuse(model, f"it has no {attribute!r}. Add it; see osmoscale.engine.Model.")
    if not callable(model.solver):
        _refuse(model, "'solver' must be a method that returns the solving function.")

    names = model.parameter_names
    are_strings = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not are_strings or len(set(names)) != len(names):
        _refuse(model, f"'parameter_names' must be a list or tuple of distinct strings, not {names!r}.")

    if not isinstance(model.fields, Mapping) or not model.fields:
        _refuse(model, "'fields' must map at least one name to its dimensions, as in {'u': {'time': 51, 'node': 900}}.")


def _check_arrays(model: Model) -> None:
    """Check that each of the optional `arrays` names all its axes, and is not named like a field."""
    for name, entry in getattr(model, "arrays", {}).items():
        if not isinstance(entry, tuple) or len(entry) != 2 or len(entry[0]) != np.ndim(entry[1]):
            _refuse(model, f"arrays[{name!r}] must be (dimension names, array), with a name for each axis.")
        if name in model.fields:
            _refuse(model, f"{name!r} is in both 'fields' and 'arrays'. Rename one.")


def _check_dimensions(model: Model) -> None:
    """Check that a store can take the names of all fields, arrays and dimensions, and that a dimension has one size."""
    shapes = list(model.fields.items())
    for name, (dimensions, array) in arrays_of(model).items():
        shapes.append((name, dict(zip(dimensions, np.shape(array)))))

    sizes: dict[str, int] = {}
    for name, shape in shapes:
        may_be_scalar = is_steady(model) and name in model.fields
        if not isinstance(shape, Mapping) or not (shape or may_be_scalar):
            _refuse(model, f"field {name!r} must map dimension names to sizes, as in {{'time': 51, 'node': 900}}.")

        for label in (name, *shape):
            if not is_plain_name(label) or label in RESERVED:
                advice = f"Use letters, digits and _, and not {RESERVED}."
                _refuse(model, f"{label!r} cannot name a field or dimension. {advice}")

        for dimension, size in shape.items():
            if not isinstance(size, int | np.integer) or size < 1:
                _refuse(model, f"the size of {dimension!r} in {name!r} must be a positive integer, not {size!r}.")
            first_size = sizes.setdefault(dimension, size)
            if size != first_size:
                _refuse(model, f"dimension {dimension!r} has sizes {first_size} and {size}. Rename one.")


def _check_serializable(model: Model) -> None:
    """Check that the settings can be stored as JSON, and that the model can be sent to workers."""
    try:
        json.dumps(dict(getattr(model, "settings", {})), allow_nan=False)
    except (TypeError, ValueError) as error:
        _refuse(model, f"'settings' must be a dict of plain JSON values ({error}).")
    try:
        cloudpickle.dumps(model)
    except Exception as error:
        _refuse(model, f"it cannot be sent to workers ({error}). Build such objects inside solver().")
