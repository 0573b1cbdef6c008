"""Takes a term apart: what each summand of each of its sums adds to the derivative."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from lemopt.core.forms import Constant
from lemopt.derivatives.terms import Term, assembled
from lemopt.envelope import Envelope

MOST_SUMMANDS = 100  # of one term; further sums are left whole
LONGEST_TEXT = 120
PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer)
WRAPPERS = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Conj)
LINEAR = (*WRAPPERS, classes.Division, classes.Transposed, classes.Sym, classes.Trace)


@dataclass(eq=False)
class Part:
    """A term or a summand in it, and what that adds to the derivative."""

    term: Term
    rows: np.ndarray
    text: str = ""  # empty for the whole term
    summand: Expr | None = None
    transposed: np.ndarray | None = None  # the rows if it were transposed
    inner: list[Part] = field(default_factory=list)  # the summands within it


def summands(term: Term, integrals: Sequence[ufl.Integral], phases: Envelope) -> list[Part]:
    """Each summand gets a weight, so one kernel serves all, and with one quadrature rule."""
    if not integrals:
        return []
    weighing = _Weighing(term)
    form = ufl.Form([i.reconstruct(weighing.summand(i.integrand())[0]) for i in integrals])

    def with_weights(changes: dict[int, float]) -> np.ndarray:
        weights = np.tile([1.0, 0.0], len(weighing.parts))
        weights[list(changes)] = list(changes.values())
        weighing.weights.assign(np.resize(weights, weighing.weights.ufl_shape))
        return assembled(form, phases)

    whole = with_weights({})
    for number, part in enumerate(weighing.parts):
        without = with_weights({2 * number: 0})
        part.rows = whole - without
        part.transposed = with_weights({2 * number: 0, 2 * number + 1: 1}) - without
    if len(term.integrals(phases)) == 1:
        weighing.parts[0].text = ""
    return weighing.parts


class _Weighing:
    """Rewrites the summand s number k as weights[2k] s + weights[2k + 1] sᵀ."""

    def __init__(self, term: Term) -> None:
        self.parts: list[Part] = []
        self.weights = Constant(np.zeros(2 * MOST_SUMMANDS))
        self._term = term
        self._done: dict[Expr, tuple[Expr, list[Part]]] = {}

    def summand(self, node: Expr) -> tuple[Expr, list[Part]]:
        number = len(self.parts)
        if number == MOST_SUMMANDS:
            return node, []
        part = Part(self._term, self._term.rows, text_of(node), node)
        self.parts.append(part)
        weighed, part.inner = self._within(node)
        weighed = self.weights[2 * number] * weighed
        if (transposed := _transposed(node)) is not None:
            weighed += self.weights[2 * number + 1] * transposed
        return weighed, [part, *part.inner]

    def _within(self, node: Expr) -> tuple[Expr, list[Part]]:
        """A sum that is used twice has the same weights in both places, as it has one mistake."""
        if node not in self._done:
            operands = node.ufl_operands
            if isinstance(node, classes.Sum):
                found = [self.summand(summand) for summand in _flattened(node)]
                weighed = sum((each for each, _ in found[1:]), found[0][0])
            else:
                linear = 2 if isinstance(node, PRODUCTS) else int(isinstance(node, LINEAR))
                found = [self._within(operand) for operand in operands[:linear]]
                changed = [each for each, _ in found] + list(operands[linear:])
                weighed = type(node)(*changed) if any(parts for _, parts in found) else node
            self._done[node] = weighed, [part for _, parts in found for part in parts]
        return self._done[node]


def _flattened(node: Expr) -> list[Expr]:
    if not isinstance(node, classes.Sum):
        return [node]
    return [summand for operand in node.ufl_operands for summand in _flattened(operand)]


def _transposed(node: Expr) -> Expr | None:
    """Of a matrix, or of the matrix that multiplies the velocity's gradient."""
    shape = node.ufl_shape
    if len(shape) == 2 and shape[0] == shape[1] and not node.ufl_free_indices:
        return node.T
    swaps = {fd.grad(theta): fd.grad(theta).T for theta in extract_type(node, classes.Argument)}
    return ufl.replace(node, swaps) if swaps else None


def text_of(node: Expr) -> str:
    text = _text(node)
    return text if len(text) <= LONGEST_TEXT else f"{text[:LONGEST_TEXT]}…"


def _text(node: Expr) -> str:
    """Near to what was typed. UFL's own text is full of indices."""
    operands = node.ufl_operands
    if isinstance(node, fd.Function):
        return node.name()
    if isinstance(node, fd.Constant):
        return "Constant" if node.ufl_shape else f"{float(node):g}"
    if isinstance(node, classes.Argument):
        return "theta"
    if not operands:
        return str(node)
    if isinstance(node, WRAPPERS):
        fixed = isinstance(node, classes.Indexed) and not node.ufl_free_indices
        return _text(operands[0]) + (f"[{operands[1]}]" if fixed else "")
    texts = list(map(_text, _flattened(node) if isinstance(node, classes.Sum) else operands))
    if isinstance(node, classes.Sum):
        return f"({' + '.join(texts)})".replace("+ -", "- ")
    if isinstance(node, classes.Product):
        sign = "-" * (sum(text.startswith("-") for text in texts) % 2)
        factors = [text.removeprefix("-") for text in texts if text not in ("1", "-1")]
        factors.sort(key=lambda text: (text.startswith("("), text))  # UFL's order varies
        return sign + ("*".join(factors) or "1")
    if isinstance(node, classes.Division):
        return f"{texts[0]}/({texts[1]})"
    if isinstance(node, classes.Power):
        return f"({texts[0]})**{texts[1]}" if operands[0].ufl_operands else "**".join(texts)
    return f"{type(node).__name__.lower()}({', '.join(texts)})"
