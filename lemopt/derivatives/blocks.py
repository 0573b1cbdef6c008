"""A tape that also keeps what Firedrake's blocks read without telling pyadjoint.

Forms and boundary conditions do not declare their Constants. Left to itself, pyadjoint would replay
and differentiate every block with their last values.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.algorithms.analysis import extract_type

from lemopt.core.internals import patches, taping
from lemopt.core.internals.taping import Variable
from lemopt.core.parallel import total
from lemopt.derivatives.eigenproblems import Eigenproblem
from lemopt.derivatives.eigenvalues import Eigensolve
from lemopt.derivatives.forms import Functional, LinearForm, is_integrals, weighted_sum
from lemopt.derivatives.measures import require_right_measures
from lemopt.derivatives.solves import Solve
from lemopt.derivatives.values import add_derivative, saved_values, temporarily, values_of
from lemopt.errors import InputError

FIELDS = (fd.Function, fd.Cofunction)
# The kinds of input that a replay takes as fixed:
ARITHMETIC = "arithmetic"  # a number in Python's arithmetic
LITERAL = "literal"  # a number in a form
CONSTANT = "Constant"
FIELD = "Function"


@dataclass
class Entry:
    """A block, and what it read beside its dependencies."""

    block: pyadjoint.Block
    literals: list[float]
    constants: list[tuple[fd.Constant, np.ndarray]]  # with their values at the time

    def forward(self) -> None:
        if self._functional is None:
            self.block.recompute()
            taping.copy_aliased_points(self.block)
        else:
            with _as_saved(self.block):
                taping.set_output(self.block, pyadjoint.AdjFloat(self._functional.value()))

    def backward(self) -> None:
        if self._functional is None:
            _require_shape_derivative(self.block)
            _evaluate_adjoint(self.block)
        elif (weight := self.block.get_outputs()[0].adj_value) is not None:
            with _as_saved(self.block):
                for variable in filter(taping.is_marked, self.block.get_dependencies()):
                    part = self._functional.derivative(variable.output)
                    add_derivative(variable, weighted_sum([(weight, part)], variable.output))

    @cached_property
    def _functional(self) -> Functional | None:
        """The integrals of an assembled number. Firedrake's block would rebuild them each time."""
        form = taping.assembled_form(self.block)
        if form is None or not is_integrals(form) or form.arguments():
            return None
        return Functional(form)


class FullTape(pyadjoint.Tape):
    """Shares no variable with another tape, and runs each block with the values that it saw."""

    def __init__(self, controls: list[Variable]) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self._borrowed: dict[Variable, Variable] = {}  # our copies of others' variables
        self._own = set(controls)
        self._open: list[pyadjoint.Block] = []  # a block gets its outputs after it is added

    def add_block(self, block: pyadjoint.Block) -> int:
        patches.require_own_block(block)
        require_right_measures(forms_of(block))
        self._own.update(variable for earlier in self._open for variable in earlier.get_outputs())
        self._open = [earlier for earlier in self._open if not earlier.get_outputs()] + [block]
        self._own.update(taping.unlisted_outputs(block))
        taping.drop_shared_checkpoint(block)
        taping.replace_dependencies(block, self._ours)
        self.entries.append(_entry(block))
        return super().add_block(block)

    def enable_checkpointing(self, *_: Any, **__: Any) -> None:
        """A schedule changes no result. It is ignored, since the checks need every step's state."""

    def give_back(self) -> None:
        """Return to Functions and Constants the variables that they came with."""
        for variable in reversed(self._borrowed):
            taping.make_current(variable)

    def forward(self) -> None:
        try:
            for entry in self.entries:
                with temporarily(entry.constants):
                    entry.forward()
        finally:
            self.reset_blocks()

    def backward(self, result: Variable, controls: list[pyadjoint.Control]) -> None:
        self.reset_variables()
        result.adj_value = pyadjoint.AdjFloat(1.0)
        try:
            with taping.marking_dependents(self, controls):
                for entry in reversed(self.entries):
                    with temporarily(entry.constants):
                        entry.backward()
        finally:
            self.reset_blocks()

    def fix_degree(self, degree: int) -> None:
        """Give this quadrature degree to all integrals that state none."""
        renewed = cache(lambda equation: equation.with_degree(degree))  # blocks may share one
        for block in self.get_blocks():
            if isinstance(block, Solve):
                block.equation = renewed(block.equation)
            elif isinstance(block, Eigensolve):
                stiffness, mass = (_with_degree(form, degree) for form in forms_of(block))
                block.problem = Eigenproblem(
                    stiffness, mass, block.problem.bcs, block.problem.count
                )
            elif isinstance(form := taping.assembled_form(block), ufl.Form):
                taping.set_assembled_form(block, _with_degree(form, degree))

    def descendants(self, variables: Iterable[Variable]) -> set[Variable]:
        """These variables, and all that are computed from them."""
        reached = set(variables)
        for block in self.get_blocks():
            if not reached.isdisjoint(block.get_dependencies()):
                reached.update(block.get_outputs())
        return reached

    def leading_to(self, result: Variable) -> list[int]:
        """The numbers of the blocks that the result depends on."""
        needed, numbers = {result}, []
        for number, entry in reversed(list(enumerate(self.entries))):
            if not needed.isdisjoint(entry.block.get_outputs()):
                needed.update(_causes(entry.block))
                numbers.append(number)
        return numbers[::-1]

    def sources(self, numbers: list[int]) -> list[Variable]:
        """The variables that these blocks use and that no block made."""
        made = {variable for block in self.get_blocks() for variable in block.get_outputs()}
        used = (variable for n in numbers for variable in _causes(self.entries[n].block))
        return [variable for variable in dict.fromkeys(used) if variable not in made]

    def inputs(self, numbers: list[int], controls: list[Variable]) -> list[tuple[str, np.ndarray]]:
        """The kinds and values of all that these blocks take as given."""
        found = []
        for variable in self.sources(numbers):
            if isinstance(variable.output, float):
                found.append((ARITHMETIC, np.array([float(variable.saved_output)])))
            elif hasattr(variable.output, "dat") and variable not in controls:
                kind = CONSTANT if isinstance(variable.output, fd.Constant) else FIELD
                found.append((kind, values_of(variable.saved_output)))
        for entry in (self.entries[number] for number in numbers):
            found.append((LITERAL, np.sort(entry.literals)))  # UFL orders terms as it likes
            constants = [values for _, values in entry.constants]
            found.append((CONSTANT, np.sort(np.concatenate([[], *constants]))))
        return found

    def _ours(self, variable: Variable) -> Variable:
        """Another tape's variable may hold an old value, or change when that tape is replayed."""
        holder = variable.output
        variable = self._borrowed.get(variable, variable)
        if not isinstance(holder, (fd.Constant, *FIELDS)):
            return variable
        outdated = isinstance(holder, fd.Constant) and not np.array_equal(
            values_of(holder), values_of(variable.saved_output)
        )
        if variable in self._own and not outdated:
            return variable
        ours = holder.create_block_variable()
        ours.save_output()
        self._own.add(ours)
        self._borrowed[variable] = ours
        return ours


