"""Tests a formula's integrals over the outer boundary, which inner velocities do not feel.

A formula may leave any of them out, so a difference on the boundary is not yet a mistake. It is one
only if a change of the integrals that were given removes it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

import firedrake as fd
import numpy as np
import ufl

from lemopt.core.simplices import Simplices
from lemopt.derivatives.causes import Mismatch
from lemopt.derivatives.factors import Fit, View, sentences
from lemopt.derivatives.summands import Part, summands, text_of
from lemopt.derivatives.tensors import Tensors
from lemopt.derivatives.terms import Term, assembled
from lemopt.envelope import stack_of

FELT = 10  # a part is tested if it is this many times the difference that passes
FLAT = 0.95  # the least cosine between the normal at a vertex and its facets' that is no corner
LEFT_OUT = (
    "velocities on the boundary. The formula differs from the tape there, as it may if it leaves "
    "out boundary terms."
)
UNDECIDED = (
    "On the boundary the formula differs from the tape by more than a factor of it. So it is "
    "wrong, or something else there is wrong or left out."
)


@dataclass
class Verdict:
    errors: list[float] = field(default_factory=list)  # relative, for each part that was tested
    causes: list[str] = field(default_factory=list)
    untested: list[str] = field(default_factory=list)


def on_the_boundary(mismatch: Mismatch, difference: np.ndarray, tolerance: float) -> Verdict:
    """Judge each boundary part, by the `difference` that mistakes found inside leave over."""
    phases, verdict = mismatch.phases, Verdict()
    grid = stack_of(phases).grid
    outer = grid.on_boundary[: grid.owned, None]

    def norm(rows: np.ndarray) -> float:
        return np.sqrt(grid.dot(rows, rows))

    scale = max(mismatch.scale, norm(mismatch.by_tape * outer))
    allowed, agrees = tolerance * scale, norm(difference * outer) <= tolerance * scale
    parts: dict[Part, list[ufl.Integral]] = {}
    for term in mismatch.terms:
        unfelt = norm(term.rows * ~outer) <= mismatch.allowed
        own = dict(_boundary_parts(term, mismatch, unfelt))
        parts |= own
        confirmed = agrees and norm(term.rows) > FELT * allowed
        if unfelt and term.name is not None and not (own or confirmed):
            verdict.untested.append(f"{term.subject}, which is zero for the velocities tested.")
    right_inside = norm(difference * ~outer) <= mismatch.allowed
    if right_inside and not (parts or agrees):
        verdict.untested.append(LEFT_OUT)

    @cache
    def all_summands() -> list[Part]:
        found = (summands(part.term, integrals, phases) for part, integrals in parts.items())
        return [summand for some in found for summand in some]

    for part in parts:
        reason = "It is zero, or too small, for the velocities tested."
        for view in _views(grid, part.rows):
            if not norm(view(part.rows)) > FELT * allowed:
                continue
            if (error := norm(view(difference))) > allowed:
                mends = Fit(difference, view, phases, allowed).mends(list(parts), all_summands)
                if not mends or any(mismatch.may_move_data(mend) for mend in mends):
                    reason = UNDECIDED if right_inside else "The rest has to be right first."
                    continue
                found = sentences(mends, mismatch.names)
                verdict.causes += [cause for cause in found if cause not in verdict.causes]
            verdict.errors.append(error / scale)
            break
        else:
            subject = f"{part.text} in {part.term.subject}" if part.text else part.term.subject
            verdict.untested.append(f"{subject}. {reason}")
    return verdict


def _boundary_parts(
    term: Term, mismatch: Mismatch, unfelt: bool
) -> Iterator[tuple[Part, list[ufl.Integral]]]:
    if isinstance(term.formula, Tensors):
        return
    integrals = term.integrals(mismatch.phases)
    outer = [i for i in integrals if i.integral_type() == "exterior_facet"]
    if term.name is not None and len(outer) == len(integrals) and (outer or unfelt):
        yield Part(term, term.rows), outer
        return
    for integral in outer:
        if integral.integrand() != 0:
            rows = assembled(ufl.Form([integral]), mismatch.phases)
            yield Part(term, rows, f"{text_of(integral.integrand())}*ds"), [integral]


def _views(grid: Simplices, rows: np.ndarray) -> Iterator[View]:
    """Ever fewer velocities on the boundary, so that ever less can have been left out."""
    outer = grid.on_boundary[: grid.owned, None]
    yield lambda rows: rows * outer
    # Those within the part's own stretch of the boundary: others may have other conditions.
    sizes = np.linalg.norm(grid.with_halo(rows), axis=1)
    idle = grid.on_boundary & (sizes <= 1e-12 * np.sqrt(grid.dot(rows, rows)))
    own = outer & ~grid.widened(idle)[: grid.owned, None]
    yield lambda rows: rows * own
    # Those that slide along it. They leave the domain, its normal and its curvature as they are.
    normals = grid.boundary_normals[: grid.owned]
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    areas = fd.assemble(fd.TestFunction(grid.space) * fd.ds).dat.data_ro[:, None]
    flat, normals = own & (lengths > FLAT * areas), normals / np.where(outer, lengths, 1)
    yield lambda rows: flat * (rows - normals * (rows * normals).sum(axis=1, keepdims=True))
