"""UFL formulas of x evaluated by numpy, since Firedrake would compile a kernel for each."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes as c
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal
from ufl.domain import extract_unique_domain

_OPERATIONS: dict[type, Callable] = {
    c.Sum: np.add,
    c.Product: np.multiply,
    c.Division: np.divide,
    c.Power: np.power,
    c.Abs: np.abs,
    c.Sqrt: np.sqrt,
    c.Exp: np.exp,
    c.Ln: np.log,
    c.Sin: np.sin,
    c.Cos: np.cos,
    c.Tan: np.tan,
    c.Sinh: np.sinh,
    c.Cosh: np.cosh,
    c.Tanh: np.tanh,
    c.Atan: np.arctan,
    c.Atan2: np.arctan2,
    c.MinValue: np.fmin,  # which, like the kernels, pass over NaN
    c.MaxValue: np.fmax,
    c.LT: np.less,
    c.GT: np.greater,
    c.LE: np.less_equal,
    c.GE: np.greater_equal,
    c.EQ: np.equal,
    c.Conditional: np.where,
    c.Conj: np.asarray,
    c.Indexed: lambda tensor, index: tensor[index],
    c.Zero: lambda: 0.0,
}
LARGEST = 3000  # nodes; UFL expands a part anew each time that it is used
_TERMINALS = (c.ConstantValue, c.MultiIndex, c.SpatialCoordinate)


def evaluated(formula: Expr, mesh: fd.MeshGeometry, points: np.ndarray) -> np.ndarray | None:
    """Its values at the points; or None if it holds more than x, Constants and usual functions."""
    for terminal in traverse_unique_terminals(formula):
        foreign = isinstance(terminal, c.SpatialCoordinate) and (
            extract_unique_domain(terminal) is not mesh
        )
        if foreign or not isinstance(terminal, _TERMINALS):
            return None
    if _size_as_a_tree(formula) > LARGEST:
        return None
    plain, result = expand_derivatives(formula), np.empty((len(points), *formula.ufl_shape))
    with suppress(KeyError, ValueError, TypeError), np.errstate(all="ignore"):
        for index in np.ndindex(formula.ufl_shape):
            result[:, *index] = _scalar(expand_indices(plain[index] if index else plain), points)
        return result
    return None


def _size_as_a_tree(formula: Expr) -> int:
    sizes: dict[Expr, int] = {}
    for node in unique_post_traversal(formula):
        sizes[node] = 1 + sum(sizes[part] for part in node.ufl_operands)
    return sizes[formula]


def _scalar(formula: Expr, points: np.ndarray) -> Any:
    known: dict[Expr, Any] = {}
    for node in unique_post_traversal(formula):
        if isinstance(node, c.SpatialCoordinate):
            known[node] = points.T
        elif isinstance(node, fd.Constant):
            known[node] = node.dat.data_ro.reshape(node.ufl_shape)
        elif isinstance(node, c.MultiIndex):
            known[node] = tuple(map(int, node))
        elif isinstance(node, c.RealValue):
            known[node] = float(node)
        else:
            known[node] = _OPERATIONS[type(node)](*(known[part] for part in node.ufl_operands))
    return known[formula]
