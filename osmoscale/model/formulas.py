"""Shape formulas: parsed against a list of what is allowed, and never run as code."""

import ast
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.model.mesh import format_point

MAX_LENGTH = 1000  # characters
MAX_DEPTH = 100  # operations within each other
MAX_NUMBER = 1e300
EXCERPT = 40  # characters on either side of a mistake, which its message shows
VARIABLES = ("x", "y", "z", "theta", "phi", "pi", "e")
TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in (*TRIGONOMETRIC, "exp", "log", "log10", "log2", "sqrt", "sign")},
    **{prefix + name: getattr(np, "arc" + name) for prefix in ("a", "arc") for name in (*TRIGONOMETRIC, "tan2")},
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "pow": np.power,
    "hypot": np.hypot,
}
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}

Term = Callable[[dict[str, Any]], Any]  # a part of a formula: from the values of the `VARIABLES` to its own


class Formula:
    """A scalar function of position. `name` says in messages where the text came from."""

    def __init__(self, text: str, name: str = "the formula") -> None:
        self.name = name
        if len(text) > MAX_LENGTH:
            raise InputError(f"{name} has {len(text)} characters; shorten it to at most {MAX_LENGTH}.")
        self.text = " ".join(text.replace("−", "-").split())

        # Replaced before parsing, because Python's ^ binds more loosely than +.
        pieces = ["**" if character == "^" else character for character in self.text]
        # For each character of that source, and for its end, the column in `text`.
        self._columns = [column for column, piece in enumerate(pieces) for _ in piece] + [len(pieces)]
        self._tree = self._parse("".join(pieces))
        self._term = self._translate(self._tree, 0)

    @property
    def canonical(self) -> str:
        """The formula in one spelling, whatever its spaces and power signs."""
        return ast.unparse(self._tree)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values (n,) at `points` (n, d). Raises `InputError` if one is not finite."""
        x = points[:, 0]
        y = points[:, 1]
        z = points[:, 2] if points.shape[1] == 3 else np.zeros_like(x)
        theta = np.arctan2(y + 0.0, x)  # the angle in the x-y plane. Adding 0.0 turns -0.0 into 0.0
        phi = np.arctan2(np.hypot(x, y), z)  # the angle from the z axis
        variables = {"x": x, "y": y, "z": z, "theta": theta, "phi": phi, "pi": np.pi, "e": np.e}

        with np.errstate(all="ignore"):
            values = self._term(variables) + np.zeros_like(x)  # an array, also for a constant formula
        if not np.isfinite(values).all():
            point = format_point(points[~np.isfinite(values)][0], np.ptp(points, axis=0).max())
            raise InputError(f"{self.name} is not finite at the boundary point {point}. Change the formula.")
        return values

    def _parse(self, source: str) -> ast.expr:
        """Return the syntax tree of the formula's `source`, in which powers are written as in Python."""
        for offset, character in enumerate(source):
            if not character.isascii() or not (character.isalnum() or character in "_.,+-*/() "):
                self._refuse(offset, f"{character!r} is not allowed. Use numbers, names, + - * / ^ and ( ).")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source, mode="eval").body
        except SyntaxError as error:
            offset = error.offset - 1 if error.offset else len(self._columns)
            self._refuse(offset, "cannot read it. Check the brackets, and write products with *.")
        except (RecursionError, MemoryError):
            self._refuse(0, "it is nested too deeply. Simplify it.")

    def _translate(self, node: ast.expr, depth: int) -> Term:
        """Return the function that evaluates a `node` of the tree. Any kind of node that is not listed is refused."""
        if depth > MAX_DEPTH:
            self._refuse(node.col_offset, f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if value > MAX_NUMBER:
                    self._refuse(node.col_offset, "this number is too large.")
                return lambda _: float(value)
            case ast.Name(id=name) if name in VARIABLES:
                return lambda variables: variables[name]
            case ast.Name(id=name):
                hint = f"Write {name}(...)." if name in FUNCTIONS else suggestion(name, VARIABLES)
                self._refuse(node.col_offset, f"unknown variable {name!r}. {hint}")
            case ast.UnaryOp() if type(node.op) in OPERATORS:
                function = OPERATORS[type(node.op)]
                operands = [node.operand]
            case ast.BinOp() if type(node.op) in OPERATORS:
                function = OPERATORS[type(node.op)]
                operands = [node.left, node.right]
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in FUNCTIONS:
                    self._refuse(node.col_offset, f"unknown function {name!r}. {suggestion(name, FUNCTIONS)}")
                function = FUNCTIONS[name]
                operands = node.args
                if len(operands) != function.nin:
                    self._refuse(node.col_offset, f"{name} takes {function.nin} argument(s).")
            case _:
                self._refuse(node.col_offset, "only arithmetic and the usual functions are allowed.")

        terms = [self._translate(operand, depth + 1) for operand in operands]
        return lambda variables: function(*(term(variables) for term in terms))

    def _refuse(self, offset: int, reason: str) -> NoReturn:
        """Raise an `InputError` that points at the character of the text which gave that `offset` in the source."""
        column = self._columns[min(offset, len(self._columns) - 1)]
        start = max(0, column - EXCERPT)
        excerpt = self.text[start : column + EXCERPT]
        raise InputError(f"{self.name}, column {column + 1}: {reason}\n  {excerpt}\n  {' ' * (column - start)}^")
