"""Shape formulas: parsed against a list of what is allowed, and never run as code."""

import ast
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.model.mesh import place

MAX_LENGTH = 1000
MAX_DEPTH = 100
VARIABLES = ("x", "y", "z", "theta", "phi", "pi", "e")
TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in (*TRIGONOMETRIC, "exp", "log", "log10", "log2", "sqrt", "sign")},
    **{prefix + name: getattr(np, "arc" + name) for prefix in ("a", "arc") for name in (*TRIGONOMETRIC, "tan2")},
    **{"abs": np.abs, "min": np.minimum, "max": np.maximum, "pow": np.power, "hypot": np.hypot},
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

Term = Callable[[dict[str, Any]], Any]


class Formula:
    """A scalar function of position. `name` says in messages where the text came from."""

    def __init__(self, text: str, name: str = "the formula") -> None:
        self.name = name
        if len(text) > MAX_LENGTH:
            raise InputError(f"{name} has {len(text)} characters; shorten it to at most {MAX_LENGTH}.")
        self.text = " ".join(text.replace("−", "-").split())
        # Replaced before parsing, because Python's ^ binds more loosely than +.
        pieces = ["**" if character == "^" else character for character in self.text]
        self._places = [place for place, piece in enumerate(pieces) for _ in piece] + [len(pieces)]
        for offset, character in enumerate("".join(pieces)):
            if not character.isascii() or not (character.isalnum() or character in "_.,+-*/() "):
                self._refuse(offset, f"{character!r} is not allowed. Use numbers, names, + - * / ^ and ( ).")
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse("".join(pieces), mode="eval").body
        except SyntaxError as error:
            offset = error.offset - 1 if error.offset else len(self._places)
            self._refuse(offset, "cannot read it. Check the brackets, and write products with *.")
        except (RecursionError, MemoryError):
            self._refuse(0, "it is nested too deeply. Simplify it.")
        self._term = self._translate(self._tree, 0)

    @property
    def canonical(self) -> str:
        """The formula in one spelling, whatever its spaces and power signs."""
        return ast.unparse(self._tree)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The values at `points` (n, d). theta is the angle in the x-y plane, phi that from the z axis."""
        x, y = points[:, 0], points[:, 1]
        z = points[:, 2] if points.shape[1] == 3 else np.zeros_like(x)
        angles = np.arctan2(y + 0.0, x), np.arctan2(np.hypot(x, y), z)  # adding 0.0 turns -0.0 into 0.0
        with np.errstate(all="ignore"):
            values = self._term(dict(zip(VARIABLES, (x, y, z, *angles, np.pi, np.e)))) + np.zeros_like(x)
        if not np.isfinite(values).all():
            point = place(points[~np.isfinite(values)][0], np.ptp(points, axis=0).max())
            raise InputError(f"{self.name} is not finite at the boundary point {point}. Change the formula.")
        return values

    def _translate(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            self._refuse(node.col_offset, f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if value > 1e300:
                    self._refuse(node.col_offset, "this number is too large.")
                return lambda _: float(value)
            case ast.Name(id=name) if name in VARIABLES:
                return lambda variables: variables[name]
            case ast.Name(id=name):
                hint = f"Write {name}(...)." if name in FUNCTIONS else suggestion(name, VARIABLES)
                self._refuse(node.col_offset, f"unknown variable {name!r}. {hint}")
            case ast.UnaryOp() if type(node.op) in OPERATORS:
                function, operands = OPERATORS[type(node.op)], [node.operand]
            case ast.BinOp() if type(node.op) in OPERATORS:
                function, operands = OPERATORS[type(node.op)], [node.left, node.right]
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in FUNCTIONS:
                    self._refuse(node.col_offset, f"unknown function {name!r}. {suggestion(name, FUNCTIONS)}")
                function, operands = FUNCTIONS[name], node.args
                if len(operands) != function.nin:
                    self._refuse(node.col_offset, f"{name} takes {function.nin} argument(s).")
            case _:
                self._refuse(node.col_offset, "only arithmetic and the usual functions are allowed.")
        terms = [self._translate(operand, depth + 1) for operand in operands]
        return lambda variables: function(*(term(variables) for term in terms))

    def _refuse(self, offset: int, reason: str) -> NoReturn:
        column = self._places[min(offset, len(self._places) - 1)]
        start = max(0, column - 40)
        excerpt = self.text[start : column + 40]
        raise InputError(f"{self.name}, column {column + 1}: {reason}\n  {excerpt}\n  {' ' * (column - start)}^")