def forms_of(block: pyadjoint.Block) -> list:
    """The forms and expressions that a block holds."""
    if isinstance(block, Eigensolve):
        return [block.problem.stiffness, block.problem.mass]
    held = block.equation.forms() if isinstance(block, Solve) else taping.held_by(block)
    kinds = (ufl.BaseForm, ufl.classes.Operator)
    return [item for item in held if isinstance(item, kinds) and not isinstance(item, FIELDS)]


def _with_degree(form: ufl.Form, degree: int) -> ufl.Form:
    default = {"quadrature_degree": degree}
    return ufl.Form([i.reconstruct(metadata=default | i.metadata()) for i in form.integrals()])


def _entry(block: pyadjoint.Block) -> Entry:
    expressions = forms_of(block)
    weights = [w for form in expressions if isinstance(form, ufl.FormSum) for w in form.weights()]
    if isinstance(block, Solve):
        expressions += block.conditions.values
        weights += [weight for weight, _ in block.equation.residual.loads]
    expressions += map(fd.as_ufl, weights)
    terminals = [t for item in expressions for t in extract_type(item, ufl.classes.ConstantValue)]
    return Entry(
        block,
        literals=[float(t) for t in terminals if isinstance(t, ufl.classes.RealValue)],
        constants=[(t, values_of(t)) for t in terminals if isinstance(t, fd.Constant)],
    )


def _as_saved(block: pyadjoint.Block) -> AbstractContextManager:
    """Within this, the block's Functions and meshes are as the tape has them there."""
    for variable in block.get_dependencies():
        if isinstance(variable.output, fd.MeshGeometry):
            variable.saved_output  # noqa: B018  (reading it moves the vertices)
    return temporarily(saved_values(block))


def _causes(block: pyadjoint.Block) -> list[Variable]:
    """A block's dependencies, less a solver's first guess."""
    guess = block.equation.u if isinstance(block, Solve) else None
    return [variable for variable in block.get_dependencies() if variable.output is not guess]


def _require_shape_derivative(block: pyadjoint.Block) -> None:
    nested = any(isinstance(f, ufl.Form) and f.base_form_operators() for f in forms_of(block))
    meshes = (v for v in block.get_dependencies() if isinstance(v.output, fd.MeshGeometry))
    used = any(variable.adj_value is not None for variable in block.get_outputs())
    if nested and used and any(map(taping.is_marked, meshes)):
        raise InputError(
            "An interpolation within a form has no derivative by the mesh's vertices. Put it into "
            "a Function first, as in fd.Function(V).interpolate(f)."
        )


def _evaluate_adjoint(block: pyadjoint.Block) -> None:
    """Do as the block does, except in two cases that Firedrake gets wrong."""
    if _spreads_a_number(block):  # Firedrake sums over one rank only
        (number,), field = block.get_dependencies(), block.get_outputs()[0]
        if field.adj_value is not None:
            number.add_adj_output(total(field.output.comm, values_of(field.adj_value).sum()))
    elif _adds_loads(block):  # UFL cannot transpose the derivative of a Cofunction
        if (test := block.get_outputs()[0].adj_value) is not None:
            form = LinearForm(taping.assembled_form(block), test)
            with temporarily(saved_values(block)):
                for variable in filter(taping.is_marked, block.get_dependencies()):
                    add_derivative(variable, form.derivative(variable.output))
    else:
        block.evaluate_adj(markings=True)
        for variable in block.get_dependencies():
            if isinstance(variable.adj_value, ufl.ZeroBaseForm):  # as from a conditional's test
                variable.adj_value = None


def _spreads_a_number(block: pyadjoint.Block) -> bool:
    """Tell whether the block assigns one number to all nodes of a Function."""
    return (
        isinstance(taping.assigned_object(block), float)
        and block.get_outputs()[0].output.ufl_element().family() != "Real"
    )


def _adds_loads(block: pyadjoint.Block) -> bool:
    """Tell whether the block assembles a weighted sum with Cofunctions in it."""
    is_sum = isinstance(taping.assembled_form(block), ufl.FormSum | fd.Cofunction)
    return is_sum and isinstance(block.get_outputs()[0].output, fd.Cofunction)
