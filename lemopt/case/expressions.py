"""Formulas in case files: checked against a whitelist, then built as UFL. Nothing is executed."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from lemopt.errors import InputError, suggestion
from lemopt.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH
from lemopt.sides import AXES

_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
_MANY = range(2, MAX_EXPRESSION_DEPTH)
_ARGUMENT_COUNTS = dict.fromkeys((*_UNARY, "abs", "sign"), range(1, 2)) | {
    "atan2": range(2, 3),
    "where": range(3, 4),
    "hypot": _MANY,
    "min": _MANY,
    "max": _MANY,
}
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_COMPARISONS: dict[type, Callable] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Expression:
    """A number, or a formula of the given variables."""

    def __init__(self, source: str | float, variables: tuple[str, ...] = AXES) -> None:
        self.text = str(source).strip()
        self.names: set[str] = set()
        self._variables = variables
        if len(self.text) > MAX_EXPRESSION_LENGTH:
            raise InputError(f"The expression is longer than {MAX_EXPRESSION_LENGTH} characters.")
        plain = " ".join(self.text.replace("^", "**").replace("−", "-").replace("–", "-").split())
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(plain, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise self._too_deep() from None
            raise self._error("is not a formula. Write it as in 2 * sin(pi * x)") from None
        self._check(self._tree, 1)

    def __call__(self, **variables: Any) -> Any:
        """Return a float if the formula is constant, and UFL otherwise."""
        if missing := sorted(self.names - set(variables)):
            raise self._error(f"uses {missing[0]}, but only {', '.join(variables)} exist here")
        try:
            return _build(self._tree, _CONSTANTS | variables)
        except (ArithmeticError, ValueError) as error:
            raise self._error(f"has no finite real value ({error})") from None

    def at(self, mesh: Any) -> Any:
        """Build the formula on the coordinates of a mesh."""
        import ufl

        return self(**dict(zip(AXES, ufl.SpatialCoordinate(mesh))))

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_EXPRESSION_DEPTH:
            raise self._too_deep()
        children: list[ast.expr] = []
        match node:
            case ast.Constant(value=value) if type(value) in (int, float):
                pass
            case ast.Name(id=name) if name in self._variables:
                self.names.add(name)
            case ast.Name(id=name):
                if name not in _CONSTANTS:
                    known = [*self._variables, *_CONSTANTS]
                    raise self._error(f"has the unknown name '{name}'", suggestion(name, known))
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                children = [node.left, node.right]
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                children = [node.operand]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                children = self._check_call(name, arguments)
            case ast.Compare():
                raise self._error(
                    "has a comparison outside where(a < b, then, else)",
                    "A shape is the set where its formula is negative: write a - b for a < b.",
                )
            case _:
                raise self._error(
                    "has something other than numbers, names, + - * / ** and function calls",
                    f"The functions are {', '.join(_ARGUMENT_COUNTS)}.",
                )
        for child in children:
            self._check(child, depth + 1)

    def _check_call(self, name: str, arguments: list[ast.expr]) -> list[ast.expr]:
        if name not in _ARGUMENT_COUNTS:
            raise self._error(
                f"has the unknown function '{name}'", suggestion(name, _ARGUMENT_COUNTS)
            )
        if len(arguments) not in _ARGUMENT_COUNTS[name]:
            raise self._error(f"gives {name} the wrong number of arguments")
        if name != "where":
            return arguments
        match arguments[0]:
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                return [left, right, *arguments[1:]]
        raise self._error("needs one comparison first, as in where(x < 0.5, 1, 0)")

    def _too_deep(self) -> InputError:
        return self._error(f"is nested more than {MAX_EXPRESSION_DEPTH} deep. Simplify it")

    def _error(self, fault: str, mend: str = "") -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"The expression {shown!r} {fault}. {mend}".strip())


def _build(node: Any, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant():
            value = float(node.value)  # type: ignore[arg-type]
        case ast.Name():
            value = names[node.id]
        case ast.UnaryOp():
            value = _OPERATORS[type(node.op)](_build(node.operand, names))
        case ast.BinOp():
            value = _OPERATORS[type(node.op)](_build(node.left, names), _build(node.right, names))
        case ast.Compare():
            sides = _build(node.left, names), _build(node.comparators[0], names)
            return _COMPARISONS[type(node.ops[0])](*sides)
        case _:
            value = _apply(node.func.id, [_build(argument, names) for argument in node.args])
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError("a part of it is complex or too large")
    return value


def _apply(name: str, arguments: list[Any]) -> Any:
    if name == "where" and isinstance(arguments[0], bool):
        return arguments[1] if arguments[0] else arguments[2]
    if all(isinstance(argument, float) for argument in arguments):
        plain: dict[str, Callable] = {"abs": abs, "min": min, "max": max}
        plain["sign"] = lambda value: float((value > 0) - (value < 0))
        return (plain.get(name) or getattr(math, name))(*arguments)
    import ufl  # late, so that checking a case file stays quick

    if name in ("min", "max"):
        return reduce(getattr(ufl, f"{name}_value"), arguments)
    if name == "hypot":
        return ufl.sqrt(sum(argument**2 for argument in arguments))
    special: dict[str, Callable] = {"abs": abs, "log": ufl.ln, "where": ufl.conditional}
    return (special.get(name) or getattr(ufl, name))(*arguments)
